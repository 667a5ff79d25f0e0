"""MLflow's tags for the git commit of the project that a model is in."""

import os
import re
import subprocess
from pathlib import Path

PREFIX = "mlflow.source.git."
PATIENCE_SECONDS = 3.0


def _git(folder: Path, *arguments: str) -> str | None:
    """What git prints, or None if it is missing, slow or fails."""
    # Without the first option, `status` locks the index, which could fail a commit that the user makes meanwhile.
    command = ["git", "--no-optional-locks", "--literal-pathspecs", "-C", str(folder), *arguments]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=PATIENCE_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else done.stdout.decode(errors="replace").strip()


def git_tags(source: Path) -> dict[str, str]:
    """For the model's file, or the project's folder. Empty outside a repository, or before its first commit.

    It is dirty if a tracked file has changed, or if the model's file is not tracked.
    """
    is_file = os.path.isfile(source)
    folder = source.parent if is_file else source
    if not any(os.path.exists(each / ".git") for each in (folder, *folder.parents)):
        return {}
    lines = (_git(folder, "status", "--porcelain=v2", "--branch", "--untracked-files=no") or "").splitlines()
    headers = dict(line.removeprefix("# ").split(" ", 1) for line in lines if line.startswith("# "))
    if headers.get("branch.oid", "(initial)") == "(initial)":
        return {}
    is_dirty = len(lines) > len(headers) or (is_file and not _git(folder, "ls-files", "--", source.name))
    tags = {"commit": headers["branch.oid"], "dirty": str(is_dirty).lower()}
    if headers["branch.head"] != "(detached)":
        tags["branch"] = headers["branch.head"]
    if url := _git(folder, "config", "--get", "remote.origin.url"):
        tags["repoURL"] = re.sub(r"(?<=://).*@", "", url).partition("?")[0]  # without any credentials
    return {PREFIX + name: value for name, value in tags.items()}
