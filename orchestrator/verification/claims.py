"""Shows verdicts, and the claims of the papers beside what was measured."""

import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from orchestrator.results.folder import Folder
from orchestrator.results.terminal import number, short, shown
from orchestrator.verification.verdict import COVERAGES, verdict

HEADERS = ["paper", "claim", "expected", "measured", "verdict"]


def _place(folder: Folder, row: dict[str, Any]) -> str:
    parts = [row["output"], *[f"time {row['time']:g}" for _ in range(row["time"] is not None)]]
    parts += [f"{short(key)}={shown(row[key], 24)}" for key in folder.labels if key in row][-3:]
    return ", ".join(parts + [row["engine"]] * (len(folder.engines) > 1))


def _figures(row: dict[str, Any]) -> tuple[str, str]:
    bound = {"at_least": "at least ", "at_most": "at most "}.get(row["side"], "")
    error = f" ± {number(row['standard_error'], 2)}" if row["standard_error"] else ""
    return bound + number(row["expected"], 7), number(row["mean"], 7) + error


def verdict_lines(folder: Folder, compared: pa.Table) -> Iterator[str]:
    found = verdict(folder, compared)
    outcome = "passed" if found["passed"] else f"FAILED for {found['failed']:,}"
    scope = f"{found['compared']:,} values compared"
    yield f"Verification {outcome}: {scope}, at an error rate of {found['error_rate']:g} for all together."
    if found["within_1_se"] == found["within_1_se"]:
        shares = ", ".join(f"{found[name]:.0%}" for name in COVERAGES)
        yield f"Within 1, √2 and 2 standard errors: {shares} (Chebyshev's bounds: 0%, 50%, 75%)."
    for row in compared.sort_by("p_value")[: min(found["failed"], 5)].to_pylist():
        yield "  {}: expected {}, measured {}".format(_place(folder, row), *_figures(row))


def claim_rows(folder: Folder, compared: pa.Table) -> Iterator[list[str]]:
    """A claim covers the rows that match its keys, and shows the one that fits worst."""
    rows = compared.to_pylist()
    for claim in folder.config["reference"].get("claims", ()):
        wanted = {key: value for key, value in claim.items() if key not in ("paper", "claim", "output")}
        covered = [
            row
            for row in rows
            if re.fullmatch(claim.get("output", ".*"), row["output"])
            and all(row.get(key) == wanted[key] for key in wanted)
        ]
        if covered:
            worst = min(covered, key=lambda row: (row["p_value"], -abs(row["residual"] or 0)))
            text = claim["claim"] + f" (worst of {len(covered):,})" * (len(covered) > 1)
            yield [claim["paper"], text, *_figures(worst), "pass" if all(row["passed"] for row in covered) else "FAIL"]
