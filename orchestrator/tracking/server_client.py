"""MLflow's client for a store that is no local file, made safe for servers that fail now and then."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from mlflow import MlflowClient
from mlflow.utils.uri import is_databricks_uri

from orchestrator.common.credentials import for_client, scrubbed
from orchestrator.errors import RunStopped
from orchestrator.tracking.protocol import ID_TAG, PLACE_TAG, error_text
from orchestrator.tracking.retries import Retries
from orchestrator.tracking.trust import HOW_TO_SUPPLY

ARTIFACT_RETRIES = 3  # A server answers 500 for good if its own artifact store refuses it.
RESERVED_SECONDS = 15.0  # of the bound on retries, which artifacts leave for ending the runs


def experiment_name(uri: str, name: str) -> str:
    """The name as the store takes it. On Databricks it is a path in the workspace, whose folder must exist."""
    if is_databricks_uri(uri) and not name.startswith("/"):
        return f"/Shared/{name.replace('/', '_')}"
    return name


class ServerClient:
    """Has the methods of MlflowClient. Their requests are retried, and their errors show no credentials.

    An artifact that cannot be stored adds to `warnings`, and raises nothing.
    """

    def __init__(self, uri: str, alive: Callable[[], None] = lambda: None) -> None:
        self._uri = uri
        self._refused: dict[str, str] = {}  # artifacts' names, with the causes
        self._open_runs: set[str] = set()
        self._doubted: list[tuple[str, Mapping[str, str]]] = []  # experiments and tags of runs that may exist twice
        self._retries = Retries(alive)
        self._retries.install()
        self._address, token = for_client(uri)
        if token:  # MLflow reads it from here alone, and prefers a password. Each session has its environment anew.
            os.environ["MLFLOW_TRACKING_TOKEN"] = token
            os.environ.pop("MLFLOW_TRACKING_PASSWORD", None)
        self._client = self._call(MlflowClient, self._address)

    def __getattr__(self, name: str) -> Any:
        """MlflowClient's other methods."""
        return partial(self._call, getattr(self._client, name))

    def _call(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        retries = self._retries
        retries.status, retries.failure, retries.is_in_doubt = None, None, False
        try:
            return method(*arguments, **options)
        except Exception as error:
            if retries.status in (401, 403):
                raise RunStopped(f"it refused access, with status {retries.status}. {HOW_TO_SUPPLY}") from None
            text = scrubbed(scrubbed(retries.failure or str(error) or repr(error), self._address), self._uri)
            raise RunStopped(error_text(Exception(text))) from None

    def get_experiment_by_name(self, name: str) -> Any:
        return self._call(self._client.get_experiment_by_name, experiment_name(self._address, name))

    def create_experiment(self, name: str, *arguments: Any, **options: Any) -> str:
        """It may exist after an error: another run has made it, or our own request did before it was repeated."""
        try:
            create = self._client.create_experiment
            return self._call(create, experiment_name(self._address, name), *arguments, **options)
        except RunStopped:
            if found := self.get_experiment_by_name(name):
                return found.experiment_id
            raise

    def create_run(
        self,
        experiment_id: str,
        start_time: int | None = None,
        tags: Mapping[str, str] | None = None,
        run_name: str | None = None,
    ) -> Any:
        """Asks again only after looking whether a request that failed has made the run, which its tags identify."""
        identity = {key: (tags or {})[key] for key in (ID_TAG, PLACE_TAG)}
        failures = 0
        found: list[Any] = []
        while not found:
            try:
                found = [self._call(self._client.create_run, experiment_id, start_time, tags, run_name)]
            except RunStopped:
                if not self._retries.is_in_doubt:
                    raise
                failures += 1
                if failures == 1:
                    self._doubted.append((experiment_id, identity))
                may_repeat = self._retries.pause(failures)
                found = self._search(experiment_id, identity)
                if not (found or may_repeat):
                    raise
        self._open_runs.add(found[0].info.run_id)
        return found[0]

    def _search(self, experiment_id: str, tags: Mapping[str, str]) -> list[Any]:
        query = " and ".join(f"tags.`{key}` = '{value}'" for key, value in tags.items())
        return list(self._call(self._client.search_runs, [experiment_id], query))

    def update_run(self, run_id: str, status: str | None = None, name: str | None = None) -> None:
        if status == "RUNNING":
            self._open_runs.add(run_id)
        self._call(self._client.update_run, run_id, status, name)

    def set_terminated(self, run_id: str, *arguments: Any, **options: Any) -> None:
        self._call(self._client.set_terminated, run_id, *arguments, **options)
        self._open_runs.discard(run_id)
        if not self._open_runs:
            with suppress(RunStopped):
                self._delete_duplicates()

    def _delete_duplicates(self) -> None:
        """A slow server may have made a run after we had looked for it. That one is left running when ours ends."""
        for doubted in list(self._doubted):
            runs = self._search(*doubted)
            running = [run for run in runs if run.info.status == "RUNNING"]
            if len(running) < len(runs):
                for run in running:
                    self._call(self._client.delete_run, run.info.run_id)
                self._doubted.remove(doubted)

    def end_open_runs(self) -> None:
        """After an error, marks the runs that would stay running as failed, if the server will still listen."""
        self._retries.most = 2
        with suppress(RunStopped):
            for doubted in self._doubted:
                self._open_runs |= {run.info.run_id for run in self._search(*doubted) if run.info.status == "RUNNING"}
        for run_id in list(self._open_runs):
            try:
                self.set_terminated(run_id, "FAILED")
            except RunStopped:
                if self._retries.status is None:  # It is gone, and each further try would take as long.
                    return

    def log_artifact(self, run_id: str, path: str, *arguments: Any) -> None:
        self._upload(self._client.log_artifact, run_id, path, *arguments)

    def log_artifacts(self, run_id: str, path: str, *arguments: Any) -> None:
        self._upload(self._client.log_artifacts, run_id, path, *arguments)

    def _upload(self, method: Callable[..., Any], run_id: str, path: str, *arguments: Any) -> None:
        name, retries = os.path.basename(path), self._retries
        retries.most, retries.reserve = ARTIFACT_RETRIES, RESERVED_SECONDS
        try:
            if self._refused and retries.seconds_left() <= 0:
                self._refused[name] = "no time was left"
            else:
                self._call(method, run_id, path, *arguments)
        except RunStopped as error:
            self._refused[name] = f"it answered {retries.status}" if retries.status in (401, 403, 413) else str(error)
        finally:
            retries.most, retries.reserve = None, 0.0

    @property
    def warnings(self) -> list[str]:
        """What the user should know, though the runs were logged."""
        if not self._refused:
            return []
        cause = next(iter(self._refused.values()))
        return [
            f"MLflow has the metrics, but did not take {', '.join(self._refused)} ({cause}). "
            "They are in the results folder, and `orchestrate track` on it tries again."
        ]
