"""Lets a worker of a large pool finish a long shard of cheap replications before it answers.

An engine stops once its collector is full, which bounds the memory taken by Python's objects. As tables the same
results are several times smaller, so the worker can run the engine again and send them together. Each answer costs the
driver a few milliseconds whatever its size, and that decides how many workers it can serve.
"""

import time
from collections.abc import Callable
from dataclasses import replace

from orchestrator.execution.shards import Outcome, Shard
from orchestrator.store.coverage import Rectangle
from orchestrator.store.parts import concatenate

LONG_SECONDS = 2.0  # Only a large pool's shards may take longer than this.
MAX_TABLE_BYTES = 32_000_000


def run_long(run: Callable[[Shard], Outcome], shard: Shard) -> Outcome:
    """Calls `run` on the shard, and on what it leaves, while there is time and room and nothing to report."""
    deadline = time.perf_counter() + shard.seconds
    outcome = run(shard)
    while shard.seconds > LONG_SECONDS and _can_wait(outcome):
        whole, rest = divmod(outcome.n_finished, len(shard.replications))
        seconds = deadline - time.perf_counter()
        if whole == len(shard.designs) or seconds <= 0:
            break
        designs = shard.designs[whole : whole + 1] if rest else shard.designs[whole:]
        later = run(shard._replace(designs=designs, replications=shard.replications[rest:], seconds=seconds))
        outcome = _joined(outcome, later)
        if not later.n_finished:
            break
    return outcome


def _can_wait(outcome: Outcome) -> bool:
    """Whether it has only numbers, not yet too many, and nothing that the driver should act on."""
    if outcome.suspended or outcome.difference or outcome.suspects or outcome.kernel_failures or outcome.read_back:
        return False
    tables: dict = outcome.tables
    return set(tables) == {"replications"} and tables["replications"].nbytes < MAX_TABLE_BYTES


def _joined(first: Outcome, later: Outcome) -> Outcome:
    """One outcome from two, of which the first could wait."""
    from orchestrator.store.writer import combine_work  # Other workers need not wait for its imports.

    numbers = [each.tables["replications"] for each in (first, later) if "replications" in each.tables]
    work = {name: combine_work(name, first.work.get(name), amount) for name, amount in later.work.items()}
    written: dict[str, str | None] = {name: None for name, digest in first.inputs.items() if digest is None}
    return replace(
        later,
        n_finished=first.n_finished + later.n_finished,
        done=_joined_rectangles(first.done, later.done),
        tables=later.tables | {"replications": concatenate(numbers)},
        first_names=first.first_names,
        notes=list(dict.fromkeys(first.notes + later.notes)),
        work=first.work | work,
        seconds=first.seconds + later.seconds,
        compile_s=first.compile_s + later.compile_s,
        growing=later.growing or first.growing,
        prints=first.prints + later.prints,
        inputs=first.inputs | later.inputs | written,
    )


def _joined_rectangles(first: list[Rectangle], later: list[Rectangle]) -> list[Rectangle]:
    """Both lists, with one rectangle for the two where they meet if the second goes on from the first."""
    if first and later:
        (*points, low, high), (*later_points, later_low, later_high) = first[-1], later[0]
        if points == later_points and high == later_low:
            return [*first[:-1], [*points, low, later_high], *later[1:]]
    return first + later
