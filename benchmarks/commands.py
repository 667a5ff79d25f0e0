"""Whole commands with their defaults, from the shell to their exit, against a plain loop on stock SimPy."""

import compileall
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import ROOT, TRIES, Figure, Usage, benchmark, command, require, work
from orchestrator import load

SWEEP = ("model=bank.py:bank", "params.tellers=2,3,4,5", "params.gap=0.9,1.0")
DEFAULT_REPLICATIONS = 100
LONG_SECONDS = 120
STANDARD_ERRORS = 4


class Loop(NamedTuple):
    """A run of the plain loop, with the mean and standard deviation of the wait at each point."""

    replications: int
    seconds: float
    means: np.ndarray
    sds: np.ndarray


def _prepare() -> None:
    """Writes the README's bank.py here, and our bytecode as an installer would, since the loop's libraries have it."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (source,) = re.findall(r'```python title="bank.py"\n(.*?)```', readme, re.DOTALL)
    Path("bank.py").write_text(source, encoding="utf-8")
    for package in ("orchestrator", "engines"):
        compileall.compile_dir(ROOT / package, quiet=1)


def _loop(replications: int) -> Loop:
    start = time.perf_counter()
    shown = subprocess.check_output([sys.executable, ROOT / "benchmarks/peers/bank_loop.py", str(replications)])
    seconds = time.perf_counter() - start
    means, sds = np.loadtxt(shown.splitlines()).T
    return Loop(replications, seconds, means, sds)


def _sweep(loop: Loop, *arguments: str) -> Usage:
    """Our command for the loop's work. The two draw from different streams, so they agree only statistically."""
    usage = command(*SWEEP, *arguments, watch=False)
    waits = load(usage.folder).summary.query("output == 'wait'")
    error = np.hypot(waits["sd"], loop.sds) / np.sqrt(loop.replications)
    require((waits["n"] == loop.replications).all(), "the numbers of replications")
    require((abs(waits["mean"] - loop.means) < STANDARD_ERRORS * error).all(), "the mean waits")
    require((usage.folder / "report.html").exists(), "no report was written")
    return usage


@benchmark
def bank_sweep() -> Iterator[Figure]:
    """The sides take turns. Ours runs first where no MLflow store exists yet, and then with the one that it made."""
    _prepare()
    loops, without_store, with_store = [], [], []
    for _ in range(TRIES):
        loops.append(_loop(DEFAULT_REPLICATIONS))
        shutil.rmtree("results", ignore_errors=True)
        without_store.append(_sweep(loops[-1]))
        with_store.append(_sweep(loops[-1]))
    theirs = min(loop.seconds for loop in loops)
    for name, usages in (("a warm MLflow store", with_store), ("no MLflow store yet", without_store)):
        ours = min(usages, key=lambda usage: usage.seconds)
        detail = f"{theirs:.2f} s and {ours.seconds:.2f} s, with our answer at {ours.answer_s:.2f} s"
        yield Figure(f"bank sweep, {name}: plain loop / whole command", theirs / ours.seconds, "> 1", detail)


@benchmark
def trivial_run() -> Iterator[Figure]:
    _prepare()
    Path("f.py").write_text("def f(rng):\n    return rng.random()\n", encoding="utf-8")
    usages = sorted((command("model=f.py:f", watch=False) for _ in range(5)), key=lambda usage: usage.answer_s)
    median = usages[len(usages) // 2]
    detail = f"the median of five, from {usages[0].answer_s:.2f} to {usages[-1].answer_s:.2f} s; "
    detail += f"it exits at {median.seconds:.2f} s"
    yield Figure("trivial run: seconds to the answer", median.answer_s, "< 1", detail)


@benchmark
def long_sweep() -> Iterator[Figure]:
    """Each side runs once. Two short loops tell how many replications take two minutes, start-up aside."""
    _prepare()
    short, longer = _loop(20), _loop(220)
    seconds_each = (longer.seconds - short.seconds) / (longer.replications - short.replications)
    loop = _loop(round(LONG_SECONDS / seconds_each))
    _sweep(short, f"replications={short.replications}")  # It makes the MLflow store.
    for workers in ("auto", "2"):
        ours = _sweep(loop, f"replications={loop.replications}", f"workers={workers}")
        used = work(load(ours.folder))["workers"]
        detail = f"{loop.seconds:.0f} s and {ours.seconds:.1f} s; {loop.replications:,} replications, {used} workers"
        name = f"two-minute bank sweep, workers={workers}: plain loop / whole command"
        yield Figure(name, loop.seconds / ours.seconds, ">= 8", detail)
