"""Brings MLflow's view of a results folder up to date, from the records that the logging process is sent."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock

from orchestrator.tracking.local_store import create_store, empty_store, follow_artifacts
from orchestrator.tracking.protocol import VIEW_TAG, ChildRun, Metric, ParentRun, Run, database_of, is_local

ID_TAG, PLACE_TAG, DIGEST_TAG = "orchestrator.id", "orchestrator.place", "orchestrator.digest"
MAX_ARTIFACT_BYTES = 20 << 20


def open_client(uri: str, home: str, empty: Path | None = None) -> Any:
    """An MLflow client for the store at `uri`. The process moves to `home`, which relative paths start from."""
    from mlflow import MlflowClient

    empty = empty or empty_store()
    os.makedirs(home, exist_ok=True)
    os.chdir(home)
    if not (database := database_of(uri, Path(home))):
        return MlflowClient(uri)
    # Two processes that create one SQLite store at once corrupt each other's migrations.
    with FileLock(f"{database}.lock"):
        if is_local(uri) and not os.path.lexists(database):
            create_store(database, empty)
        client = MlflowClient(uri)
        follow_artifacts(database)
        return client


class MlflowSync:
    """One parent run for the folder with the id `folder_id`, and a child run for each point and engine.

    Runs are found again by their tags, so a resumed folder updates its own. `step` is told of each step as it begins.
    """

    def __init__(self, client: Any, folder_id: str, step: Callable[[str], None]) -> None:
        self.client, self.folder_id, self.step = client, folder_id, step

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

    def _create(self, record: Run, tags: Mapping[str, str]) -> Any:
        tags = {ID_TAG: self.folder_id, PLACE_TAG: record["place"], **tags}
        return self.client.create_run(self.experiment_id, run_name=record["name"][:200], tags=tags)

    def _log(self, run: Any, record: Run, more_metrics: Sequence[Metric]) -> None:
        """Logs what the run does not have yet."""
        from mlflow import entities

        self.step("log")
        now = int(1000 * time.time())
        self.client.log_batch(
            run.info.run_id,
            [
                entities.Metric(key, value, now, step)
                for key, value, step in (*more_metrics, *record["metrics"])
                if step or run.data.metrics.get(key) != value
            ],
            [entities.Param(key, text) for key, text in record["params"].items() if key not in run.data.params],
            [entities.RunTag(key, value) for key, value in record["tags"].items() if run.data.tags.get(key) != value],
        )

    def update(self, parent: ParentRun, children: Sequence[ChildRun], view: str) -> None:
        """Creates the runs that are missing, and replaces those whose results have changed."""
        self.step("search")
        runs = {run.data.tags[PLACE_TAG]: run for run in self._existing()}
        self._parent = runs.get(parent["place"]) or self._create(parent, {})
        self._status = parent["status"]
        for child in children:
            self._update_child(runs.get(child["place"]), child)
        self.client.set_experiment_tag(self.experiment_id, VIEW_TAG, view)
        steps: list[Metric] = []
        for tags, history in parent["histories"]:
            if not tags or not tags.items() <= self._parent.data.tags.items():
                steps += history
        self._log(self._parent, parent, steps)

    def _update_child(self, run: Any, child: ChildRun) -> None:
        if run is not None and (run.data.tags.get(DIGEST_TAG), run.info.status) == (child["digest"], "FINISHED"):
            self._log(run, child, [])
        else:
            if run is not None:
                self.client.delete_run(run.info.run_id)  # A series cannot be overwritten.
            run = self._create(child, {"mlflow.parentRunId": self._parent.info.run_id, DIGEST_TAG: child["digest"]})
            self._log(run, child, child["results"])
        self.client.set_terminated(run.info.run_id, "FINISHED")

    def upload(self, path: Path) -> None:
        """Adds a file or a folder to the parent's artifacts, unless it is missing or large."""
        self.step("artifacts")
        if path.is_file():
            if path.stat().st_size <= MAX_ARTIFACT_BYTES:
                self.client.log_artifact(self._parent.info.run_id, str(path))
        elif 0 < sum(each.stat().st_size for each in path.glob("*")) <= MAX_ARTIFACT_BYTES:
            self.client.log_artifacts(self._parent.info.run_id, str(path), path.name)

    def end(self) -> None:
        """Gives the parent its status, once all is logged."""
        self.step("end")
        self.client.set_terminated(self._parent.info.run_id, self._status)
