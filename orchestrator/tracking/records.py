"""Describes a results folder as MLflow's runs, in plain values that can be sent to the logging process."""

import getpass
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.common import arrow
from orchestrator.features import asked
from orchestrator.features.conclusions import answer_blocks, asked_tables, estimates, picks
from orchestrator.loading.fingerprint import digest
from orchestrator.store.folder import Folder
from orchestrator.store.history import end_of, start_of
from orchestrator.summary.blocks import performance_blocks
from orchestrator.summary.formatting import format_value, strip_prefix
from orchestrator.summary.performance import performance_table
from orchestrator.tracking.headline import Headline, blocks_text, headline, one_line, origin_text, run_name
from orchestrator.tracking.metrics import Keys, flag_tags, name_tags, number_metrics, output_metrics, param_name
from orchestrator.tracking.protocol import (
    ANSWER_TAG,
    NOTE_TAG,
    PARENT,
    ChildRun,
    Metric,
    ParentRun,
    Run,
    description,
    view_of,
)

RATIOS = ("speedup", "speedup_too_brief", "parallel_speedup", "efficiency")
RESULT_FILES = ("config.yaml", "summary.csv", "summary.parquet", "performance.parquet")
RESULT_FOLDERS = ("replications", "texts", "distribution", "failures")
MAX_STEPS, MAX_COLUMNS = 20_000, 8


def result_files(folder: Folder) -> list[str]:
    """The artifacts that do not wait for the report."""
    return [*RESULT_FILES, *(f"{each}.parquet" for each in asked_tables(folder)), *RESULT_FOLDERS]


def _texts(params: dict[str, Any], keys: Keys) -> dict[str, str]:
    return {keys[key]: str(value)[:6000] for key, value in params.items()}


def _parent_params(folder: Folder) -> dict[str, Any]:
    config = folder.config
    params = {"seed": config.seed, "horizon": config.horizon, "max_events": config.max_events}
    given = {key: value for key, value in params.items() if value is not None}
    return given | {"model": folder.manifest["model"]["name"], **config.params}


def first_record(folder: Folder) -> Run:
    """The parent of a run that begins. A parameter that is renamed waits for the end, when all names are known."""
    keys = Keys()
    params = {key: value for key, value in _parent_params(folder).items() if keys[key] == key}
    tags = {"engines": ",".join(folder.engines), "mlflow.source.type": "LOCAL"}
    tags["mlflow.source.name"] = folder.manifest["model"]["reference"]
    with suppress(KeyError, OSError):  # A container's user may have no name.
        tags["mlflow.user"] = getpass.getuser()
    return Run(place=PARENT, name=run_name(folder), params=_texts(params, Keys()), tags=tags, metrics=[])


