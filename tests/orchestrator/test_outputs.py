"""What real models return, how their series are read, and parameters that change nothing."""

import datetime as dt
import enum
import json
import warnings
from collections import deque, namedtuple
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import HERE, assert_near, assert_same, quick, row, write

from engines import collector as collector
from engines.errors import ModelError
from engines.modelling.outputs import read_numbers, read_outputs
from orchestrator import load
from orchestrator.store import writer
from orchestrator.store.folder import Folder
from orchestrator.summary import estimates as summary
from orchestrator.summary import time_grids as grids

pytestmark = pytest.mark.filterwarnings("ignore:All replications are identical")
Visit = namedtuple("Visit", "patient wait")
NEW_YEAR = 1_704_067_200  # 2024-01-01 in seconds since 1970
DAYS = pd.date_range("2024-01-01", periods=2)


class Rule(enum.Enum):
    FIFO = 1


@dataclass
class Stay:
    patient: int
    rule: Rule


def warned(model, **config):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = quick(model, **config)
    return results, "\n".join(str(each.message) for each in caught)


@pytest.mark.slow
def test_a_one_row_frame_gives_its_columns():
    results = quick(lambda rng: pd.DataFrame([{"wait": rng.random(), "use": 2, "site": "north"}]), replications=5)
    plain = quick(lambda rng: {"wait": rng.random(), "use": 2}, replications=5)
    assert_same(results, plain, ["summary"])
    assert results.replications["outputs.site"].tolist() == ["north"] * 5


@pytest.mark.slow
def test_a_frame_that_only_sometimes_has_one_row_loses_nothing():
    results, said = warned(lambda rng: pd.DataFrame({"x": np.ones(rng.integers(1, 3))}), replications=20)
    assert results.table("value")["replication"].nunique() == 20
    assert "x are missing" in said


@pytest.mark.slow
def test_a_plain_tuple_is_named_by_place():
    def model(rng):
        return rng.random(), [1, 2], {"a": 3}, pd.DataFrame({"b": [4, 5]}), "base", pd.DataFrame({"c": [6]})

    results = quick(model, replications=3)
    assert row(results, "value.0")["mean"] == row(quick(lambda rng: rng.random(), replications=3), "value")["mean"]
    assert [row(results, name)["mean"] for name in ("value.2.a", "value.5.c")] == [3, 6]
    assert results.series("value.1")["value"].tolist() == [1, 2] * 3
    assert results.table("value.3")["b"].tolist() == [4, 5] * 3
    assert set(results.replications["outputs.value.4"]) == {"base"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("records", "columns"),
    [
        ([{"patient": 1, "event": "arrive"}], {"patient": [1], "event": ["arrive"]}),
        ([{"at": {"ward": 2}}], {"at.ward": [2]}),
        ([Visit(1, 0.5), Visit(2, 1.5)], {"patient": [1, 2], "wait": [0.5, 1.5]}),
        ([Stay(1, Rule.FIFO)], {"patient": [1], "rule": ["FIFO"]}),
        ([(0.5, "arrive", 3)], {"0": [0.5], "1": ["arrive"], "2": [3]}),
        (["up", "down"], {"value": ["up", "down"]}),
        (np.array([(1, 2.5)], [("a", int), ("b", float)]), {"a": [1], "b": [2.5]}),
        (pd.Series(["up", "down"], [0, 7]), {"index": [0, 7], "value": ["up", "down"]}),
        ({np.pi: "up"}, {"time": [np.pi], "value": ["up"]}),
    ],
)
def test_records_are_a_table(records, columns):
    table = quick(lambda: {"log": records}, replications=1).table("log")
    assert table.drop(columns=["point", "engine", "replication"]).to_dict("list") == columns


@pytest.mark.slow
def test_records_may_be_empty_or_unnamed():
    results = quick(lambda rng: [Visit(1, 0.5)] * rng.integers(2), replications=20)
    counts = quick(lambda rng: rng.integers(2), replications=20).replications["outputs.value"]
    assert results.table("value")["replication"].tolist() == np.flatnonzero(counts).tolist()


