"""How long a small `run()` keeps a notebook's user waiting, in a real Jupyter kernel."""

import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.measure import ROOT, TRIES, Figure, benchmark, require

SMALL_RUN = "results = run(bank)"
PLAIN_LOOP = "import numpy as np; waits = [bank(np.random.default_rng(seed))['wait'] for seed in range(100)]"
PAUSE_SECONDS = 3.0  # for the user to read one answer and type the next cell


@contextmanager
def jupyter_kernel() -> Iterator[tuple[Any, Any]]:
    """The manager and a client of a new kernel, which runs this Python in the current folder and opens no port."""
    from jupyter_client import KernelManager

    with tempfile.TemporaryDirectory() as sockets:
        manager = KernelManager(transport="ipc", ip=f"{sockets}/kernel", connection_file=f"{sockets}/kernel.json")
        manager.kernel_spec.argv = [
            *(sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"),
            *("--ipython-dir", sockets),  # The user's own profile and history stay out of it.
        ]
        manager.start_kernel(cwd=str(Path.cwd()))
        client = manager.client()
        try:
            client.start_channels()
            client.wait_for_ready(timeout=60)
            yield manager, client
        finally:
            client.stop_channels()
            manager.shutdown_kernel()


def readme_bank() -> str:
    """The source of the README's model."""
    return re.findall(r'```python title="bank.py"\n(.*?)```', (ROOT / "README.md").read_text(), re.DOTALL)[0]


def _cell_seconds(client: Any, code: str) -> float:
    start = time.perf_counter()
    reply = client.execute_interactive(code, timeout=120, output_hook=lambda message: None)["content"]
    seconds = time.perf_counter() - start
    require(reply["status"] == "ok", f"`{code}` raised {reply.get('ename')}: {reply.get('evalue')}")
    return seconds


def _session() -> tuple[float, float, float, float]:
    """Seconds for the first run with its import, a second at once, a third after a pause, and the plain loop."""
    with jupyter_kernel() as (_, client):
        _cell_seconds(client, readme_bank())
        first = _cell_seconds(client, f"from orchestrator import run; {SMALL_RUN}; earlier = results")
        second = _cell_seconds(client, SMALL_RUN)
        time.sleep(PAUSE_SECONDS)
        later = _cell_seconds(client, SMALL_RUN)
        _cell_seconds(client, "assert results.folder != earlier.folder and results.summary.equals(earlier.summary)")
        return first, second, later, _cell_seconds(client, PLAIN_LOOP)


@benchmark
def notebook() -> Iterator[Figure]:
    first, second, later, loop = map(min, zip(*(_session() for _ in range(TRIES)), strict=True))
    detail = f"100 replications, with the report and MLflow; a plain loop takes {loop:.2f} s"
    yield Figure("bank in a notebook: seconds for the first run()", first, "", "imports included")
    yield Figure("bank in a notebook: seconds for the second run()", second, "<= 1.5", detail)
    yield Figure("bank in a notebook: seconds for a later run()", later, "<= 1.5", f"after {PAUSE_SECONDS:g} s idle")
