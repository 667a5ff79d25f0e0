"""Unchanged SimPy models through the product on one core: stock SimPy (`compile=false`) against the native kernel."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measure import ROOT, TRIES, Figure, benchmark, require, warm, work
from orchestrator import Results


def _is_same(first: Results, second: Results, series: list[str], tables: list[str]) -> bool:
    """Whether two runs stored the same bits."""
    pairs = [(first.replications, second.replications)]
    pairs += [(first.series(name), second.series(name)) for name in series]
    pairs += [(first.table(name), second.table(name)) for name in tables]
    return all(one.equals(other) for one, other in pairs)


def _compare(name: str, target: str, model: str, series: list[str], tables: list[str], **config: Any) -> Figure:
    """The ratio of `compute_s`. The two sides take turns, and the best try of each counts."""
    tries = [[warm(model, 1, compile=compile, **config) for compile in (False, True)] for _ in range(TRIES)]
    stock, native = (min(side, key=lambda results: work(results)["compute_s"]) for side in zip(*tries, strict=True))
    require(work(native)["compiled"] and not work(stock)["compiled"], f"the {name} did not run both ways")
    require(_is_same(stock, native, series, tables), f"the {name} on the kernel")
    theirs, ours = (work(results)["compute_s"] / len(results.replications) for results in (stock, native))
    detail = f"{theirs * 1e3:.2f} ms and {ours * 1e3:.2f} ms a replication; it reported {work(native)['speedup']:.1f}"
    return Figure(f"{name}: stock SimPy / kernel", theirs / ours, target, detail)


@benchmark
def simpy_models() -> Iterator[Figure]:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (source,) = re.findall(r'```python title="bank.py"\n(.*?)```', readme, re.DOTALL)
    Path("bank.py").write_text(source, encoding="utf-8")
    grid = {"tellers": [2, 3, 4, 5], "gap": [0.9, 1.0]}
    yield _compare("README's bank", ">= 6", "bank.py:bank", [], [], grid=grid, replications=100)
    clinic = f"{ROOT / 'examples' / 'clinic.py'}:clinic"
    config: dict[str, Any] = {"grid": {"doctors": [2, 3, 4]}, "replications": 100}
    yield _compare("clinic", ">= 3", clinic, ["queue_by_hour"], ["patients"], **config)
