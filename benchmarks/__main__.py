"""Runs the named benchmarks, or all, and prints their figures."""

import subprocess
import sys
import tempfile
from contextlib import chdir

from benchmarks import events, hierarchies, orchestration, planning, trees  # noqa: F401
from benchmarks.measure import BENCHMARKS
from orchestrator.printing import print_table


def measure(name: str) -> None:
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        rows = [(each.name, f"{each.value:,.4g}", each.target, each.detail) for each in BENCHMARKS[name]()]
    print_table([name, "value", "target", "from"], rows, left=(0, 2, 3))


def main(names: list[str]) -> None:
    if set(names) - set(BENCHMARKS):
        raise SystemExit(f"The benchmarks are: {' '.join(BENCHMARKS)}")
    if len(names) == 1:
        return measure(names[0])
    # Each gets its own process, so that none inherits another's memory or Numba's state.
    failed = [name for name in names or BENCHMARKS if subprocess.call([sys.executable, "-m", "benchmarks", name])]
    if failed:
        raise SystemExit(f"These failed: {' '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
