"""Describes a results folder as MLflow's runs, in plain values that can be sent to the logging process."""

import json
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.common import arrow
from orchestrator.features import asked
from orchestrator.features.conclusions import asked_tables, estimates, picks
from orchestrator.loading.fingerprint import digest
from orchestrator.store.folder import Folder
from orchestrator.summary.formatting import format_value, strip_prefix
from orchestrator.summary.performance import performance_table
from orchestrator.tracking.metrics import Keys, flag_tags, number_metrics, output_metrics, param_name
from orchestrator.tracking.protocol import ChildRun, ParentRun

RATIOS = ("speedup", "speedup_too_brief", "parallel_speedup", "efficiency")
RESULT_FILES = ("config.yaml", "summary.csv", "summary.parquet", "performance.parquet")
RESULT_FOLDERS = ("replications", "texts", "distribution", "failures")
MAX_STEPS, MAX_COLUMNS = 20_000, 8


def result_files(folder: Folder) -> list[str]:
    """The artifacts that do not wait for the report."""
    return [*RESULT_FILES, *(f"{each}.parquet" for each in asked_tables(folder)), *RESULT_FOLDERS]


class Records:
    """One `parent` run for a folder, its `children` for each point and engine, and a `view` of them."""

    def __init__(self, folder: Folder, summary: pa.Table, max_runs: int) -> None:
        self.folder = folder
        self.keys = Keys()
        self.performance = {row["engine"]: row for row in performance_table(folder).to_pylist()}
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
        self.view = self._view(chosen)
        self.parent = self._parent(summary, len(places))

    def _texts(self, params: dict[str, Any]) -> dict[str, str]:
        return {self.keys[key]: str(value)[:6000] for key, value in params.items()}

    def _view(self, rows: pa.Table) -> str:
        """MLflow's own view hides every parameter and metric."""
        outputs = rows.filter(rows["time"].is_null())["output"].unique().to_pylist()
        columns = [f"params.`{self.keys[param_name(key)]}`" for key in self.labels[:MAX_COLUMNS]]
        columns += [f"metrics.`{self.keys[name]}.mean`" for name in outputs[:MAX_COLUMNS]]
        if len(self.folder.engines) > 1:
            columns.append("metrics.`speedup`")
        view = {"selectedColumns": columns}
        return json.dumps(view, ensure_ascii=False)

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
            params=self._texts(params),
            tags=flags,
            metrics=number_metrics(work if len(folder.points) == 1 else {key: work[key] for key in RATIOS}),
            results=metrics,
            digest=digest(repr((params, metrics, flags)).encode()),
        )

    def _parent(self, summary: pa.Table, children: int) -> ParentRun:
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
        params = {"seed": config.seed, "horizon": config.horizon, "max_events": config.max_events}
        params = {key: value for key, value in params.items() if value is not None}
        params |= {"model": folder.manifest["model"]["name"], **config.params}
        note = f"Results: `{folder.path}`. Runs shown: {children:,} of {len(folder.points) * len(folder.engines):,}."
        tags = {"mlflow.note.content": note, "engines": ",".join(folder.engines)}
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
        return ParentRun(
            place="parent",
            name=f"{folder.path.name} {config.name}",  # The column is narrow, so what tells runs apart comes first.
            params=self._texts(params),
            tags=tags,
            metrics=metrics,
            histories=histories,
            status=status,
        )
