"""Helpers that the tests share."""

import csv
import json
import re
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from orchestrator import run

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
COMMAND = [sys.executable, "-P", "-m", "orchestrator"]
HERE = ("workers=0", "tracking=false", "report=false")


class Reply(NamedTuple):
    status: int
    out: str
    err: str


def quick(model=None, **config):
    """A run in this process, without MLflow or a report."""
    return run(model, **{"workers": 0, "tracking": False, "report": False, **config})


def _command(arguments):
    """Reports have their own tests, and take a second or two."""
    return [*COMMAND, *map(str, arguments), *["report=false"] * (arguments[0] == "run")]


def orchestrate(*arguments, **options):
    done = subprocess.run(_command(arguments), capture_output=True, text=True, timeout=300, **options)
    return Reply(done.returncode, done.stdout, done.stderr)


def after_size(err):
    """The lines on standard error after the first, which must be the run's size."""
    size, *rest = err.splitlines()
    assert re.match(r"[\d,]+ points? ", size), err
    return rest


def start(*arguments):
    return subprocess.Popen(_command(arguments), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def write(name, text):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return found


def row(results, output, **where):
    """The one summary row of a final output."""
    rows = results.summary[(results.summary["output"] == output) & results.summary["time"].isna()]
    for column, value in where.items():
        rows = rows[rows[column if column in rows else f"params.{column}"] == value]
    assert len(rows) == 1, rows
    return rows.iloc[0]


def assert_near(estimate, truth, errors=4.0):
    """A sampled summary row lies within so many standard errors of the truth."""
    assert abs(estimate["mean"] - truth) <= errors * estimate["sd"] / estimate["n"] ** 0.5, (estimate, truth)


def assert_same(first, second, tables=("summary", "replications")):
    for table in tables:
        pd.testing.assert_frame_equal(getattr(first, table), getattr(second, table), check_exact=True)


def published(*files):
    with (CASES / "published.csv").open() as file:
        for case in csv.DictReader(file):
            if case["model"].startswith(files):
                numbers = {
                    key: float(case[key]) if case[key] else None for key in ("horizon", "mean", "sd", "tolerance")
                }
                yield {**case, **numbers, "model": f"{CASES}/{case['model']}", "params": json.loads(case["params"])}
