"""`orchestrate profile`: takes a profile, and prints it."""

import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from orchestrator.common.console import print_table
from orchestrator.common.progress import Progress, printable
from orchestrator.common.signals import interruptible
from orchestrator.config.request import Request
from orchestrator.errors import RunStopped
from orchestrator.profiling import shares, source
from orchestrator.profiling.plan import Plan
from orchestrator.profiling.session import Profile, take_profile
from orchestrator.profiling.shares import Cost, Line
from orchestrator.profiling.sinks import SMALLEST_SHARE, Finding, find_sinks
from orchestrator.profiling.workload import Budget

MOST_LINES, MOST_SINK_LINES, LONGEST_SOURCE = 10, 4, 80
SMALLEST_SHOWN = 0.01
SMALLEST_USE = 0.2  # of a processor
LARGEST_GAIN = 50  # Beyond this, too few samples are left to say.


def _duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{float(f'{seconds * scale:.2g}'):g} {unit}"


def _place(line: Line) -> str:
    path = Path(line.frame.file)
    return f"{path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path.name}:{line.frame.line}"


def _source(line: Line) -> str:
    text = source.text_at(line.frame)
    return text if len(text) <= LONGEST_SOURCE else f"{text[: LONGEST_SOURCE - 3]}..."


def _how_it_runs(plan: Plan) -> Iterator[str]:
    if plan.engines != ["replicate"]:
        yield f"This is engine=replicate. The run uses {', '.join(plan.engines)}, whose own work is not shown."
    if plan.simpy:
        yield plan.simpy
    yield from plan.notes
    if plan.kind == "function":
        return
    if plan.is_compiled:
        yield "It compiles. Machine code has no lines to show; compile=false profiles the same model as Python."
    elif not plan.may_compile:
        yield "It runs interpreted, because of compile=false."


def _heading(profile: Profile) -> Iterator[str]:
    plan, tally = profile.plan, profile.tally
    if profile.replication_s is not None:
        each = _duration(profile.replication_s)
        replications = "1 replication" if tally.count == 1 else f"{tally.count:,} replications"
        yield f"{plan.model}: about {each} of processor time a replication; {replications} sampled."
    else:
        yield (
            f"{plan.model}: no replication ended within {profile.seconds:.0f} s, so this shows only how one starts. "
            "To see a whole one, shorten it through its parameters."
        )
    if plan.point_count > 1:
        points = list(tally.by_point) or [0]
        named = ", ".join(f"{point} ({plan.points[point]})" if plan.points[point] else str(point) for point in points)
        yield f"Profiled {len(points)} of {plan.point_count:,} points: {named}."
    yield from _how_it_runs(plan)
    if profile.has_printed:
        yield "What the model printed went to a temporary file, as it goes to a log in a run."


def _print_shares(costs: Sequence[Cost], plan: Plan) -> None:
    kinds = shares.by_kind(costs)
    always = shares.MAIN_KINDS if plan.kind == "function" else ()
    shown = {kind: share for kind, share in kinds.items() if share >= SMALLEST_SHOWN or kind in always}
    shown |= {kind: 0.0 for kind in always if kind not in shown}
    if (rest := 1 - sum(shown.values())) >= SMALLEST_SHOWN / 2:
        shown["the rest"] = rest
    print_table(("time in", "share"), [(kind, f"{share:.0%}") for kind, share in shown.items()])


def _print_lines(costs: Sequence[Cost]) -> None:
    lines = [line for line in shares.by_line(costs)[:MOST_LINES] if line.share >= SMALLEST_SHOWN]
    if lines:
        rows = [(f"{line.share:.0%}", _place(line), line.kind, _source(line)) for line in lines]
        print_table(("share", "line", "mostly", "source"), rows, left=(1, 2, 3))


def _gain(finding: Finding) -> str:
    further = ""
    if finding.further_share >= SMALLEST_SHOWN:
        further = f", if it also saves the {finding.further_share:.0%} that {finding.sink.also_saves} takes elsewhere"
    if finding.most_gain > LARGEST_GAIN:
        return f"possibly over {LARGEST_GAIN} times as fast{further}"
    return f"at most {math.ceil(10 * finding.most_gain) / 10:g} times as fast{further}"


def _advice(finding: Finding) -> Iterator[str]:
    yield f"{finding.sink.title}: {finding.share:.0%} of the time."
    for line in finding.lines[:MOST_SINK_LINES]:
        yield f"  {_place(line)}  {_source(line)}"
    if further := finding.lines[MOST_SINK_LINES:]:
        yield f"  and {', '.join(map(_place, further))}"
    yield f"  Fix:  {finding.sink.fix}"
    yield f"  Gain: {_gain(finding)}. {finding.sink.numbers}"
    yield ""


def _conclusion(profile: Profile, costs: Sequence[Cost]) -> Iterator[str]:
    count = profile.sample_count
    findings = find_sinks(costs, profile.line_counts, count)
    for finding in findings:
        yield from _advice(finding)
    if shares.by_kind(costs).get(shares.OURS, 0) > 0.5 and profile.plan.kind == "function":
        yield "Most of the time goes to seeding each replication and reading its outputs, and not to the model."
    elif not findings and not profile.plan.is_compiled:
        yield f"None of the common sinks takes {SMALLEST_SHARE:.0%} of the time."
    error = math.ceil(100 / math.sqrt(count))  # two standard errors, at a share of one half
    yield f"From {count:,.0f} samples, with a sampling error of up to {error} points in a share."
    if profile.tally.count > 1 and profile.tally.processor_s < SMALLEST_USE * profile.seconds:
        yield "The model seldom had a processor. Unless it was waiting for something, repeat this on a quieter machine."


def profile(request: Request, reporter: Progress) -> int:
    """Prints where the time of the request's replications goes. Returns 1 if one of them failed."""
    with interruptible():
        taken = take_profile(request, reporter.note, Budget())
    tally = taken.tally
    if failure := tally.first_failure:
        shown = failure.traceback if failure.kind == "exception" else failure.message
        print(printable(shown).rstrip(), file=sys.stderr)
        which = f"Above is replication {failure.replication} of point {failure.point}."
        if tally.failed == tally.count:
            raise RunStopped(f"Every replication that was tried failed, so there is no profile. {which}")
        reporter.warn(
            f"{tally.failed / tally.count:.1%} of the replications failed, and their time is included. {which}"
        )
    if taken.why_without_py_spy:
        reporter.warn(
            f"py-spy could not sample the model ({taken.why_without_py_spy}). Without it, the time of a line that "
            "calls nothing is charged to the next call."
        )
    print(printable("\n".join(_heading(taken))), end="\n\n")
    if taken.samples:
        costs = shares.costs_of(taken.samples)
        _print_shares(costs, taken.plan)
        _print_lines(costs)
        print(printable("\n".join(_conclusion(taken, costs))))
    else:
        print("No sample was taken within a replication, so there are no shares to show.")
    return int(bool(tally.failed))
