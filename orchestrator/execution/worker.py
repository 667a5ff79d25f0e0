"""Runs shards, whether in an actor or in the driver."""

import gc
import os
import pickle
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from engines import notes
from engines.compiler.cache import compiling
from engines.harvest import Failure, Harvest, describe_failure
from engines.interface import Design, Diverged, Engine, ExactEngine, Next
from engines.modelling.model import Model
from orchestrator.config.packaged import load_class
from orchestrator.config.source import ModelSource
from orchestrator.execution.blackbox import BlackBox
from orchestrator.execution.forking import Helper
from orchestrator.execution.inputs import Inputs
from orchestrator.results.coverage import Rectangle, gaps, rectangles
from orchestrator.results.tables import harvest_tables

BRIEF_SECONDS, WARM_REPEATS = 0.005, 41
REPEAT_SECONDS, MOST_REPEATS = 0.2, 8


class Shard(NamedTuple):
    engine: str
    target: str  # the engine's class
    designs: Sequence[Design]
    replications: range
    seconds: float
    repeat_below: float = 0.0  # A replication quicker than this is repeated, to see that it comes out the same.
    may_spread: bool = False
    checkpoint: list[bytes] | None = None
    continues: bool = False  # whether the worker goes on with the job that it parked


class Parked(NamedTuple):
    point: int
    state: Next
    progress: float


@dataclass
class Outcome:
    covered: int = 0
    done: list[Rectangle] = field(default_factory=list)
    tables: dict[str, pa.Table] = field(default_factory=dict)
    first_names: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    work: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0  # on the clock, compiling excluded
    compile_s: float = 0.0
    parked: Parked | None = None
    unrepeatable: list[str] | None = None  # the outputs that differed, if a repeat was made
    prints: str = ""
    inputs: dict[str, str | None] = field(default_factory=dict)


class TeamFailure(Exception):
    """Carries a Failure out of a team's member, or None if compiled code diverged."""


def _processor_seconds(action: Callable[[], Any]) -> tuple[Any, float]:
    """An action's result and its time, with that of forked children and without compiling."""
    children, start = sum(os.times()[2:4]), time.process_time() - compiling.processor_s
    result = action()
    seconds = time.process_time() - compiling.processor_s - start
    return result, seconds + (sum(os.times()[2:4]) - children)


def finished_cells(designs: Sequence[Design], replications: range, harvest: Harvest) -> list[Rectangle]:
    whole, rest = divmod(harvest.covered, len(replications))
    failed = defaultdict(list)
    for failure in harvest.failures:
        failed[failure.point].append((failure.replication, failure.replication + 1))
    done = rectangles([design.point for design in designs[:whole] if design.point not in failed], replications)
    for place, design in enumerate(designs[: whole + bool(rest)]):
        if design.point in failed or place == whole:
            covered = replications if place < whole else replications[:rest]
            done += [each for gap in gaps(covered, failed[design.point]) for each in rectangles([design.point], gap)]
    return done


def outcome_of(engine: str, designs: Sequence[Design], replications: range, harvest: Harvest) -> Outcome:
    work = {**harvest.counts, "interpreted": not harvest.compiled}
    done, tables = finished_cells(designs, replications, harvest), harvest_tables(engine, harvest)
    return Outcome(harvest.covered, done, tables, harvest.first_names(), harvest.failures, harvest.notes, work)


