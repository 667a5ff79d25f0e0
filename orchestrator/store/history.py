"""When a folder's run started and ended, and the commands that made it: the `history` in its manifest.

Times are seconds since 1970. Version 0.1.0 stored no history, and a run that is stopped stores no end.
"""

import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from orchestrator.store.definition import write_manifest
from orchestrator.store.folder import Folder

MAX_COMMANDS = 5
SLACK_SECONDS = 60.0  # of a run, outside the engines' own time


def with_start(manifest: Mapping[str, Any], started: float, command: str | None, is_new: bool) -> dict[str, Any]:
    """The manifest of a run that begins, or of one that goes on and so keeps its first start."""
    history = manifest.get("history", {})
    commands = history.get("commands", [])
    if command and [command] != commands[-1:]:
        commands = [*commands[: MAX_COMMANDS - 1], command]
    return {**manifest, "history": {"started": started if is_new else _start(manifest), "commands": commands}}


def record_end(folder: Folder) -> None:
    """Stores the present as the run's end."""
    for manifest in (folder.manifest, folder.stored_manifest):
        manifest["history"] = {**manifest.get("history", {}), "ended": time.time()}
    write_manifest(folder.path, folder.stored_manifest)


def commands_of(folder: Folder) -> list[str]:
    """The command that began the run, and those that changed it later."""
    return folder.manifest.get("history", {}).get("commands", [])


def _start(manifest: Mapping[str, Any]) -> float:
    return manifest.get("history", {}).get("started") or datetime.fromisoformat(manifest["created"]).timestamp()


def start_of(folder: Folder) -> float:
    """When the run first began."""
    return _start(folder.manifest)


def end_of(folder: Folder) -> float:
    """The stored end, or else the time of the journal's last line.

    Copying a folder may give all its files the time of the copy. Then the engines' own times are added to the start.
    """
    if ended := folder.manifest.get("history", {}).get("ended"):
        return ended
    start = start_of(folder)
    least_end = start + sum(entry["work"].get("wall_s", 0.0) for entry in folder.entries)
    journal = folder.path / "journal.jsonl"
    if not journal.exists():
        return least_end
    first_part = [file["path"] for entry in folder.entries for file in entry["files"].values()][:1]
    oldest = min((folder.path / name).stat().st_mtime for name in (journal.name, *first_part))
    has_true_times = start <= oldest <= least_end + SLACK_SECONDS
    return journal.stat().st_mtime if has_true_times else least_end
