"""What the driver and the logging process say to each other: one JSON object to a line.

A request has a `kind`, which names a method of `service.Session`, and that method's arguments. So a new kind of request
is a new method. The driver never waits for a request to be done, except the last:

    open    the store and the environment; it starts a session
    runs    the parent and its children
    files   artifacts of the parent; any number of these
    end     ends the session, after which another may be opened

The process replies `{"step": NAME}` as each step begins, to show that it is alive. It answers `end` with
`{"experiment_id": ID}`, or with `{"error": TEXT}` for the first request that failed. Requests must be safe to repeat,
since a session may be started again from its beginning.
"""

from pathlib import Path
from typing import Any, TypedDict

Message = dict[str, Any]
Metric = tuple[str, float, int]  # key, value and step
VIEW = "latest"  # the saved view of the runs table, which shows the latest run's parameters and means
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
SQLITE = "sqlite:///"


class Run(TypedDict):
    """An MLflow run. Its `place` tells it from the other runs of its folder."""

    place: str
    name: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: list[Metric]


class ChildRun(Run):
    """A point under an engine. Its `results` are logged once, and it is replaced if their `digest` changes."""

    results: list[Metric]
    digest: str


class ParentRun(Run):
    """A folder. Each history comes with the tags that show it to be logged already."""

    histories: list[tuple[dict[str, str], list[Metric]]]
    status: str


def database_of(uri: str, home: Path) -> Path | None:
    """The file of a SQLite store."""
    return (home / uri.removeprefix(SQLITE)).absolute() if uri.startswith(SQLITE) else None


def is_local(uri: str) -> bool:
    """Whether the URI plainly names a SQLite file, with no options or escapes."""
    return uri.startswith(SQLITE) and not any(each in uri for each in ("?", "%", ":memory:"))


def error_text(error: BaseException) -> str:
    """An error as one short line."""
    return " ".join(str(error).split())[:300] or type(error).__name__
