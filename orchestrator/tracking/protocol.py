"""What the driver and the logging process say to each other: one JSON object to a line.

A request has a `kind`, which names a method of `service.Session`, and that method's arguments. So a new kind of request
is a new method. The driver never waits for a request to be done, except the last:

    open      the store and the environment; it starts a session
    start     a run has begun; `track` sends none
    progress  how much of it is done; any number of these
    runs      the parent and its children
    files     artifacts of the parent; any number of these
    stop      the run was interrupted, has failed, or was refused
    end       ends the session, after which another may be opened

If the requests cease after `start` and before `end`, the driver was killed, which counts as a `stop`.

The process replies `{"step": NAME}` as each step begins, to show that it is alive. It answers `end` with
`{"experiment_id": ID}`, or with `{"error": TEXT}` for the first request that failed, and adds any `warnings`. Requests
must be safe to repeat, since a session may be started again from its beginning.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypedDict

from orchestrator.errors import ExperimentError

Message = dict[str, Any]
Metric = tuple[str, float, int]  # key, value and step
VIEW = "latest"  # the saved view of the runs table, which shows the latest run's parameters and means
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
SQLITE = "sqlite:///"
ID_TAG, PLACE_TAG, DIGEST_TAG = "orchestrator.id", "orchestrator.place", "orchestrator.digest"
LOGGED_TAG = "orchestrator.logged"  # when a parent was last started, resumed or tracked, in milliseconds
STEP_TAG = "orchestrator.step"  # the highest step of a parent's metrics, apart from its histories
NOTE_TAG, ANSWER_TAG = "mlflow.note.content", "answer"
PARENT = "parent"  # the place of a parent run
REFUSED = "REFUSED"  # in `stop`, in place of one of MLflow's statuses
ESTIMATE_ENDINGS = (".mean", ".ci_low", ".ci_high", ".lowest", ".highest")  # of a parent's metrics
PROGRESS_COLUMNS = ("progress", "replications_done", "replications_per_s")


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
    started: float  # in seconds since 1970, as are all times here
    ended: float


class Opening(TypedDict):
    """A run as it begins. A resumed one `started` earlier than it `began`, and has some work `done` already."""

    folder_id: str
    experiment: str
    parent: Run
    path: str
    origin: str  # the end of its description
    source: str  # the model's file, or else the project's folder
    started: float
    began: float
    due: float  # when to create the parent; most bad input is refused before then, and leaves no trace
    done: float
    planned: int | None


class Interim(TypedDict):
    """The estimates so far: as metrics, in one line, and as tables. `columns` are the metrics to show."""

    metrics: list[Metric]
    answer: str
    columns: list[str]
    tables: str


def description(*paragraphs: str) -> str:
    """A run's description, in Markdown."""
    return "\n\n".join(filter(None, paragraphs))


def view_of(metrics: Iterable[str], params: Iterable[str] = (), child_metrics: Iterable[str] = ()) -> str:
    """A saved view with the parent's answer and `metrics`, and then the children's. MLflow's own view hides all."""
    columns = [f"metrics.`{key}`" for key in metrics]
    columns += [f"tags.`{ANSWER_TAG}`"]
    columns += [f"params.`{key}`" for key in params]
    columns += [f"metrics.`{key}`" for key in child_metrics]
    columns = list(dict.fromkeys(columns))
    widths = {column: 420 if column.startswith("tags") else min(6 * len(column), 240) for column in columns}  # pixels
    return json.dumps({"selectedColumns": columns, "columnOrder": columns, "columnWidths": widths}, ensure_ascii=False)


def database_of(uri: str, home: Path) -> Path | None:
    """The file of a SQLite store."""
    return (home / uri.removeprefix(SQLITE)).absolute() if uri.startswith(SQLITE) else None


def is_local(uri: str) -> bool:
    """Whether the URI plainly names a SQLite file, with no options or escapes."""
    return uri.startswith(SQLITE) and not any(each in uri for each in ("?", "%", ":memory:"))


def error_text(error: BaseException) -> str:
    """An error as one line. It is cut short, unless it is our own, which ends with the way out."""
    if isinstance(error, ExperimentError):
        return str(error)
    return " ".join(str(error).split())[:300] or type(error).__name__
