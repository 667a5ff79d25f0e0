"""The versions of the libraries that a model uses, and a warning when they differ from the stored ones."""

import functools
import platform
import re
import sys
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

from orchestrator.loading.imports import OURS

NAMES = {"python": "Python", "numpy": "NumPy"}


@functools.cache
def _distributions() -> Mapping[str, list[str]]:
    return metadata.packages_distributions()


def installed_version(distribution: str) -> str:
    """As `metadata.version`, which takes milliseconds to parse the whole description after the headers."""
    found = metadata.distribution(distribution)
    headers = (found.read_text("METADATA") or "").partition("\n\n")[0]
    line = re.search(r"^Version: (\S+)$", headers, re.MULTILINE)
    return line[1] if line else found.version


def _version(package: str) -> str | None:
    """The version of the package that is imported under this name, or None if that is unknown."""
    try:
        return installed_version(package)
    except (metadata.PackageNotFoundError, ValueError):
        pass  # It is installed under another name, as sklearn is. Searching for that is slow, so it comes last.
    if package not in sys.modules:
        return None
    if isinstance(own := getattr(sys.modules[package], "__version__", None), str):
        return own
    return next(map(metadata.version, _distributions().get(package, ())), None)


def library_versions(packages: Iterable[str]) -> dict[str, str]:
    """Those of Python, NumPy and the installed ones among these packages."""
    versions = {name: _version(name) for name in sorted({"numpy", *packages} - {*OURS})}
    return {"python": platform.python_version()} | {name: each for name, each in versions.items() if each}


def version_warning(manifest: Mapping[str, Any], now: Mapping[str, str]) -> str | None:
    """A warning if any of the versions `now` differs from the manifest's. Those that it lacks are ignored."""
    stored = {**manifest.get("versions", {}), **manifest.get("libraries", {})}
    changes = [
        f"{NAMES.get(name, name)} {stored[name]} (now {version})"
        for name, version in now.items()
        if stored.get(name, version) != version
    ]
    if not changes:
        return None
    return (
        f"The stored results were made with {', '.join(changes)}. Another version may give other numbers: "
        "if that matters, install the stored one, or choose a new output folder."
    )
