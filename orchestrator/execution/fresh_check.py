"""Compares replications from workers that have run others with what a fresh process gives, and finds the cause.

| What differs from a worker's result | Cause |
|---|---|
| nothing | none |
| fresh processes, also from one another | randomness that we did not seed |
| fresh processes, among themselves only by their hash seed | the order of a set |
| fresh processes with stock SimPy, but not one with the native kernel | the kernel |
| fresh processes, which agree | state left by earlier replications |

The kernel must give stock SimPy's very bits, in every output that stock SimPy itself repeats to the bit.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

from engines.interface import Design, Engine
from orchestrator.common.hash_seed import is_hash_seed_fixed
from orchestrator.execution.fixed_seeds import Seeding
from orchestrator.execution.fork_server import ForkServer, Launch, Reply, Request, ServerLost
from orchestrator.execution.same_bits import outputs_with_other_bits
from orchestrator.loading.model_source import ModelSource
from orchestrator.store.parts import collected_tables
from orchestrator.store.rows import FAILURE, Rows, differing_outputs, output_names, rows_of

REPEAT_SECONDS, MAX_REPEATS = 0.3, 12  # for telling a leak from a rare random outcome
OTHER_REPLICATIONS = 3  # that are searched for an output that varies
OTHER_HASH_SEEDS = ("1", "2", "3", "4")
MIN_TIMEOUT_SECONDS, TIMEOUT_FACTOR = 120.0, 100
TRACED_SECONDS = 1.0  # Finding a fixed seed takes two more replications, too much to add to a costlier kernel's check.


class Sample(NamedTuple):
    """A replication as a worker gave it."""

    design: Design
    replication: int
    rows: Rows
    is_old: bool = False  # whether an earlier run stored it, perhaps with other versions of libraries
    on_kernel: bool = False  # whether the SimPy kernel ran it
    seconds: float = 0.0  # if so, the mean processor time of its shard's replications


class Variables(NamedTuple):
    """What has become of the variables of the model that a worker runs."""

    changed: list[str]
    has_drawn: bool  # whether one of its generators was drawn from as it was imported


class FixedSeed(NamedTuple):
    """A seed that is the same in every replication."""

    seeding: Seeding
    affected: list[str]  # the outputs that depend on it
    constant: list[str]  # those of them that came out the same in two replications


@dataclass
class Findings:
    """What repeating some replications in a fresh process showed.

    Outputs that differ are sorted by cause: state `leaked` from earlier replications, randomness that makes them
    `unrepeatable`, or Python's hash seed.
    """

    compared: int = 0
    spent_s: float = 0.0  # the processor time of the fresh processes that were compared
    leaked: list[str] = field(default_factory=list)  # outputs, as are the next two
    unrepeatable: list[str] = field(default_factory=list)
    hash_dependent: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)  # the model's variables that no longer hold what they did
    fixed_seed: FixedSeed | None = None
    drew_on_import: bool = False
    kernel_fault: str | None = None  # how the SimPy kernel differs from stock SimPy; it follows "since"
    has_evidence: bool = False  # whether, beside unrepeatable outputs, a repeatable one varies with the replication


class FreshCheck:
    """A worker's side of the check. `variables` looks at the model that the worker ran for a sample."""

    def __init__(self, launch: Launch, source: ModelSource, variables: Callable[[Sample], Variables]) -> None:
        self.launch, self.source, self._variables = launch, source, variables
        self.server = ForkServer(launch, source, from_template=True)
        self._unrepeatable: dict[str, None] = {}
        self._inexact: set[str] = set()  # outputs that fresh processes do not repeat to the bit
        self._varying: set[str] = set()  # outputs that differ from one replication of a point to another
        self._has_traced = False

    def run(self, engine: type[Engine], samples: Sequence[Sample], cost: float, seconds: float = math.inf) -> Findings:
        """Compares the samples until one is tainted. `cost` is the time of one replication.

        It also stops after `seconds` of processor time, so that a busy machine checks as much as an idle one.
        """
        self._engine, self._timeout = engine, MIN_TIMEOUT_SECONDS + TIMEOUT_FACTOR * cost
        findings = Findings()
        for sample in samples:
            self._compare(sample, findings)
            findings.compared += 1
            is_late = findings.spent_s > seconds and not sample.is_old
            if findings.leaked or findings.hash_dependent or findings.kernel_fault or is_late:
                break
        findings.unrepeatable = list(self._unrepeatable)
        findings.has_evidence = self._has_evidence()
        return findings

    def _compare(self, sample: Sample, findings: Findings) -> None:
        """Repeats one sample, and adds what that shows to the findings."""
        is_traced = not self._has_traced and "failures" not in sample.rows and sample.seconds < TRACED_SECONDS
        rows, reply = self._fresh(self.server, sample, frozenset() if is_traced else None)
        if "failures" in rows and is_traced:  # The tracing itself may have upset the model.
            rows, reply = self._fresh(self.server, sample)
        fails_only_here = "failures" in rows and "failures" not in sample.rows
        if fails_only_here and not self._variables(sample).changed:
            if sample.on_kernel and (fault := self._kernel_fault(sample, rows)):
                findings.kernel_fault = fault
                return
            # No state explains that, so the fresh process lacks something that the worker was given.
            raise ServerLost(_failure_message(rows))
        self._has_traced |= is_traced
        findings.spent_s += reply.collector.counts.get("helper_s", 0.0)
        if set(differing_outputs(sample.rows, rows)) - self._unrepeatable.keys():
            self._diagnose(sample, rows, findings)
        if sample.on_kernel and not findings.kernel_fault:
            if set(outputs_with_other_bits(sample.rows, rows)) - self._inexact:
                findings.kernel_fault = self._kernel_fault(sample, rows)
            if self._unrepeatable and not self._has_evidence():
                self._find_varying(sample, rows)
        if reply.seedings and sample.design.replications > 1:
            findings.fixed_seed = self._find_fixed_seed(sample, rows, reply.seedings)

    def _fresh(
        self, server: ForkServer, sample: Sample, altered: frozenset[Seeding] | None = None, on_kernel: bool = False
    ) -> tuple[Rows, Reply]:
        """Runs a sample's replication in a fresh process. The reply has its seedings if `altered` is given."""
        design, number = sample.design, sample.replication
        request = Request(
            self._engine, [design], range(number, number + 1), self._timeout, altered_seeds=altered, on_kernel=on_kernel
        )
        reply = server.run(request)
        return rows_of(collected_tables("", reply.collector).items(), design.point, number), reply

    def _diagnose(self, sample: Sample, fresh: Rows, findings: Findings) -> None:
        """Finds out why a fresh process gave other rows than the sample's, and adds that to the findings."""
        differing = differing_outputs(sample.rows, fresh)
        changed, findings.drew_on_import = self._variables(sample)
        if sample.is_old and not changed and not sample.on_kernel:
            return
        self._repeat(sample, fresh, lambda: self._unrepeatable.keys() >= set(differing))
        steady = [name for name in differing if name not in self._unrepeatable]
        if steady and sample.on_kernel:
            findings.kernel_fault = self._kernel_fault(sample, fresh)
        if findings.kernel_fault or (sample.is_old and not changed):
            return
        if steady and not changed and not is_hash_seed_fixed():
            findings.hash_dependent = self._hash_dependent(sample, fresh, steady)
        if not findings.hash_dependent:
            # Where noise hides whether changed variables matter, they are taken to.
            findings.leaked, findings.changed = differing if changed else steady, changed

    def _repeat(self, sample: Sample, fresh: Rows, is_explained: Callable[[], bool]) -> None:
        """Repeats a fresh process's replication for a short while, and notes the outputs that change."""
        # A second import shows randomness that is drawn as the model loads, which all of one server's forks share.
        with closing(ForkServer(self.launch, self.source)) as server:
            server.await_start()
            deadline = time.perf_counter() + REPEAT_SECONDS
            for _ in range(MAX_REPEATS):
                self._note_changes(fresh, self._fresh(server, sample)[0])
                if is_explained() or time.perf_counter() > deadline:
                    break

    def _note_changes(self, first: Rows, second: Rows) -> None:
        """Notes the outputs on which two fresh processes with stock SimPy disagree."""
        self._unrepeatable |= dict.fromkeys(differing_outputs(first, second))
        self._inexact.update(outputs_with_other_bits(first, second))

    def _has_evidence(self) -> bool:
        """Whether agreeing on the repeatable outputs says anything of the kernel. Constants would agree anyway."""
        return FAILURE not in self._unrepeatable and bool(self._varying - self._unrepeatable.keys())

    def _find_varying(self, sample: Sample, rows: Rows) -> None:
        """Looks for a repeatable output that has another value in another replication of the sample's point."""
        numbers = [number for number in range(OTHER_REPLICATIONS + 1) if number != sample.replication]
        deadline = time.perf_counter() + REPEAT_SECONDS
        for number in numbers[:OTHER_REPLICATIONS]:
            if not set(output_names(rows)) - self._unrepeatable.keys():
                return
            other = sample._replace(replication=number)
            other_rows, _ = self._fresh(self.server, other)
            if varying := set(differing_outputs(rows, other_rows)) - {FAILURE, *self._unrepeatable}:
                self._varying |= varying
                # An unseeded output with few values may have agreed by chance so far.
                self._note_changes(other_rows, self._fresh(self.server, other)[0])
            if self._has_evidence() or time.perf_counter() > deadline:
                return

    def _kernel_fault(self, sample: Sample, stock: Rows) -> str | None:
        """How a fresh process with the kernel differs from one with stock SimPy. Neither has any history."""
        native, reply = self._fresh(self.server, sample, on_kernel=True)
        if reply.collector.difference:
            return reply.collector.difference.text
        names = [name for name in outputs_with_other_bits(stock, native) if name not in self._unrepeatable]
        beyond_rounding = set(differing_outputs(stock, native))
        if names and beyond_rounding.isdisjoint(names):  # Stock SimPy may not repeat the last bits either.
            if not self._inexact.issuperset(names):
                self._repeat(sample, stock, lambda: self._inexact.issuperset(names))
            names = [name for name in names if name not in self._inexact]
        place = f"point {sample.design.point}, replication {sample.replication}"
        if not names:
            return None
        if "failures" in native:
            return f"{place} failed on the kernel alone ({_failure_message(native)})"
        if "failures" in stock:
            return f"{place} fails on stock SimPy ({_failure_message(stock)}), but not on the kernel"
        return f"the two gave different values of {', '.join(names[:5])} at {place}"

    def _hash_dependent(self, sample: Sample, fresh: Rows, names: list[str]) -> list[str]:
        """Those of these outputs that change under another hash seed."""
        for seed in OTHER_HASH_SEEDS:
            launch = self.launch._replace(environment={**self.launch.environment, "PYTHONHASHSEED": seed})
            with closing(ForkServer(launch, self.source)) as server:
                differing = differing_outputs(fresh, self._fresh(server, sample)[0])
            if found := [name for name in names if name in differing]:
                return found
        return []

    def _find_fixed_seed(self, sample: Sample, rows: Rows, seedings: set[Seeding]) -> FixedSeed | None:
        """A seed is fixed if another replication uses it too, and matters if changing it changes an output."""
        other = sample._replace(replication=int(sample.replication == 0))
        other_rows, other_reply = self._fresh(self.server, other, frozenset())
        if not (fixed := frozenset(seedings & other_reply.seedings)):
            return None
        altered_rows, _ = self._fresh(self.server, sample, fixed)
        affected = differing_outputs(rows, altered_rows)
        affected = [name for name in affected if name in output_names(rows) and name not in self._unrepeatable]
        varying = differing_outputs(rows, other_rows)
        worst = max(fixed, key=lambda each: (each.is_global, each.is_direct, each))
        return FixedSeed(worst, affected, [name for name in affected if name not in varying]) if affected else None

    def close(self) -> None:
        self.server.close()


def _failure_message(rows: Rows) -> str:
    """The last line of a failed replication's message."""
    return rows["failures"]["message"][0].as_py().strip().rpartition("\n")[2].rstrip(".")
