"""The kernel's sources and their digest. setup.py runs this file too, so it imports nothing of the package."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

FOLDER = Path(__file__).parent


def source_files() -> list[Path]:
    """Everything that is compiled into the binary."""
    return sorted(path for path in FOLDER.iterdir() if path.suffix in (".pyx", ".pxi", ".h"))


def digest(files: Iterable[Path]) -> str:
    """A short hash of the files' text, whichever line endings they have."""
    text = b"\0".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    return hashlib.sha256(text).hexdigest()[:16]