@pytest.mark.slow
def test_text_stays_with_its_replication():
    def model(rng, size=1):
        x = rng.random()
        fields = {"rule": Rule.FIFO, "day": dt.date(2024, 1, 2), "took": dt.timedelta(minutes=2)}
        return {"x": x * size, "side": "high" if x > 0.5 else None, **fields}

    results, said = warned(model, grid={"size": [1, 2]}, replications=20)
    rows = results.replications
    assert (rows["outputs.side"] == "high").equals(rows["outputs.x"] / rows["params.size"] > 0.5)
    assert rows.loc[0, ["outputs.rule", "outputs.day", "outputs.took"]].tolist() == ["FIFO", "2024-01-02", 120]
    assert set(results.summary["output"]) == {"x", "took"}
    assert "missing" not in said


@pytest.mark.slow
def test_text_in_place_of_a_number_is_missing_and_kept():
    results, said = warned(lambda rng: {"x": 1.5 if rng.random() < 0.5 else "n/a"}, replications=20)
    assert results.replications["outputs.x"].isna().equals(results.replications["outputs.x.text"] == "n/a")
    assert "x are missing" in said
    _, said = warned(lambda rng: {"x": [1.5, 2 if rng.random() < 0.5 else "n/a"]}, replications=20)
    assert "x leave out some replications" in said


def test_texts_join_from_another_process():
    first, second = collector.ResultCollector(), collector.ResultCollector()
    second.record(0, 3, read_outputs({"site": "north"}))
    first.absorb(second)
    assert first.texts == [(0, 3, "site", "north")]


@pytest.mark.slow
def test_the_terminal_says_what_was_stored(cli):
    write(
        "simple.py",
        """
        import pandas as pd
        def table_only(rng): return {"counts": pd.DataFrame({"wolves": rng.poisson(20, 5)})}
        def others(rng):
            times = pd.to_timedelta(rng.random(3), "min")
            return {"scenario": "base", "took": times[0], "queue": pd.Series([1, 2, 3], times)}
        """,
    )
    assert "counts (20 rows)" in cli("run", "model=simple.py:table_only", "replications=4", *HERE).out
    reply = cli("run", "model=simple.py:others", "replications=4", *HERE)
    for words in ("Stored as text: scenario", "queue are in seconds", "step function", "'took' is a duration"):
        assert words in " ".join((reply.out + reply.err).split())


@pytest.mark.parametrize(
    ("series", "times", "unit"),
    [
        (deque([5, 6]), [0, 1], None),
        ([(0.5, 5), (2, 6)], [0.5, 2], None),
        ([[0.5, 5], [2, 6]], [0.5, 2], None),
        ({0: 5, np.pi: 6}, [0, np.pi], None),
        (pd.Series([5, 6], [np.e, np.e]), [np.e, np.e], None),
        (pd.Series([5, 6], pd.to_timedelta([0, 10], "min")), [0, 600], "seconds"),
        ({dt.timedelta(0): 5, dt.timedelta(hours=1): 6}, [0, 3600], "seconds"),
        (pd.Series([5, 6], DAYS), [NEW_YEAR, NEW_YEAR + 86400], "seconds since 1970-01-01"),
        (pd.Series([5, 6], DAYS.date), [NEW_YEAR, NEW_YEAR + 86400], "seconds since 1970-01-01"),
        (pd.Series([5, 6], DAYS.to_period()), [NEW_YEAR, NEW_YEAR + 86400], "seconds since 1970-01-01"),
        (pd.Series([5, 6], DAYS.tz_localize("CET")), [NEW_YEAR - 3600, NEW_YEAR + 82800], "seconds since 1970-01-01"),
        (list(zip(DAYS.date, [5, 6], strict=True)), [NEW_YEAR, NEW_YEAR + 86400], "seconds since 1970-01-01"),
    ],
)
def test_a_series_keeps_its_times_with_or_without_a_name(series, times, unit):
    for outputs in (read_outputs({"value": series}), read_outputs(series)):
        assert [each.tolist() for each in outputs.series["value"]] == [times, [5, 6]]
        assert outputs.time_units.get("value") == unit


@pytest.mark.slow
def test_keys_that_may_be_labels_stay_names():
    outputs = read_outputs({"use": {0: 1, 1: 2}, "p": {0.5: 3, 0.95: 4}, "log": {np.pi: {"a": 5}}})
    assert outputs.numbers == {"use.0": 1, "use.1": 2, "p.0.5": 3, "p.0.95": 4}
    assert list(outputs.series) == ["log.a"]
    _, said = warned(lambda rng: {"queue": {0: 0, int(rng.integers(50)): 1}}, replications=5)
    assert "If the keys of queue are times" in said


