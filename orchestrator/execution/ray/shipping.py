"""Carries the starting folder and the model's to a cluster's nodes, through Ray's object store."""

import io
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import NamedTuple

from orchestrator.errors import ExperimentError
from orchestrator.execution.ray import janitor
from orchestrator.loading.imports import is_users

MAX_BYTES, MAX_FILES = 500_000_000, 100_000
LEFT_OUT = {
    "__pycache__",
    "node_modules",
    "mlruns",
    "mlartifacts",
    "mlflow-artifacts",
    "mlflow.db",
    "mlflow.db.lock",
}


def inner_path(path: str | Path, is_windows: bool) -> str:
    """Where one of the driver's paths lies inside the copy, on a node of any system.

    Folders keep their full paths, so relative paths between them still hold. A Windows drive or share is one folder.
    """
    parsed = PureWindowsPath(path) if is_windows else PurePosixPath(path)
    drive = [re.sub(r"\W+", "_", parsed.drive.upper()).strip("_")] if parsed.drive else []
    return "/".join([*drive, *parsed.parts[1:]])


def _extract(archive: bytes, folder: Path) -> None:
    """Unpacks for this user alone. Programs stay executable."""
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        for member in opened.infolist():
            is_executable = (member.external_attr >> 16) & 0o100
            os.chmod(opened.extract(member, folder), 0o700 if is_executable else 0o600)
    for inner, _, _ in os.walk(folder):  # This includes the folders above the shipped ones, which are no members.
        os.chmod(inner, 0o700)


class Shipment(NamedTuple):
    """A zip archive of the folders. Each node unpacks it once, and keeps it for as long as it has actors that use it.

    `name` is that of the copy, and is new for each run. `is_windows` says how the driver spells its paths.
    """

    archive: bytes
    name: str
    is_windows: bool

    def unpack(self, scratch: Path) -> Callable[[str], str]:
        """Returns a function from the driver's paths to this node's. They hold while this process lives."""
        folder = scratch / self.name
        copy, draft = folder / "files", folder / "draft"
        with janitor.lock_of(folder):
            janitor.hold(folder)
            if not copy.exists():
                shutil.rmtree(draft, ignore_errors=True)
                _extract(self.archive, draft)
                draft.rename(copy)
        return lambda path: str(copy / inner_path(path, self.is_windows))


def _is_shipped(path: Path) -> bool:
    """False for hidden files, libraries, environments, tracking stores and results folders."""
    if path.name.startswith(".") or path.name in LEFT_OUT or not is_users(os.path.join(path, "")):
        return False
    is_environment = (path / "pyvenv.cfg").exists() or (path / "conda-meta").exists()
    return not (is_environment or ((path / "journal.jsonl").exists() and (path / "manifest.json").exists()))


def _contents(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """A folder and all that is shipped of it. Links are followed, except back to the folders `above`."""
    yield folder
    for path in sorted(filter(_is_shipped, folder.iterdir())):
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in above:
            yield from _contents(path, above | {folder.resolve(), path.resolve()})


def pack(folders: Sequence[Path]) -> Shipment:
    """Archives the folders, or raises ExperimentError if they are too large or cannot be read."""
    sizes: dict[Path, int] = {}
    total = 0
    is_windows = os.name == "nt"
    try:
        for path in (path for folder in folders for path in _contents(folder) if path not in sizes):
            sizes[path] = path.stat().st_size if path.is_file() else 0
            total += sizes[path]
            if total > MAX_BYTES or len(sizes) > MAX_FILES:
                raise ExperimentError(
                    f"{folders[0]} holds more than {MAX_BYTES // 10**6} MB or {MAX_FILES:,} files to ship to the "
                    "cluster; "
                    f"the largest so far is {max(sizes, key=sizes.__getitem__)}. "
                    "Start from a folder with only what the model needs."
                )
        data = io.BytesIO()
        with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            for path in sizes:
                archive.write(path, inner_path(path, is_windows))
    except OSError as error:
        raise ExperimentError(
            f"Cannot ship {error.filename} to the cluster: {error.strerror}. Move it elsewhere."
        ) from None
    return Shipment(data.getvalue(), f"shipment-{secrets.token_hex(8)}", is_windows)
