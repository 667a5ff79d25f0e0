"""Runs one verification, or all the bundled ones."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from orchestrator import commands
from orchestrator.config.packaged import descriptions
from orchestrator.config.request import Request
from orchestrator.errors import ExperimentError
from orchestrator.printing import print_table
from orchestrator.reporter import Reporter


def _request(name: str, overrides: Sequence[str]) -> Request:
    is_file = name.lower().endswith((".yaml", ".yml"))
    request = Request(Path(name), overrides) if is_file else Request(None, [f"verify={name}", *overrides])
    if request.tree(next(request.group_choices()))["reference"] is None:
        raise ExperimentError(
            f"{name} names no reference to compare with. Add reference: FILE.py:NAME, a table or merge."
        )
    return request


def verify(arguments: Sequence[str], show: Callable[..., None], close: Callable[[Any], int]) -> int:
    """For a single run, `show` prints its results, and `close` prints its end and gives its exit status."""
    names, overrides = [each for each in arguments if "=" not in each], [each for each in arguments if "=" in each]
    requests = {name: _request(name, overrides) for name in names or descriptions("verify")}
    from orchestrator.verification.claims import HEADERS, claim_rows

    rows: list[list[str]] = []
    status, reporter = 0, Reporter(on_results=show) if len(requests) == 1 else Reporter()
    for name, request in requests.items():
        with tempfile.TemporaryDirectory() as scratch:
            if len(requests) > 1:  # A survey of them all leaves nothing behind, unless asked to.
                reporter.note(f"Verifying {name} ...")
                request = _request(name, ["tracking=false", "report=false", f"output={scratch}", *overrides])
            finished = commands.run(request, reporter)
            compared = finished.residuals()
            assert compared is not None
            rows += claim_rows(finished.folder, compared)
            status |= close(finished) if len(requests) == 1 else not all(compared["passed"].to_pylist())
    if rows:
        print_table(HEADERS, sorted(rows, key=lambda row: row[0]), left=(0, 1, 4))
    return status