@pytest.mark.parametrize(
    ("read", "returned", "message"),
    [
        (read_outputs, {"a": pd.Series([1, 2], [0, np.nan])}, "without a time"),
        (read_outputs, {"a": [(0, 1), (dt.date(2024, 1, 1), 2)]}, "Use one kind"),
        (read_outputs, pd.DataFrame([[1, 2]], columns=["a", "a"]), "two columns"),
        (read_outputs, {"a": object()}, "'a' holds a object"),
        (read_numbers, {"a": "text"}, "Only function models"),
        (read_numbers, (1, 2), "a tuple"),
    ],
)
def test_what_is_refused(read, returned, message):
    with pytest.raises(ModelError, match=message):
        read(returned)


def log(rng, kind="tie"):
    times = [0, 10, 10, 20, 30] if rng.random() < 0.5 and kind == "tie" else [0, 10, 20, 30]
    return {"level": pd.Series(times, pd.to_timedelta(times, "min") if kind == "delta" else times, dtype=float)}


@pytest.mark.slow
def test_repeated_times_and_timedeltas_are_times():
    results, said = warned(log, grid={"kind": ["tie", "delta"]}, replications=20)
    rows = results.summary
    assert rows["time"].tolist() == [0, 10, 20, 30, 0, 600, 1200, 1800]
    assert rows["mean"].tolist() == [0, 10, 20, 30] * 2
    assert rows["time_unit"].fillna("").tolist() == [""] * 4 + ["seconds"] * 4
    assert (rows["n"] == 20).all()
    assert "different kinds" not in said
    _, said = warned(lambda rng: log(rng, rng.choice(["tie", "delta"])), replications=20)
    assert "different kinds" in said


@pytest.mark.slow
def test_the_last_value_at_a_tie_counts_and_all_are_stored():
    results = quick(lambda: {"x": pd.Series([9, 2, 1, 3], [1, 1, 0, 1])}, replications=2)
    assert results.summary[["time", "mean", "n"]].to_numpy().tolist() == [[0, 1, 2], [1, 3, 2]]
    assert results.series("x")["value"].tolist() == [1, 9, 2, 3] * 2


def events(rng, count=50, whole=False):
    times = rng.exponential(1, count).cumsum()
    return {"queue": pd.Series(rng.poisson(5, count), times.round() if whole else times), "hourly": rng.random(3)}


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True])
def test_event_logs_match_pandas_forward_fill(whole):
    results = quick(events, params={"whole": whole}, replications=30)
    rows, raw = results.summary.query("output == 'queue'"), results.series("queue")
    assert len(raw) == 30 * 50
    assert 50 < len(rows) <= grids.MAX_TIMES
    logs = (log.groupby("time")["value"].last() for _, log in raw.groupby("replication"))
    filled = pd.concat([each.reindex(rows["time"], method="ffill") for each in logs], axis=1)
    assert rows["mean"].tolist() == pytest.approx(filled.mean(axis=1).tolist(), rel=1e-12)
    assert rows["n"].tolist() == filled.count(axis=1).tolist()
    read = summary.replication_series(Folder(results.folder), "replicate").query("output == 'queue'")
    np.testing.assert_array_equal(read.pivot(index="time", columns="replication", values="value"), filled)


@pytest.mark.slow
def test_a_poisson_count_logged_at_its_events_has_the_mean_of_theory():
    def arrivals(rng):
        times = np.sort(rng.uniform(0, 10, rng.poisson(20)))
        return {"count": [(0, 0), *((time, place + 1) for place, time in enumerate(times))]}

    rows = quick(arrivals, replications=400).summary.set_index("time")
    assert (rows["n"] == 400).all()
    for time in (0.3, 5, 9.9):
        assert_near(rows.loc[time], 2 * time)


@pytest.mark.slow
def test_nan_ends_a_log():
    def model(rng):
        return {"up": [(0, 1), (1 + rng.random(), np.nan)]}

    results, said = warned(model, replications=10)
    assert results.summary["n"].tolist() == list(range(10, -1, -1))
    assert "fewer replications" in said


