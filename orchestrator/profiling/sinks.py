"""Recognises the common ways in which a model wastes time, and says how to mend each.

A sink is known by what was running under the user's line, and by how that line is written. Some count only on lines
that run many times in a replication, since making one generator, or drawing one value, is no waste.
"""

import ast
import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from orchestrator.profiling import source
from orchestrator.profiling.shares import (
    DRAWS,
    OWN,
    PANDAS,
    PRINTING,
    SIMPY,
    Cost,
    Line,
    by_line,
    is_scipy_draw,
    is_scipy_freeze,
    upper_limit,
)
from orchestrator.profiling.stacks import Frame
from orchestrator.profiling.workload import LineCounts

SMALLEST_SHARE = 0.05
OFTEN = 10  # times in a replication
SAME = "The random numbers stay the same."
CHANGED = "This changes the random numbers: results will agree only statistically."
GENERATORS = ("default_rng", "RandomState", "Generator", "SeedSequence", "PCG64", "MT19937", "Philox", "Random", "seed")
READERS = re.compile(r"read(_\w+|lines)?|load(txt|_workbook)?|genfromtxt|safe_load")
LONGEST_READING_BLOCK = 5  # lines; a longer one may hold the simulation itself


class Sink(NamedTuple):
    """A kind of waste, and its remedy."""

    title: str
    matches: Callable[[Frame, Cost], bool]
    fix: str
    numbers: str = SAME
    must_repeat: bool = True
    also_saves: str = ""  # a kind of work of which the fix may save more, on other lines


class Finding(NamedTuple):
    """A sink that is present. `most_gain` is the speedup if all that the fix can touch took no time."""

    sink: Sink
    lines: list[Line]
    share: float
    further_share: float  # of `sink.also_saves`, on other lines
    most_gain: float


def _runs(cost: Cost, package: str, *functions: str) -> bool:
    """Whether the line had itself called one of these functions of a package."""
    return any(each.within(package) and each.function in functions for each in cost.called[:2])


def _writes_cell(line: Frame, cost: Cost) -> bool:
    statement = source.statement_at(line)
    if cost.kind != PANDAS or not isinstance(statement, ast.Assign | ast.AugAssign):
        return False
    target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
    return isinstance(target, ast.Subscript) and getattr(target.value, "attr", "") in ("loc", "at", "iloc", "iat")


def _reads_cell(line: Frame, cost: Cost) -> bool:
    is_indexing = _runs(cost, "pandas.core.indexing", "__getitem__") or _runs(cost, "pandas", "iterrows")
    return is_indexing or (cost.kind == PANDAS and cost.called[0].function == "__getitem__")


def _grows_with(line: Frame, *functions: str) -> bool:
    """Whether the statement is like `x = function(x, ...)`."""
    statement = source.statement_at(line)
    if not isinstance(statement, ast.Assign):
        return False
    target = ast.unparse(statement.targets[0])
    calls = [node for node in ast.walk(statement.value) if source.called_name(node) in functions]
    return any(ast.unparse(node) == target for call in calls for node in ast.walk(call) if isinstance(node, ast.expr))


def _grows_frame(line: Frame, cost: Cost) -> bool:
    return cost.kind == PANDAS and _grows_with(line, "concat", "_append")


def _grows_array(line: Frame, cost: Cost) -> bool:
    return _grows_with(line, "append", "concatenate", "vstack", "hstack") and cost.kind in ("NumPy", OWN)


def _has_size(line: Frame, function: str, position: int | None = None) -> bool:
    """Whether the line's calls of a function ask for several values, by keyword or by the argument at `position`."""
    calls = [call for call in source.calls_at(line) if source.called_name(call) == function]
    for call in calls:
        sizes = [each.value for each in call.keywords if each.arg == "size"]
        if position is not None:
            sizes += call.args[position : position + 1]
        # A variable called size is usually a wrapper's argument, which is None for one value.
        if any(ast.unparse(size) not in ("None", "1", "size") for size in sizes):
            return True
    return False


def _chooses_one(line: Frame, cost: Cost) -> bool:
    return _runs(cost, "numpy.random", "choice") and not _has_size(line, "choice", 1)


def _makes_generator(line: Frame, cost: Cost) -> bool:
    return cost.kind == DRAWS and cost.called[0].function in GENERATORS


def _freezes(line: Frame, cost: Cost) -> bool:
    return any(map(is_scipy_freeze, cost.called))


