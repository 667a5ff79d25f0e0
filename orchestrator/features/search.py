"""`search`: looks for the design with the best `objective`, and estimates its picks again on fresh streams.

The methods are in `engines.search`. The estimates by which a design won are biased in its favour, so only the fresh
ones are reported.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from engines.analysis.evidence import NEVER_VARIED, could_have_missed
from engines.search.problem import FRESH, Found, Problem
from orchestrator.common import limits
from orchestrator.config import schema
from orchestrator.config.packaged import load_class, target_of
from orchestrator.errors import ExperimentError
from orchestrator.features.base import Feature, Tables, Tracked
from orchestrator.summary.formatting import (
    Columns,
    Row,
    counted,
    describe_point,
    estimate,
    format_interval,
    interval_heading,
    number,
    table_blocks,
)

if TYPE_CHECKING:
    import pyarrow as pa

    from engines.analysis.statistics import Columns as Statistics
    from orchestrator.common.console import Block
    from orchestrator.config.schema import Config
    from orchestrator.execution.scheduler import Scheduler
    from orchestrator.experiment.experiment import Experiment
    from orchestrator.features.output_values import Observer
    from orchestrator.store.folder import Folder


MIN_FRESH = 10
MAX_PICKS = 5
MAX_TRACKED_STEPS = 2000
ESTIMATES = ("mean", "ci_low", "ci_high")
CONTRADICTED = "contradicted"  # a flag


class Search(Feature[schema.Search]):
    """Runs a method from `conf/search/`, which chooses the points and replications to simulate."""

    key = "search"
    tables = ("best", "trajectory")

    def check(self, experiment: Experiment) -> None:
        if not (asked := self.section(experiment.config)):
            return
        size, options = len(experiment.points), asked.options
        if len(experiment.engines) > 1:
            raise ExperimentError(f"A search uses one engine, not {' and '.join(experiment.engines)}. Choose one.")
        if asked.name == "select" and size > limits.SELECTED:
            raise ExperimentError(f"search=select takes {limits.SELECTED:,} designs, not {size:,}. Use search=ordinal.")
        if options.get("budget") and options["budget"] < size * options["first"]:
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

        experiment = scheduler.experiment
        config, settings = experiment.config, experiment.points[0].settings
        asked, sign = self.section(config), _sign(config)
        observer = Observer(scheduler, engine, "objective", self.main_output(config))
        costs = _Costs(observer, sign)
        rng = np.random.default_rng([settings.seed, FRESH])
        allocations = _allocations(experiment) if asked.name == "descent" else []
        method = load_class(target_of("search", asked.name))
        found: Found = method(Problem(len(experiment.points), costs, rng, observer.exact, allocations), **asked.options)

        values = _fresh_values(observer, found.picks, settings.replications)
        if costs.missing:
            scheduler.reporter.warn(
                f"{costs.missing:,} values of {observer.output} were missing or not finite. The design's mean stood in "
                "for them, and a design without any lost; the stated probabilities do not allow for that."
            )
        own, gap = _estimates(values, config.confidence, observer.exact)
        # With a goal of max, a rival is better where its gap is positive.
        least_gain = -gap["ci_high"] if sign > 0 else gap["ci_low"]
        if found.probability and not observer.exact and (least_gain > (asked.options.get("indifference") or 0)).any():
            text = "No probability can be stated: on fresh streams, another of the picks did clearly better."
            found = found._replace(assurance=text, probability=None, flag=CONTRADICTED)
        return {"best": _best_table(found, own, gap, observer), "trajectory": _trajectory_table(found, sign)}

    def replaces_summary(self, config: Config) -> bool:
        return True

    def main_output(self, config: Config) -> str | None:
        return config.objective.output if config.objective else None

    def picks(self, folder: Folder) -> list[int] | None:
        return folder.read("best.parquet")["point"].to_pylist() if self.has_table(folder, "best") else None

    def describe(self, folder: Folder, summary: pa.Table) -> Iterator[Block]:
        yield verdict_of_search(folder)
        columns: Columns = {"fresh mean": estimate, interval_heading(folder): format_interval}
        yield from table_blocks(folder, "best", columns, MAX_PICKS)

    def tracked(self, folder: Folder) -> Tracked:
        (winner,) = folder.read("best.parquet")[:1].to_pylist()
        steps = folder.read("trajectory.parquet").select(["step", "value", "accumulated"]).to_pylist()
        stride = -(-len(steps) // MAX_TRACKED_STEPS)
        kept = steps[::-stride][::-1]  # counted from the end, so that the last step is among them
        return Tracked(
            tags={"search": verdict_of_search(folder)},
            metrics={f"best.{key}": winner[key] for key in ESTIMATES},
            history=[(f"search.{key}", row[key], row["step"]) for row in kept for key in ("value", "accumulated")],
        )


def _sign(config: Config) -> int:
    """What turns the objective into a cost."""
    return -1 if config.objective and config.objective.goal == "max" else 1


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


def _fresh_values(observer: Observer, picks: Sequence[int], replications: int) -> np.ndarray:
    """The objective of each pick, in replications that the search has not seen."""
    count = 1 if observer.exact else min(max(replications, MIN_FRESH), FRESH)
    fresh = range(FRESH, FRESH + count)
    observer.run((point, fresh) for point in picks)
    values = observer.values(picks, fresh)
    if not np.isfinite(values[0]).any():
        raise ExperimentError(
            f"The objective {observer.output} is not a finite number for the designs tried, so none can be picked. "
            "Correct the model, or choose another objective.output."
        )
    return values


def _estimates(values: np.ndarray, confidence: float, exact: bool) -> tuple[Statistics, Statistics]:
    """The statistics of each row of `values`, and of its difference from the first."""
    from engines.analysis.statistics import paired_statistics, sample_statistics

    count, size = values.shape
    groups = np.repeat(np.arange(count), size)
    own = sample_statistics(groups, values.ravel(), count, confidence)
    gap = paired_statistics(groups, values.ravel(), np.tile(values[0], count), count, confidence)
    # The winner's gap to itself is zero by definition.
    gap["ci_low"][0], gap["ci_high"][0], gap["flag"][0] = 0.0, 0.0, None
    if exact:
        for found in (own, gap):
            found |= {"ci_low": found["mean"], "ci_high": found["mean"], "flag": np.full(count, None)}
    return own, gap


def _best_table(found: Found, own: Statistics, gap: Statistics, observer: Observer) -> pa.Table:
    import pyarrow as pa

    count = len(found.picks)
    columns = {
        "point": found.picks,
        "probability": pa.array([found.probability] + [None] * (count - 1), pa.float64()),
        **{name: pa.array(own[name], from_pandas=True) for name in ESTIMATES},
        "n": pa.array(own["n"], mask=np.full(count, observer.exact)),
        **{f"gap_{name}": pa.array(gap[name], from_pandas=True) for name in ESTIMATES},
        "flag": pa.array([found.flag or own["flag"][0], *own["flag"][1:]], pa.string()),
        "gap_flag": pa.array(gap["flag"], pa.string()),
    }
    return pa.table(columns, metadata={"output": observer.output, "assurance": found.assurance})


def _trajectory_table(found: Found, sign: int) -> pa.Table:
    import pyarrow as pa

    leaders, costs = map(np.array, zip(*found.steps, strict=True))
    values = np.where(np.isfinite(costs), sign * costs, np.nan)
    steps = np.arange(len(leaders))
    return pa.table({"point": leaders, "step": steps, "value": values, "accumulated": np.nancumsum(values)})


def _lead_line(folder: Folder, rival: Row, name: str) -> str:
    """How the winner compares with another pick on the fresh streams."""
    sign = _sign(folder.config)
    n, flag = rival["n"], rival.get("gap_flag")
    if rival["gap_mean"] is None:
        return f"It cannot be compared with {name}, which gave no fresh values."
    lead = sign * rival["gap_mean"]
    if n is None and lead == 0:
        return f"It ties with {name}."
    verb = "leads" if lead >= 0 else "trails"
    if flag == NEVER_VARIED:
        seen = f"It {verb} {name} by {number(abs(lead), 4)}" if lead else f"It gave the same value as {name}"
        missed = could_have_missed(n, folder.config.confidence)
        return f"{seen} in all {n:,} fresh replications, which can miss an event as likely as {missed:.2g}."
    if rival["gap_ci_low"] is None:
        return f"It {verb} {name} by {number(abs(lead), 4)}, on too few values for an interval."
    low, high = sorted((sign * rival["gap_ci_low"], sign * rival["gap_ci_high"]))
    gap = {"mean": lead + 0.0, "n": n, "ci_low": low, "ci_high": high}
    size = f"{estimate(gap)} ({format_interval(gap)})"
    if low <= 0 <= high:
        return f"It leads {name} by {size}, too close to tell them apart."
    if flag:
        return f"It leads {name} by {size}, but that interval may not hold: {flag}."
    if high < 0:
        return f"It leads {name} by {size}, so the other is likely better."
    return f"It leads {name} by {size}."


def verdict_of_search(folder: Folder) -> str:
    """The winner, how it compares with the next pick, and how sure the search is of it."""
    table = folder.read("best.parquet")
    facts = {key.decode(): value.decode() for key, value in table.schema.metadata.items()}
    winner, *others = table[:2].to_pylist()

    def named(row: Row) -> str:
        return describe_point(folder, row) or f"point {row['point']}"

    if winner["n"] is None:
        basis = "exact"
    elif winner["ci_low"] is None:
        basis = f"in all {winner['n']:,} fresh replications"
    else:
        basis = f"{format_interval(winner)}, from {winner['n']:,} fresh replications"
    opening = f"Best: {named(winner)}, with {facts['output']} {estimate(winner)} ({basis})."
    if len(folder.points) == 1:
        return f"{opening} It is the only design."
    return "\n".join([opening, *(_lead_line(folder, row, named(row)) for row in others), facts["assurance"]])