class Worker:
    def __init__(
        self,
        source: ModelSource,
        model: Model,
        compile: bool,
        prints: Any,
        inputs: Inputs,
        box: BlackBox | None = None,
    ) -> None:
        self.source, self.model, self.compile = source, model, compile
        self.prints, self.inputs, self.box = prints, inputs, box
        self.start_folder = Path.cwd()
        self._engines: dict[tuple[str, bool], Engine | Helper] = {}
        self._warm: set[str] = set()
        self._parked: Any = None
        self._member: Any = None
        self._pieces: Iterator[Any] | None = None

    def engine(self, target: str, compile: bool = True) -> Any:
        if (key := (target, compile and self.compile)) not in self._engines:
            kind = load_class(target)
            if kind.forks and hasattr(os, "fork"):
                self._engines[key] = Helper(kind, self.source, self.box.timeout if self.box else None, self.inputs)
            else:
                self._engines[key] = kind(self.model, key[1])
        return self._engines[key]

    @contextmanager
    def _in_model(self) -> Iterator[None]:
        try:
            with self.prints.active(), self.inputs.watched():
                yield
        finally:
            if self.box:
                self.box.rest()

    def _timed(self, shard: Shard, action: Callable[[Harvest], None]) -> tuple[Harvest, float]:
        box = self.box
        harvest = Harvest(shard.seconds, may_spread=shard.may_spread, one_at_a_time=bool(box and box.timeout))
        if box:
            harvest.begin, box.continuing = box.begin, shard.continues
        with self._in_model(), notes.listening(harvest.note):
            return harvest, _processor_seconds(partial(action, harvest))[1] + harvest.counts.pop("helper_s", 0.0)

    def run_packed(self, shard: Shard, designs: list[tuple[Any, ...]]) -> Outcome:
        """Plain tuples pickle several times faster than named ones."""
        return self.run(shard._replace(designs=list(map(Design._make, designs))))

    def run(self, shard: Shard) -> Outcome:
        started, compiled_before = time.perf_counter(), compiling.wall_s
        engine: Engine = self.engine(shard.target)
        job, self._parked = self._parked if shard.continues else None, None

        def action(harvest: Harvest) -> None:
            if (job or shard.checkpoint) and isinstance(engine, ExactEngine):
                engine.proceed(shard.designs[0], harvest, job, [pickle.loads(each) for each in shard.checkpoint or ()])
            else:
                engine.run(shard.designs, shard.replications, harvest)

        harvest, compute_s = self._timed(shard, action)
        compile_s = compiling.wall_s - compiled_before
        seconds = time.perf_counter() - started - compile_s
        is_whole = harvest.covered == len(shard.designs) * len(shard.replications) and not (job or harvest.failures)
        if shard.target not in self._warm and harvest.compiled and is_whole and compute_s < BRIEF_SECONDS:
            # First calls of freshly loaded code cost far more than a brief computation, so that is timed again.
            repeats = [
                self._timed(shard, action) for _ in range(min(WARM_REPEATS, 1 + int(0.05 / (compute_s + 1e-6)) | 1))
            ]
            harvest, compute_s = sorted(repeats, key=lambda pair: pair[1])[len(repeats) // 2]
        self._warm.add(shard.target)
        outcome = outcome_of(shard.engine, shard.designs, shard.replications, harvest)
        outcome.seconds, outcome.compile_s, outcome.work["compute_s"] = seconds, compile_s, compute_s
        if harvest.parked:
            design, self._parked, state = harvest.parked
            outcome.parked = Parked(design.point, state, self._parked.progress)
        outcome.prints = self.prints.take()
        if outcome.done and not harvest.compiled and seconds / harvest.covered < shard.repeat_below:
            outcome.unrepeatable = self._repeat(shard, outcome)
            self.prints.take()
        outcome.inputs = self.inputs.news(self.start_folder, self.source.folders, list(self.source.texts))
        return outcome

    def _repeat(self, shard: Shard, outcome: Outcome) -> list[str]:
        point, _, replication, _ = outcome.done[0]
        design = next(design for design in shard.designs if design.point == point)
        first, deadline = _contents(outcome.tables, point, replication), time.perf_counter() + REPEAT_SECONDS
        once = partial(self.engine(shard.target).run, [design], range(replication, replication + 1))
        for _ in range(MOST_REPEATS):
            harvest, _ = self._timed(shard, once)
            again = _contents(harvest_tables(shard.engine, harvest), point, replication)
            differing = [name for name in {**first, **again} if first.get(name) != again.get(name)]
            if differing or time.perf_counter() > deadline:
                break
        return differing

    def next_piece(self) -> bytes | None:
        """The parked job's snapshot, a piece at a time, and then None."""
        self._pieces = self._pieces or self._parked.snapshot()
        piece = next(self._pieces, None)
        if piece is None:
            self._pieces = None
        return None if piece is None else self.source.dumps(piece)

    def close(self) -> None:
        for engine in self._engines.values():
            if isinstance(engine, Helper):
                engine.close()

    def drop_job(self) -> None:
        self._parked = self._pieces = self._member = None
        gc.collect()  # A job's frontier may fill the memory.

    def timed_sample(self, target: str, design: Design, compile: bool) -> float:
        with self._in_model(), notes.listening(lambda text: None):
            seconds = self.engine(target, compile).timed_sample(design)
        self.prints.take()
        return seconds

    def join(self, target: str, design: Design) -> None:
        """Becomes a member of a team."""
        self._member, self._point, self._member_s = self.engine(target).member(design), design.point, 0.0

    def member_call(self, method: str, *arguments: Any) -> Any:
        try:
            result, seconds = _processor_seconds(partial(getattr(self._member, method), *arguments))
        except (Exception, SystemExit) as error:
            failure = None if isinstance(error, Diverged) else describe_failure(self._point, 0, error)
            raise TeamFailure(failure) from None
        self._member_s += seconds
        return result

    def member_seconds(self) -> float:
        seconds, self._member_s = self._member_s, 0.0
        return seconds


def _contents(tables: dict[str, pa.Table], point: int, replication: int) -> dict[str, Any]:
    """One replication's outputs by name, without NaN, which would differ from itself."""
    import pyarrow.compute as pc

    found: dict[str, Any] = defaultdict(list)
    for kind, table in tables.items():
        rows = table.filter(pc.and_(pc.equal(table["point"], point), pc.equal(table["replication"], replication)))
        for row in rows[:10_000].drop_columns(["point", "engine", "replication"]).to_pylist():
            row = {key: value for key, value in row.items() if value is not None and value == value}
            if kind == "replications":
                found |= {key.removeprefix("outputs."): value for key, value in row.items()}
            else:
                found[f"{row.get('output', kind.removeprefix('table:'))}[]"].append(row)
    return dict(found)