@pytest.mark.slow
def test_the_grid_does_not_depend_on_parts_their_order_or_memory(monkeypatch):
    config = {"grid": {"count": [2, 40, 50]}, "replications": 12}
    whole = quick(events, **config)
    monkeypatch.setattr(collector, "MAX_BYTES", 5000)
    monkeypatch.setattr(writer, "MAX_BUFFERED", 1)
    monkeypatch.setattr(summary, "MAX_VALUES", 500)
    monkeypatch.setattr(grids, "BATCH", 1)
    folder = quick(events, **config).folder
    lines = (folder / "journal.jsonl").read_text().splitlines()
    assert sum("series" in json.loads(line)["files"] for line in lines) > 5
    (folder / "journal.jsonl").write_text("\n".join(reversed(lines)) + "\n")
    assert_same(whole, load(folder), ["summary"])


@pytest.mark.slow
def test_a_ragged_series_says_that_later_means_are_of_survivors():
    def ragged(rng):
        stock, levels = 10, []
        while stock > 0:
            levels.append(stock)
            stock -= rng.integers(1, 4)
        return {"stock": levels}

    results, said = warned(ragged, replications=50)
    assert "Later entries of stock rest on fewer replications: stock has 50 at most, fewer from time 4" in said
    assert results.summary["n"].tolist() == results.series("stock").groupby("time").size().tolist()
    assert "fewer" not in warned(lambda rng: rng.random(4), replications=5)[1]


@pytest.mark.slow
def test_windows_of_the_same_even_steps_are_regular():
    results, _ = warned(lambda rng: {"x": pd.Series(1.5, rng.integers(3) + np.arange(4))}, replications=20)
    assert results.summary["n"].tolist() == results.series("x").groupby("time").size().tolist()


@pytest.mark.slow
def test_the_plot_of_dates_and_of_fewer_replications():
    def model(rng):
        return {"beds": pd.Series(1.5, pd.date_range("2024-03-01", periods=rng.integers(60, 90)))}

    results, _ = warned(model, replications=6, report=True)
    (panel,) = results.plot("series").axes
    assert "Apr" in [label.get_text() for label in panel.get_xticklabels()]
    assert "fewer replications" in [line.get_label() for line in panel.lines]
    assert "seconds since 1970-01-01" in Path(results.folder, "report.html").read_text()


def typo(rng, **settings):
    return {"wait": rng.exponential(10 / settings.get("doctors", 2)), "log": [Visit(1, rng.random())], "site": "a"}


@pytest.mark.slow
def test_a_parameter_that_changes_nothing_is_named():
    grid = {"doctor": [2, 3, 4], "doctors": [1, 2]}
    _, said = warned(typo, grid=grid, replications=5)
    assert "params.doctor changes nothing" in said
    assert "params.doctors" not in said
    assert "changes nothing" not in warned(typo, grid=grid, replications=5, common_random_numbers=False)[1]
    rows = [{"doctor": 2, "doctors": 1}, {"doctor": 3, "doctors": 2}]
    assert "changes nothing" not in warned(typo, designs=rows, replications=5)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "effect",
    [
        lambda a, b: a if b == 2 else 0,
        lambda a, b: f"rule {a}",
        lambda a, b: [(a, 1)],
        lambda a, b: [(0, a), (0, 1)],
        lambda a, b: pd.DataFrame({"order": [1, 2] if a == 1 else [2, 1]}),
        lambda a, b: pd.DataFrame({"id": [2**60 + a], "day": DAYS[:1]}),
        lambda a, b: 1 / (a - 1) * 0,
    ],
)
def test_a_parameter_that_matters_anywhere_is_not(effect):
    def model(rng, a, b):
        return {"x": b * rng.random(), "effect": effect(a, b)}

    assert "changes nothing" not in warned(model, grid={"a": [2, 1], "b": [1, 2]}, replications=3)[1]


@pytest.mark.slow
def test_a_part_that_changes_nothing_is_named():
    def model(rng, staff={"nurses": 1, "doctors": 1}):  # noqa: B006
        return rng.random() / staff["doctors"]

    _, said = warned(model, grid={"params.staff.nurses": [5, 6], "params.staff.doctors": [1, 2]}, replications=3)
    assert said.count("changes nothing") == 1
    assert "params.staff.nurses changes nothing" in said


def test_masked_entries_are_missing():
    outputs = read_outputs({"some": np.ma.array([1, 999], mask=[0, 1]), "none": np.ma.masked_all(3).mean()})
    np.testing.assert_array_equal(outputs.series["some"][1], [1, np.nan])
    assert np.isnan(outputs.numbers["none"])
