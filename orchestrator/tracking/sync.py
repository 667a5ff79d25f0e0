"""Brings MLflow's view of a results folder up to date, from the records that the logging process is sent."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock

from orchestrator.tracking.local_store import empty_store, follow_artifacts, ready_store
from orchestrator.tracking.protocol import (
    DIGEST_TAG,
    ESTIMATE_ENDINGS,
    ID_TAG,
    LOGGED_TAG,
    PARENT,
    PLACE_TAG,
    STEP_TAG,
    VIEW_TAG,
    ChildRun,
    Metric,
    ParentRun,
    Run,
    database_of,
    is_local,
)
from orchestrator.tracking.redaction import redacted

MAX_ARTIFACT_BYTES = 20 << 20
MAX_FIRST_TAGS = 50


def open_client(uri: str, home: str, empty: Path | None = None, alive: Callable[[], None] = lambda: None) -> Any:
    """An MLflow client for the store at `uri`. The process moves to `home`, which relative paths start from.

    `alive` is called now and then while a server is waited for.
    """
    from mlflow import MlflowClient

    empty = empty or empty_store()
    os.makedirs(home, exist_ok=True)
    os.chdir(home)
    if not (database := database_of(uri, Path(home))):
        from orchestrator.tracking.server_client import ServerClient

        return ServerClient(uri, alive)
    # Two processes that create one SQLite store at once corrupt each other's migrations.
    with FileLock(f"{database}.lock"):
        if is_local(uri):
            ready_store(database, empty)
        client = MlflowClient(uri)
        follow_artifacts(database)
        return client


class MlflowSync:
    """One parent run for the folder with the id `folder_id`, and a child run for each point and engine.

    Runs are found again by their tags, so a resumed folder updates its own. `step` is told of each step as it begins.

    MLflow shows a metric's highest step, and can delete none. So whenever the parent's metrics change they are logged
    at a new step, and an estimate that no longer stands is followed by NaN.
    """

    def __init__(self, client: Any, folder_id: str, step: Callable[[str], None]) -> None:
        self.client, self.folder_id, self.step = client, folder_id, step
        self._parent: Any = None
        self._view: str | None = None
        self._ending: tuple[str, int] | None = None

    def open_experiment(self, name: str, artifacts: Path | None) -> None:
        """A deleted experiment stays deleted, and a numbered one takes its place."""
        from mlflow.exceptions import MlflowException

        name = base = name[:240]
        number = 1
        while (found := self.client.get_experiment_by_name(name)) and found.lifecycle_stage == "deleted":
            number += 1
            name = f"{base} ({number})"
        if found is None:
            try:
                tags = {"mlflow.experimentKind": "custom_model_development"}
                self.client.create_experiment(name, artifacts and artifacts.as_uri(), tags)
            except MlflowException:
                if self.client.get_experiment_by_name(name) is None:  # Otherwise another run just made it.
                    raise
        self.experiment_id: str = (found or self.client.get_experiment_by_name(name)).experiment_id

    def _existing(self) -> Iterator[Any]:
        query, token = f"tags.`{ID_TAG}` = '{self.folder_id}'", None
        while True:
            page = self.client.search_runs([self.experiment_id], query, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def _create(self, record: Run, tags: Mapping[str, str], started: float) -> Any:
        tags = {ID_TAG: self.folder_id, PLACE_TAG: record["place"], **tags}
        if len(record["tags"]) <= MAX_FIRST_TAGS:  # This saves a transaction. `_log` splits more into batches.
            tags = {**record["tags"], **tags}
        return self.client.create_run(self.experiment_id, _milliseconds(started), tags, record["name"][:200])

    def _log(self, run: Any, metrics: Sequence[Metric], params: Mapping[str, str], tags: Mapping[str, str]) -> None:
        """Logs the metrics, and the parameters and tags that the run does not have yet."""
        from mlflow import entities

        now = _milliseconds(time.time())
        batch = (
            [entities.Metric(key, value, now, step) for key, value, step in metrics],
            [entities.Param(key, text) for key, text in params.items() if key not in run.data.params],
            [entities.RunTag(key, value) for key, value in tags.items() if run.data.tags.get(key) != value],
        )
        if any(batch):
            self.client.log_batch(run.info.run_id, *batch)
        # Our copy of the run follows, so that the next update need not read it again.
        run.data.metrics.update((key, value) for key, value, _ in metrics)
        run.data.params.update(params)
        run.data.tags.update(tags)

    def _log_parent(
        self,
        metrics: Sequence[Metric],
        params: Mapping[str, str],
        tags: Mapping[str, str],
        histories: Sequence[Metric] = (),
        replaces_estimates: bool = True,
    ) -> None:
        """Logs the metrics that have changed, at a step above all earlier ones."""
        stored = self._parent.data
        values = {key: value for key, value, _ in metrics}
        if replaces_estimates:
            values = {key: math.nan for key in stored.metrics if key.endswith(ESTIMATE_ENDINGS)} | values
        changed = {key: value for key, value in values.items() if not _is_same(stored.metrics.get(key), value)}
        step = int(stored.tags.get(STEP_TAG, -1)) + 1
        if changed:
            tags = {**tags, STEP_TAG: str(step)}
        self._log(self._parent, [*histories, *((key, value, step) for key, value in changed.items())], params, tags)

    def _show(self, view: str) -> None:
        if view != self._view:
            self.client.set_experiment_tag(self.experiment_id, VIEW_TAG, view)
            self._view = view

    def find_parent(self) -> bool:
        """Whether the store has the folder's parent, which the other methods then work on."""
        query = f"tags.`{ID_TAG}` = '{self.folder_id}' and tags.`{PLACE_TAG}` = '{PARENT}'"
        self._parent = next(iter(self.client.search_runs([self.experiment_id], query, max_results=1)), None)
        return self._parent is not None

    def start(self, parent: Run, tags: Mapping[str, str], started: float) -> None:
        """Shows the parent as running, with these further tags. A resumed one keeps its start."""
        self.step("search")
        tags = {**tags, LOGGED_TAG: str(_milliseconds(time.time()))}
        if self.find_parent():
            self.client.update_run(self._parent.info.run_id, "RUNNING")
            self._log(self._parent, [], {}, {**parent["tags"], **tags})
        else:
            self._parent = self._create(parent, tags, started)

    def report(
        self,
        metrics: Sequence[Metric],
        params: Mapping[str, str],
        tags: Mapping[str, str],
        view: str | None,
        replaces_estimates: bool,
    ) -> None:
        """Logs the state of a run that has no final results. Those of its earlier runs stand until it replaces them."""
        self._log_parent(metrics, params, tags, replaces_estimates=replaces_estimates)
        if view:
            self._show(view)

    def update(self, parent: ParentRun, children: Sequence[ChildRun], view: str) -> None:
        """Creates the runs that are missing, and replaces those whose results have changed."""
        self.step("search")
        runs = {run.data.tags[PLACE_TAG]: run for run in self._existing()}
        tags = {**parent["tags"], LOGGED_TAG: str(_milliseconds(time.time()))}
        self._parent = runs.get(parent["place"]) or self._create(parent, {}, parent["started"])
        self.close_as(parent["status"], parent["ended"])
        self._show(view)
        steps: list[Metric] = []
        known_tags = self._parent.data.tags if parent["place"] in runs else {}
        for marks, history in parent["histories"]:
            if not marks or not marks.items() <= known_tags.items():
                steps += history
        self.step("log")
        self._log_parent(parent["metrics"], parent["params"], tags, steps)
        for number, child in enumerate(children, 1):
            # The points ran side by side, so each has the parent's times. A millisecond apart, they keep their order.
            started = parent["started"] + number / 1000
            self._update_child(runs.get(child["place"]), child, started, max(started, parent["ended"]))

    def _update_child(self, run: Any, child: ChildRun, started: float, ended: float) -> None:
        self.step("log")
        if run is not None and (run.data.tags.get(DIGEST_TAG), run.info.status) == (child["digest"], "FINISHED"):
            changed = [each for each in child["metrics"] if not _is_same(run.data.metrics.get(each[0]), each[1])]
            self._log(run, changed, child["params"], child["tags"])
            return
        if run is not None:
            self.client.delete_run(run.info.run_id)  # A series cannot be overwritten.
        tags = {"mlflow.parentRunId": self._parent.info.run_id, DIGEST_TAG: child["digest"]}
        run = self._create(child, tags, started)
        self._log(run, [*child["results"], *child["metrics"]], child["params"], child["tags"])
        self.client.set_terminated(run.info.run_id, "FINISHED", _milliseconds(ended))

    def upload(self, path: Path) -> None:
        """Adds a file or a folder to the parent's artifacts, unless it is missing or large."""
        self.step("artifacts")
        if path.is_file():
            if path.stat().st_size <= MAX_ARTIFACT_BYTES:
                with redacted(path) as file:
                    self.client.log_artifact(self._parent.info.run_id, str(file))
        elif 0 < sum(each.stat().st_size for each in path.glob("*")) <= MAX_ARTIFACT_BYTES:
            self.client.log_artifacts(self._parent.info.run_id, str(path), path.name)

    def close_as(self, status: str, ended: float) -> None:
        """Chooses what `end` will log."""
        self._ending = status, _milliseconds(ended)

    def end(self) -> None:
        """Gives the parent its status and its end, once all is logged."""
        self.step("end")
        if self._ending:
            self.client.set_terminated(self._parent.info.run_id, *self._ending)

    def withdraw(self) -> None:
        """Deletes the parent of a run that was refused."""
        self.client.set_terminated(self._parent.info.run_id, "FAILED")
        self.client.delete_run(self._parent.info.run_id)


def _milliseconds(seconds: float) -> int:
    return round(1000 * seconds)


def _is_same(stored: float | None, value: float) -> bool:
    return stored is not None and (stored == value or (math.isnan(stored) and math.isnan(value)))
