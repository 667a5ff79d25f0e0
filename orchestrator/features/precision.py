"""`precision`: replicates each point until its interval is tight enough."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from engines.analysis.evidence import NEVER_VARIED
from orchestrator.config import schema
from orchestrator.errors import ExperimentError
from orchestrator.features.base import Feature, Tables
from orchestrator.summary.formatting import (
    Columns,
    number,
    product_of_runs,
    table_blocks,
)

if TYPE_CHECKING:
    import pyarrow as pa

    from engines.analysis.stopping import Stage, Target
    from orchestrator.common.console import Block
    from orchestrator.config.schema import Config
    from orchestrator.execution.scheduler import Scheduler
    from orchestrator.experiment.experiment import Experiment
    from orchestrator.store.folder import Folder


COLUMNS = {
    "point": "int64",
    "engine": "string",
    "output": "string",
    "n": "int64",
    "half_width": "float64",
    "reached": "bool",
    "could_miss": "float64",
    "flag": "string",
}


class Precision(Feature[schema.Precision]):
    """Sequential sampling, by the rule in `engines.analysis.stopping`."""

    key = "precision"
    tables = ("precision",)

    def check(self, experiment: Experiment) -> None:
        if not self.is_asked(experiment.config):
            return
        engines = experiment.engines
        if not any(experiment.engine_class(name).replicated for name in engines):
            raise ExperimentError(f"engine={engines[0]} is exact, so it needs no precision. Drop one of them.")

    def size(self, experiment: Experiment, engine: str) -> str | None:
        if not experiment.engine_class(engine).replicated:
            return None
        target = _target(self.section(experiment.config))
        first = product_of_runs([target.first_size(point.settings.replications) for point in experiment.points])
        return f"{first} at first, and up to {target.max_replications:,} a point to reach the precision"

    def run(self, scheduler: Scheduler, engine: str) -> Tables | None:
        if not scheduler.experiment.engine_class(engine).replicated:
            return None
        return {"precision": _replicate(scheduler, engine, self.section(scheduler.experiment.config))}

    def main_output(self, config: Config) -> str | None:
        return self.section(config).output

    def describe(self, folder: Folder, summary: pa.Table) -> Iterator[Block]:
        from orchestrator.summary.warmups import warmups

        columns: Columns = {
            "n": lambda row: number(row["n"]),
            "half-width": lambda row: number(row["half_width"], 3),
            "precision": lambda row: "reached" if row["reached"] else "not reached",
        }
        yield from table_blocks(folder, "precision", columns)
        yield from _rare_event_lines(folder)
        for output, times in warmups(folder, summary).to_pandas().groupby("output")["warmup"]:
            advice = "has not settled; run it for longer" if times.isna().any() else f"settles by {times.max():g}"
            yield f"Warm-up: {output} {advice}."


def _target(asked: schema.Precision) -> Target:
    from engines.analysis.stopping import Target

    return Target(asked.relative, asked.absolute, asked.max_replications, asked.min_replications)


def _replicate(scheduler: Scheduler, engine: str, asked: schema.Precision) -> pa.Table:
    """The points go through their stages together, to keep the workers busy."""
    import pyarrow as pa

    from engines.analysis.stopping import judge_stage
    from orchestrator.features.output_values import Observer

    experiment = scheduler.experiment
    observer = Observer(scheduler, engine, "precision", asked.output)
    target = _target(asked)
    sizes = {place: target.first_size(point.settings.replications) for place, point in enumerate(experiment.points)}
    stages: dict[int, Stage] = {}
    while sizes:
        observer.run((point, range(size)) for point, size in sizes.items())
        for point, size in sizes.items():
            values = observer.values([point], range(size))[0]
            stages[point] = judge_stage(values, target, experiment.config.confidence)
        sizes = {point: stage.next_size for point, stage in stages.items() if stage.next_size > stage.n}

    if short := [stage for stage in stages.values() if not stage.reached and stage.n == target.max_replications]:
        way_out = "Raise that, or loosen the target."
        if flags := sorted({stage.flag for stage in short if stage.flag}):
            way_out = f"Raise that: the values are flagged ({', '.join(flags)})."
        scheduler.reporter.warn(
            f"The precision of {observer.output} was not reached at {len(short):,} of {len(stages):,} points within "
            f"precision.max_replications={target.max_replications:,}. {way_out}"
        )
    labels = {"engine": engine, "output": observer.output}
    rows = [{"point": point, **labels, **stage._asdict()} for point, stage in stages.items()]
    return pa.Table.from_pylist(rows, pa.schema(COLUMNS))


def _rare_event_lines(folder: Folder) -> Iterator[str]:
    """What the replications could have missed. Folders from before that was stored have no such lines."""
    rows = [row for row in folder.read("precision.parquet").to_pylist() if row.get("could_miss")]
    for chosen, seen in (
        ([row for row in rows if row["reached"]], "{output} was judged on {n:,} replications"),
        ([row for row in rows if row["flag"] == NEVER_VARIED], "{output} never varied in {n:,} replications"),
    ):
        if chosen:
            row = min(chosen, key=lambda each: each["n"])
            yield (
                f"{seen.format(**row)}, which can miss an event as likely as {row['could_miss']:.2g}. "
                "If a rarer one would matter, raise precision.min_replications."
            )
