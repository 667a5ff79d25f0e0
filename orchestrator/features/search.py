"""`search`: looks for the design with the best `objective`, and estimates its picks again on fresh streams.

The methods are in `engines.search`. The estimates by which a design won are biased in its favour, so only the fresh
ones are reported.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from engines.search.problem import CONTRADICTED, FRESH, Found, Problem
from orchestrator.common import limits
from orchestrator.config import schema
from orchestrator.config.packaged import load_class, target_of
from orchestrator.errors import ExperimentError
from orchestrator.features.base import Feature, Tables, Tracked
from orchestrator.features.best import best_blocks, best_table, best_tracked, feasible_picks, pick_estimates, sign_of
from orchestrator.summary.formatting import counted

if TYPE_CHECKING:
    import pyarrow as pa

    from orchestrator.common.console import Block
    from orchestrator.config.schema import Config
    from orchestrator.execution.scheduler import Scheduler
    from orchestrator.experiment.experiment import Experiment
    from orchestrator.features.output_values import Observer
    from orchestrator.store.folder import Folder


MAX_TRACKED_STEPS = 2000


class Search(Feature[schema.Search]):
    """Runs a method from `conf/search/`, which chooses the points and replications to simulate."""

    key = "search"
    tables = ("best", "trajectory")

    def key_for(self, table: str) -> str:
        return "objective" if table == "best" else self.key

    def check(self, experiment: Experiment) -> None:
        if not (asked := self.section(experiment.config)):
            return
        size, options = len(experiment.points), asked.options
        if len(experiment.engines) > 1:
            raise ExperimentError(f"A search uses one engine, not {' and '.join(experiment.engines)}. Choose one.")
        if asked.name == "select" and size > limits.SELECTED:
            raise ExperimentError(f"search=select takes {limits.SELECTED:,} designs, not {size:,}. Use search=ordinal.")
        if options.get("budget") and options["budget"] < size * options.get("first", 0):
            raise ExperimentError(f"search.budget must cover the first stage of {size * options['first']:,}. Raise it.")
        if asked.name == "descent":
            shares = set(_allocations(experiment))
            if len(shares) != size:
                raise ExperimentError("search=descent needs designs: {allocations: NAME, total:, parts:}, and no grid.")
            if options["start"] and tuple(options["start"]) not in shares:
                raise ExperimentError(f"search.start={options['start']} is none of the allocations. Check its total.")

    def size(self, experiment: Experiment, engine: str) -> str:
        asked = self.section(experiment.config)
        text = f"{counted(len(experiment.points), 'point')}, among which search={asked.name} chooses what to run"
        budget = asked.options.get("budget")
        return f"{text}, on a budget of {counted(int(budget), 'run')}" if budget else text

    def run(self, scheduler: Scheduler, engine: str) -> Tables:
        from orchestrator.features.output_values import Observer
        from orchestrator.features.slacks import Slacks

        experiment = scheduler.experiment
        config, settings = experiment.config, experiment.points[0].settings
        asked, sign = self.section(config), sign_of(config)
        constraints = config.constraints.parsed if config.constraints else []
        watched = [each.expression.text for each in constraints]
        observer = Observer(scheduler, engine, "objective", self.main_output(config), also=watched)
        costs, slacks = _Costs(observer, sign), Slacks(observer, constraints)
        problem = Problem(
            len(experiment.points),
            costs,
            np.random.default_rng([settings.seed, FRESH]),
            observer.exact,
            _allocations(experiment) if asked.name == "descent" else [],
            confidence=config.confidence,
            has_exact_costs=observer.known_values() is not None,
            space=experiment.space.dimensions if experiment.space else None,
            add=scheduler.add_points,
            fresh=1 if observer.exact else asked.fresh_count(settings.replications),
        )
        method = load_class(target_of("search", asked.name))
        found: Found = method(slacks.constrain(problem), **asked.options)

        fresh = range(FRESH, FRESH + problem.fresh)
        values = _fresh_values(observer, found.picks, fresh)
        if costs.missing:
            scheduler.reporter.warn(
                f"{costs.missing:,} values of {observer.output} were missing or not finite. The design's mean stood in "
                "for them, and a design without any lost; the stated probabilities do not allow for that."
            )
        found = slacks.confirm(found, fresh)
        is_exact = observer.exact or problem.has_exact_costs
        own, gap = pick_estimates(values, config.confidence, is_exact)
        # With a goal of max, a rival is better where its gap is positive.
        least_gain = -gap["ci_high"] if sign > 0 else gap["ci_low"]
        is_better = (least_gain > (asked.options.get("indifference") or 0)) & np.array(feasible_picks(found), bool)
        if found.probability and not is_exact and is_better.any():
            text = "No probability can be stated: on fresh streams, another of the picks did clearly better."
            found = found._replace(assurance=text, probability=None, flag=CONTRADICTED)
        best = best_table(found, own, gap, str(observer.output), is_exact)
        return {"best": best, "trajectory": _trajectory_table(found, sign), **slacks.tables(found)}

    def replaces_summary(self, config: Config) -> bool:
        return True

    def main_output(self, config: Config) -> str | None:
        return config.objective.output if config.objective else None

    def picks(self, folder: Folder) -> list[int] | None:
        return folder.read("best.parquet")["point"].to_pylist() if self.has_table(folder, "best") else None

    def describe(self, folder: Folder, summary: pa.Table) -> Iterator[Block]:
        return best_blocks(folder)

    def tracked(self, folder: Folder) -> Tracked:
        steps = folder.read("trajectory.parquet").select(["step", "value", "accumulated"]).to_pylist()
        stride = -(-len(steps) // MAX_TRACKED_STEPS)
        kept = steps[::-stride][::-1]  # counted from the end, so that the last step is among them
        history = [(f"search.{key}", row[key], row["step"]) for row in kept for key in ("value", "accumulated")]
        return best_tracked(folder, "search")._replace(history=history)


def _allocations(experiment: Experiment) -> list[tuple[int, ...]]:
    """Each point's shares, if the designs divide a total."""
    designs, points = experiment.config.designs, experiment.points
    target = designs.get("allocations") if isinstance(designs, dict) else None
    if not target:
        return []
    if isinstance(target, list):
        return [tuple(point.params.get(name.removeprefix("params."), 0) for name in target) for point in points]
    return [tuple(point.params[target.removeprefix("params.")]) for point in points]


