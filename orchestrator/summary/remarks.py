"""What a reader must know of the outputs that are no plain numbers."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from engines.modelling.times import DATES
from orchestrator.config.expressions import NAME
from orchestrator.store.folder import Folder
from orchestrator.store.parts import TABLE
from orchestrator.summary.estimates import series_facts, text_names

MAX_NAMES = 6


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - MAX_NAMES:,} more" if len(names) > MAX_NAMES else ""
    return ", ".join(names[:MAX_NAMES]) + more


def _moment(time: float, facts: dict[str, Any]) -> str:
    if facts.get("units") == [DATES]:
        return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"
    return f"time {time:g}"


def series_lines(summary: pa.Table) -> Iterator[str]:
    """Which series there are, and how their times were read."""
    names = summary.filter(summary["time"].is_valid())["output"].unique().to_pylist()
    if not names:
        return
    yield f"Over time, in summary.csv: {', '.join(names[:MAX_NAMES])}{'...' if len(names) > MAX_NAMES else '.'}"
    facts = series_facts(summary)
    by_unit = defaultdict(list)
    for name in names:
        for unit in facts.get(name, {}).get("units", ()):
            by_unit[unit].append(name)
    for unit, own in by_unit.items():
        yield f"The times of {listed(own)} are in {unit}."
    if tied := [name for name in names if "ties" in facts.get(name, {})]:
        yield f"Where a time is repeated in {listed(tied)}, the last value counts."
    if stepped := [name for name in names if "events" in facts.get(name, {})]:
        yield (
            "Logged at times that differ between replications, and read as a step function on a common grid: "
            f"{listed(stepped)}. A replication counts from its first entry on."
        )
    for name in [name for name in stepped if "held_from" in facts[name]][:MAX_NAMES]:
        yield (
            f"After {_moment(facts[name]['held_from'], facts[name])}, fewer replications still log {name}; "
            "the others count with their last value. To leave them out, end each log with NaN."
        )


def _table_rows(folder: Folder) -> Counter[str]:
    rows: Counter[str] = Counter()
    for entry in folder.entries:
        for key, file in entry["files"].items():
            if key.startswith(TABLE):
                rows[key.removeprefix(TABLE)] += file["rows"]
    return rows


def stored_lines(folder: Folder) -> Iterator[str]:
    """The tables and texts, which the summary does not show."""
    if rows := _table_rows(folder):
        tables = [f"{name} ({count:,} row{'s' * (count != 1)})" for name, count in sorted(rows.items())]
        yield f"Stored as tables: {listed(tables)}. Read one with load(FOLDER).table({min(rows)!r})."
    if texts := sorted(text_names(folder)):
        yield f"Stored as text: {listed(texts)}. Read it in load(FOLDER).replications."


def _spelled(name: str) -> str:
    """An output's name as an expression must have it."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def series_doubts(folder: Folder, summary: pa.Table) -> Iterator[str]:
    """Where the means over time may mislead."""
    facts = series_facts(summary)
    if mixed := [name for name in facts if "mixed" in facts[name]]:
        yield (
            f"The times of {listed(mixed)} are of different kinds in different replications, so the means mix them. "
            "Return one kind (numbers, durations or dates), and run into a new folder."
        )
    if summary["time"].null_count == len(summary):
        return
    keys = ["point", "engine", "output"]
    rows = summary.select([*keys, "time", "n"]).filter(summary["time"].is_valid()).to_pandas().dropna(subset="n")
    if both := sorted(_table_rows(folder).keys() & set(rows["output"].unique())):
        yield (
            f"The means of {listed(both)} leave out some replications, which gave text or records there and are "
            "stored as a table. In a series, use NaN or None for a missing value."
        )
    counts = rows.groupby(keys, sort=False)["n"]
    rows = rows.assign(most=counts.transform("max"), most_so_far=counts.cummax(), last=counts.transform("last"))
    fewer = rows[(rows["n"] < rows["most_so_far"]) & (rows["last"] < rows["most"])]
    if len(fewer):
        first, names = fewer.iloc[0], fewer["output"].unique().tolist()
        yield (
            f"Later entries of {listed(names)} rest on fewer replications: {first['output']} has "
            f"{first['most']:,.0f} at most, fewer from {_moment(first['time'], facts.get(first['output'], {}))}, and "
            f"{first['last']:,.0f} at the end. Those means describe only the replications that got so far; see n. "
            "If a value holds after a replication ends, pad the series with it. "
            "If the entries are a sample, such as each customer's wait, reduce them in each replication with outputs, "
            f"as in 'outputs.average=mean({_spelled(first['output'])})'. "
            "`orchestrate resume` takes that without simulating again."
        )


def keyed_by_time_advice(missing: Sequence[str]) -> str:
    """For outputs with missing values: names such as queue.17 may come from a mapping keyed by time."""
    for name in missing:
        if found := re.fullmatch(r"(.+?)\.\d+(\.\d+)?", name):
            return f" If the keys of {found[1]} are times, return it as a pandas Series."
    return ""
