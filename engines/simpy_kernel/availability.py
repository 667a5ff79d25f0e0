"""Whether the kernel can stand in for the installed SimPy. Neither is imported to find out."""

import importlib.util
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from engines.simpy_kernel.sources import FOLDER, digest, source_files

# The files of SimPy that the kernel replaces. A release is known by their text, so an edited copy is not taken for it.
REPLACED = ("core", "events", "resources/base", "resources/container", "resources/resource", "resources/store")
TESTED_RELEASES = {"74674f5f80874b90": "4.1.1", "2c5bfb7ad18bb953": "4.1.2"}


def why_unavailable() -> str | None:
    """The reason that models must run on stock SimPy, or None if the kernel is ready."""
    return _fault_in_simpy() or _fault_in_binary()


def simpy_folder() -> Path | None:
    """Where `import simpy` finds the package."""
    try:
        spec = importlib.util.find_spec("simpy")
    except ValueError:  # something without a spec has been put in sys.modules
        return None
    return Path(spec.origin).parent if spec and spec.origin else None


def tested_release(folder: Path) -> str | None:
    """The version of the SimPy in `folder`, if it is one that the kernel can follow."""
    files = [folder / f"{name}.py" for name in REPLACED]
    return TESTED_RELEASES.get(digest(files)) if all(path.is_file() for path in files) else None


def _fault_in_simpy() -> str | None:
    folder = simpy_folder()
    if folder is None:
        return "SimPy is not installed"
    if tested_release(folder):
        return None
    tested = " or ".join(TESTED_RELEASES.values())
    return f"the SimPy in {folder} is not a release that the native kernel was tested against; install SimPy {tested}"


def _fault_in_binary() -> str | None:
    binaries = [FOLDER / f"_native{suffix}" for suffix in EXTENSION_SUFFIXES]
    binary = next((path for path in binaries if path.is_file()), None)
    if binary is None:
        return "the native SimPy kernel was not built; install a C compiler and Python's headers, then reinstall"
    if f"kernel-sources:{digest(source_files())}".encode() not in binary.read_bytes():
        return "the native SimPy kernel was built from other sources than those beside it; reinstall to rebuild it"
    return None