def _draws_one_from_scipy(line: Frame, cost: Cost) -> bool:
    return any(map(is_scipy_draw, cost.called)) and not _has_size(line, "rvs")


def _draws_one(line: Frame, cost: Cost) -> bool:
    if cost.kind != DRAWS or not cost.called[0].within("numpy.random"):
        return False
    name = cost.called[0].function
    if name in ("shuffle", "permutation", "choice", "spawn", *GENERATORS):
        return False
    # The size follows the distribution's parameters.
    if name in ("random", "rand", "randn", "random_sample", "standard_normal", "standard_exponential"):
        position = 0
    elif name in ("exponential", "poisson", "geometric", "weibull", "pareto", "chisquare", "standard_gamma"):
        position = 1
    else:
        position = 3 if name in ("triangular", "hypergeometric") else 2
    return not _has_size(line, name, position)


def _formats_message(line: Frame, cost: Cost) -> bool:
    statement = source.statement_at(line)
    if cost.kind != OWN or not isinstance(statement, ast.Expr):
        return False
    is_message = re.search(r"(^|_)(trace|log|debug|info)($|_)", source.called_name(statement.value))
    return bool(is_message) and any(isinstance(node, ast.JoinedStr) for node in ast.walk(statement))


def _is_reading_block(statement: ast.stmt) -> bool:
    """Whether a statement is a short `with open(...)` block that does not write."""
    if not isinstance(statement, ast.With) or (statement.end_lineno or 0) - statement.lineno > LONGEST_READING_BLOCK:
        return False
    opening = statement.items[0].context_expr
    texts = (node.value for node in ast.walk(opening) if isinstance(node, ast.Constant))
    return source.called_name(opening) == "open" and not any(re.fullmatch(r"[wax][bt+]*", str(text)) for text in texts)


def _reads_file(line: Frame, cost: Cost) -> bool:
    libraries = ("pandas", "numpy", "json", "yaml", "_pickle", "tomllib", "openpyxl", "pathlib", "_io")
    if any(each.within(*libraries) and READERS.fullmatch(each.function) for each in cost.called[:2]):
        return True
    return any(map(_is_reading_block, source.enclosing(line.file, line.line)))


def _is_fixed_wait(statement: ast.stmt, loop: ast.While) -> bool:
    """Whether a statement is `yield env.timeout(delay)`, with a delay that the loop does not change."""
    match statement:
        case ast.Expr(ast.Yield(ast.Call(args=[delay]) as call)) if source.called_name(call) == "timeout":
            stored = (node for node in ast.walk(loop) if isinstance(getattr(node, "ctx", None), ast.Store))
            is_drawn = any(isinstance(node, ast.Call) for node in ast.walk(delay))
            return not is_drawn and ast.unparse(delay) not in map(ast.unparse, stored)
    return False


def _polls(line: Frame, cost: Cost) -> bool:
    """Whether the line is in a loop that only waits a fixed time and tests something."""
    loops = (each for each in source.enclosing(line.file, line.line) if isinstance(each, ast.While))
    if (loop := next(loops, None)) is None or cost.kind not in (OWN, SIMPY):
        return False
    others = [each for each in loop.body if not _is_fixed_wait(each, loop)]
    if len(others) == len(loop.body):
        return False
    return all(isinstance(each, ast.If) for each in others) if others else not isinstance(loop.test, ast.Constant)