class Records:
    """One `parent` run for a folder, its `children` for each point and engine, and a `view` of them."""

    def __init__(self, folder: Folder, summary: pa.Table, max_runs: int) -> None:
        self.folder = folder
        self.keys = Keys()
        self.performance = {row["engine"]: row for row in performance_table(folder).to_pylist()}
        tables = blocks_text([*answer_blocks(folder, summary), *performance_blocks(folder)])
        summary, self.labels = estimates(folder, summary)
        points = picks(folder) or summary["point"].unique().to_pylist()
        places = [(point, engine) for point in points for engine in folder.engines][:max_runs]
        shown = arrow.from_list([point for point, _ in places], pa.int64())
        chosen = summary.filter(pc.is_in(summary["point"], shown))
        self.children = []
        for point, engine in reversed(places):  # MLflow lists the newest first.
            rows = arrow.rows_where(chosen, point=point, engine=engine)
            if len(rows):
                steps = max(min(MAX_STEPS // len(places), 2000), 50)
                self.children.append(self._child(point, engine, rows, steps))
        self.headline = self._headline(summary)
        self.parent = self._parent(summary, tables, len(places))
        self.view = self._view(chosen)

    def _headline(self, summary: pa.Table) -> Headline:
        """A feature that picks a design speaks for itself, since the range over all that it tried is no answer."""
        if picks(self.folder):
            for feature in asked(self.folder.config):
                if feature.picks(self.folder):
                    tracked = feature.tracked(self.folder)
                    return Headline([], one_line(next(iter(tracked.tags.values()), "")), list(tracked.metrics))
        return headline(self.folder, summary, self.labels, self.keys)

    def _view(self, rows: pa.Table) -> str:
        engines = self.folder.engines
        speedups = [f"{engine}.speedup" for engine in engines] if len(engines) > 1 else ["speedup"]
        outputs = rows.filter(rows["time"].is_null())["output"].unique().to_pylist()
        return view_of(
            [*self.headline.columns[:MAX_COLUMNS], *speedups],
            [self.keys[param_name(key)] for key in self.labels[:MAX_COLUMNS]],
            [*(f"{self.keys[name]}.mean" for name in outputs[:MAX_COLUMNS]), "speedup"],
        )

    def _child(self, point: int, engine: str, rows: pa.Table, steps: int) -> ChildRun:
        folder = self.folder
        metrics = output_metrics(rows, self.keys, steps)
        values = {"point": point} | {key: rows[key][0].as_py() for key in rows.column_names if "." in key}
        params = {param_name(key): value for key, value in values.items()}
        params = {"engine": engine, **params} if "engine" not in params else {"config.engine": engine, **params}
        metrics += number_metrics({"replications": pc.max(rows["n"]).as_py()} if "n" in rows.column_names else {})
        flags = flag_tags(rows, self.keys)
        parts = [f"{strip_prefix(key)}={format_value(values[key])}" for key in self.labels]
        if len(folder.engines) > 1 or not self.labels:
            parts.append(engine)
        work = self.performance[engine]
        return ChildRun(
            place=f"{point} {engine}",
            name=" ".join(parts),
            params=_texts(params, self.keys),
            tags=flags | name_tags(rows["output"].unique().to_pylist(), self.keys),
            metrics=number_metrics(work if len(folder.points) == 1 else {key: work[key] for key in RATIOS}),
            results=metrics,
            digest=digest(repr((params, metrics, flags)).encode()),
        )

    def _parent(self, summary: pa.Table, tables: str, children: int) -> ParentRun:
        folder, config = self.folder, self.folder.config
        failed = sum(map(folder.failed, folder.engines))
        metrics = number_metrics(
            {"points": len(folder.points), "replications": config.replications, "failures": failed}
        )
        if "flag" in summary.column_names:
            metrics += number_metrics({"flagged": pc.count(summary["flag"].filter(summary["time"].is_null())).as_py()})
        for engine, work in self.performance.items():
            metrics += number_metrics(work, f"{engine}.")
            if len(folder.engines) == 1:
                metrics += number_metrics(work)
        metrics += [*self._counts(), *self.headline.metrics]
        params = _texts(_parent_params(folder), self.keys)
        tags = {"engines": ",".join(folder.engines), **name_tags(list(self.keys), self.keys)}
        status = "FAILED" if failed else "FINISHED"
        if any(map(folder.remaining, folder.engines)):
            status = "KILLED"
        if stage := folder.upstream():
            tags["upstream"] = str(stage.path)
        histories = []
        for feature in asked(config):
            if feature.is_answered(folder):
                tracked = feature.tracked(folder)
                tags |= tracked.tags
                metrics += number_metrics(tracked.metrics)
                histories.append((dict(tracked.tags), list(tracked.history)))
        answer = self.headline.answer or "No output has a finite mean at the end."
        if status == "KILLED":
            answer = f"Incomplete. So far: {answer}"
        elif failed:
            answer = f"{failed:,} failed, which may bias the means. {answer}"
        shown = f"Runs shown: {children:,} of {len(folder.points) * len(folder.engines):,}."
        tags |= {ANSWER_TAG: answer, NOTE_TAG: description(answer, tables, f"{origin_text(folder)} {shown}")}
        return ParentRun(
            place=PARENT,
            name=run_name(folder),
            params=params,
            tags=tags,
            metrics=metrics,
            histories=histories,
            status=status,
            started=start_of(folder),
            ended=end_of(folder),
        )

    def _counts(self) -> list[Metric]:
        """The last values of the metrics that show progress."""
        folder = self.folder
        done = sum(folder.coverage[engine].count + folder.failed(engine) for engine in folder.engines)
        seconds = sum(work["wall_s"] for work in self.performance.values())
        left = sum(map(folder.remaining, folder.engines))
        return number_metrics(
            {
                "progress": done / max(done + left, 1) if folder.is_decided else None,
                "replications_done": done,
                "replications_per_s": done / seconds if seconds else None,
            }
        )