class _Costs:
    """The function that a method minimises. It returns a row for each point, and a column for each replication."""

    def __init__(self, observer: Observer, sign: int) -> None:
        self.observer = observer
        self.sign = sign
        self.missing = 0  # values that the point's mean stood in for

    def __call__(self, points: Sequence[int], replications: range) -> np.ndarray:
        self.observer.run((point, replications) for point in dict.fromkeys(points))
        values = self.sign * self.observer.values(points, replications)
        usable = np.isfinite(values)
        self.missing += int((~usable).sum())
        counts = usable.sum(axis=1)
        totals = np.where(usable, values, 0).sum(axis=1)
        means = np.where(counts, totals / np.maximum(counts, 1), np.inf)
        return np.where(usable, values, means[:, None])


def _fresh_values(observer: Observer, picks: Sequence[int], fresh: range) -> np.ndarray:
    """The objective of each pick, in replications that the search has not seen."""
    observer.run((point, fresh) for point in picks)
    values = observer.values(picks, fresh)
    if not np.isfinite(values[0]).any():
        raise ExperimentError(
            f"The objective {observer.output} is not a finite number for the designs tried, so none can be picked. "
            "Correct the model, or choose another objective.output."
        )
    return values


def _trajectory_table(found: Found, sign: int) -> pa.Table:
    import pyarrow as pa

    leaders, costs = map(np.array, zip(*found.steps, strict=True))
    values = np.where(np.isfinite(costs), sign * costs, np.nan)
    steps = np.arange(len(leaders))
    return pa.table({"point": leaders, "step": steps, "value": values, "accumulated": np.nancumsum(values)})