# A sample goes to the first sink that it matches.
SINKS = (
    Sink(
        "A DataFrame is written cell by cell",
        _writes_cell,
        'Collect rows in a list, as in rows.append({"wait": wait}), and call pd.DataFrame(rows) once at the end.',
        must_repeat=False,
        also_saves=PANDAS,
    ),
    Sink(
        "A DataFrame is copied to add each row",
        _grows_frame,
        'Collect rows in a list, as in rows.append({"wait": wait}), and call pd.DataFrame(rows) once at the end.',
        must_repeat=False,
        also_saves=PANDAS,
    ),
    Sink(
        "A DataFrame is read value by value",
        _reads_cell,
        'Convert it once, with table.to_dict("index") or column.tolist(), and look the values up in that.',
        also_saves=PANDAS,
    ),
    Sink(
        "An array is copied to add each value",
        _grows_array,
        "Append to a list, and call np.array(values) once at the end.",
        must_repeat=False,
    ),
    Sink(
        "A random generator is made or seeded again and again",
        _makes_generator,
        "Give the model an `rng` argument and draw from that, or make each generator once for a replication.",
        CHANGED,
        also_saves=DRAWS,
    ),
    Sink(
        "A SciPy distribution is built again and again",
        _freezes,
        "Build it once, outside the loop, and keep it.",
    ),
    Sink(
        "SciPy draws one value at a time",
        _draws_one_from_scipy,
        "Use the generator's own method, such as rng.gamma(shape, scale), or draw many at once with "
        "values = iter(distribution.rvs(size=1000, random_state=rng)) and take next(values).",
        "This can change the random numbers: results may agree only statistically.",
    ),
    Sink(
        "NumPy's choice picks one value at a time",
        _chooses_one,
        "Use options[rng.integers(len(options))]. With weights, compute edges = np.cumsum(p).tolist() once, and use "
        "options[bisect.bisect(edges, rng.random() * edges[-1])].",
        "The random numbers stay the same, if `rng` is the Generator that made the choice.",
    ),
    Sink(
        "NumPy draws one value at a time",
        _draws_one,
        "Draw in blocks, as in values = iter(rng.exponential(mean, 1000).tolist()). Take next(values), and draw "
        "another block when that one runs out.",
        "This changes the random numbers, unless each distribution has a generator of its own.",
    ),
    Sink(
        "The model prints or logs",
        lambda line, cost: cost.kind == PRINTING,
        "Put these lines under `if verbose:`, and leave that off in experiments.",
        must_repeat=False,
    ),
    Sink(
        "Messages are formatted, whether or not they are shown",
        _formats_message,
        "Put the whole call under `if verbose:`, since an f-string is built before the function can decline it.",
    ),
    Sink(
        "A file is read in every replication",
        _reads_file,
        "Read it once, at the top level of the model's file. Copy the data only if a replication changes it.",
        must_repeat=False,
    ),
    Sink(
        "Objects are deep-copied",
        lambda line, cost: _runs(cost, "copy", "deepcopy"),
        "Copy only what changes, with list(values), dict(values) or dataclasses.replace, or build a new object.",
        must_repeat=False,
    ),
    Sink(
        "A process polls with a fixed timeout",
        _polls,
        "Wait for an event instead: yield an env.event() that the other process succeeds, or a Store's get().",
        "Things then happen at once, and not at the next poll. That changes the results, and can reorder the draws.",
        also_saves=SIMPY,
    ),
)


def _runs_often(line: Frame, counts: LineCounts) -> bool:
    """A line that counting did not reach, or reached only a few times before it was cut off, may well run often."""
    return not counts.is_whole or counts.counts.get((line.file, line.line), OFTEN) >= OFTEN


def _sink_of(cost: Cost, counts: LineCounts) -> Sink | None:
    if (line := cost.line) is None:
        return None
    is_often = _runs_often(line, counts)
    return next((sink for sink in SINKS if (is_often or not sink.must_repeat) and sink.matches(line, cost)), None)


def _finding(sink: Sink, matched: Sequence[Cost], costs: Sequence[Cost], sample_count: float) -> Finding:
    """The gain is Amdahl's 1 / (1 - share), for all that the fix could remove, at the top of its sampling error.

    Rewriting a line may remove whatever else it does or calls, apart from the SimPy calls that the model still needs.
    """
    lines, own = {cost.line for cost in matched}, set(matched)
    removable = further = 0.0
    for cost in costs:
        is_under = cost.line in lines or not lines.isdisjoint(cost.callers)
        if cost in own or (is_under and cost.kind != SIMPY):
            removable += cost.share
        elif cost.kind == sink.also_saves:
            further += cost.share
    left = 1 - upper_limit(removable + further, sample_count)
    most_gain = 1 / left if left > 1e-9 else math.inf
    return Finding(sink, by_line(matched), sum(cost.share for cost in matched), further, most_gain)


def find_sinks(costs: Sequence[Cost], counts: LineCounts, sample_count: float) -> list[Finding]:
    """The sinks that take enough time to matter, the largest first."""
    grouped: defaultdict[Sink, list[Cost]] = defaultdict(list)
    for cost in costs:
        if sink := _sink_of(cost, counts):
            grouped[sink].append(cost)
    findings = [_finding(sink, matched, costs, sample_count) for sink, matched in grouped.items()]
    return sorted((each for each in findings if each.share >= SMALLEST_SHARE), key=lambda each: -each.share)
