"""Work that workers take off the driver changes nothing in the results."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import quick, write

from engines import collector
from orchestrator import load
from orchestrator.execution import long_shards, plan, shards
from orchestrator.execution.worker import Worker
from orchestrator.store.folder import Folder
from orchestrator.store.rows import rows_of
from orchestrator.summary import estimates, on_workers

pytestmark = pytest.mark.filterwarnings("ignore:.*(replications failed|missing or not finite)")

MODEL = """
    def model(rng, scale=1.0):
        draw = rng.random()
        if draw < 0.002:
            raise ValueError("unlucky")
        outputs = {"wait": scale * rng.lognormal(0, 2), "late": draw > 0.9, "never": False}
        return outputs | ({"rare": draw} if scale > 2 and draw > 0.99 else {})
"""
SWEEP = {"grid": {"scale": [1.0, 2.0, 3.0, 4.0]}, "replications": 1500}


@pytest.fixture
def model():
    return f"{write('lumpy.py', MODEL)}:model"


@pytest.fixture
def as_actor(monkeypatch):
    """Makes the driver's own worker encode every shard, and keeps what it had before that."""
    outcomes, run = [], Worker.run

    def encoding(worker, shard):
        outcomes.append(run(worker, shard))
        return shards.with_encoded_tables(outcomes[-1])

    def switch_on():
        monkeypatch.setattr(shards, "LEAST_ENCODED_BYTES", 2000)
        monkeypatch.setattr(Worker, "run", encoding)
        return outcomes

    return switch_on


def assert_same(first, second):
    for name in ("summary", "replications"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def is_encoded_by_worker(folder, file):
    return "DELTA_BINARY_PACKED" in pq.read_metadata(folder.path / file["path"]).row_group(0).column(2).encodings


def test_encoded_shards_give_the_same_folder_and_samples(model, as_actor):
    plain = quick(model, **SWEEP)
    outcomes = as_actor()
    assert_same(quick(model, **SWEEP, output="out"), plain)
    folder = Folder("out", verify=True)
    assert not folder.damaged
    assert {is_encoded_by_worker(folder, file) for file in folder.files("replications")} == {True, False}
    assert len(pd.read_parquet("out/replications")) == 6000 - folder.failed("replicate") < 6000
    assert all("interpreted" in entry["work"] for entry in folder.entries if entry["done"])

    largest = max(outcomes, key=lambda outcome: outcome.n_finished)
    sent = shards.with_encoded_tables(largest).tables
    point, _, low, high = largest.done[-1]
    assert high - 1 in sent["replications"].excerpted
    for replication in (low, high - 1):
        found, expected = (rows_of(each.items(), point, replication) for each in (sent, largest.tables))
        assert found["replications"].to_pandas().equals(expected["replications"].to_pandas())


def test_a_target_of_precision_sees_encoded_shards(as_actor):
    config = {"replications": 20_000, "precision": {"output": "x", "absolute": 0.01}}
    model = f"{write('even.py', 'def model(rng): return dict(x=rng.random())')}:model"
    plain = quick(model, **config)
    outcomes = as_actor()
    assert_same(quick(model, **config), plain)
    assert any(outcome.tables["replications"].nbytes > 2000 for outcome in outcomes)


def test_a_journal_cut_anywhere_resumes_to_the_same_bits(model, as_actor, cli):
    as_actor()
    summary = quick(model, **SWEEP, output="out").summary
    journal = Path("out/journal.jsonl")
    for share in (0.3, 0.8):
        data = journal.read_bytes()
        journal.write_bytes(data[: int(share * len(data))])
        folder = Folder("out", verify=True)
        assert len(folder.table("replications")) == folder.coverage["replicate"].count
        assert cli("resume", "out").status in (0, 1)
        pd.testing.assert_frame_equal(load("out").summary, summary, check_exact=True)


def test_a_long_shard_goes_on_past_a_full_collector(model, monkeypatch):
    plain = quick(model, **SWEEP)
    run, calls, answers = Worker.run, [], []

    def long(worker, shard):
        def counted(part):
            calls.append(part)
            return run(worker, part)

        answers.append(long_shards.run_long(counted, shard._replace(seconds=60.0)))
        return answers[-1]

    monkeypatch.setattr(collector, "MAX_BYTES", 5000)
    monkeypatch.setattr(long_shards, "MAX_TABLE_BYTES", 12_000)
    monkeypatch.setattr(Worker, "run", long)
    assert_same(quick(model, **SWEEP), plain)
    assert len(calls) > 3 * len(answers)
    assert 12_000 <= max(each.tables["replications"].nbytes for each in answers if each.done) < 16_000


@pytest.mark.parametrize("most", [100, 13_000])
def test_ranges_of_points_give_the_drivers_summary(model, as_actor, monkeypatch, most):
    as_actor()
    quick(model, **SWEEP, output="out")
    folder = Folder("out")
    expected = estimates.summarise(folder)
    monkeypatch.setattr(estimates, "MAX_VALUES", most)
    ranges = on_workers.point_ranges(folder, "replicate")
    assert len(ranges) > 1
    assert [point for each in ranges for point in each.points] == [0, 1, 2, 3]
    names, booleans = estimates.final_names(folder, "replicate")
    batches = []
    for points, files, size in reversed(ranges):
        contents = [np.fromfile(folder.path / file["path"], np.uint8) for file in files]
        batches += on_workers.range_statistics(contents, points, size, np.array(points), sorted(names), booleans, 0.95)
    known = {"replicate": estimates.GroupStatistics(sorted(names), batches)}
    assert estimates.summarise(folder, known).equals(expected)


@pytest.mark.slow
def test_actors_encode_and_summarise_with_the_same_bits(monkeypatch, capsys):
    from orchestrator.execution.ray.session import connected

    source = (
        "def model(rng, scale=1.0): return {f'x{n}': scale * x for n, x in enumerate(rng.lognormal(size=40).tolist())}"
    )
    config = {"model": f"{write('wide.py', source)}:model", "grid": {"scale": [1.0, 2.0]}, "replications": 8000}
    plain = quick(**config)
    monkeypatch.setattr(on_workers, "LEAST_VALUES", 1)
    monkeypatch.setattr(estimates, "MAX_VALUES", 400_000)
    monkeypatch.setattr(plan, "SHORTEST_SECONDS", 30.0)
    monkeypatch.setattr(plan, "LONGEST_SECONDS", 30.0)
    with connected("local", 2):
        with monkeypatch.context() as patches:
            patches.setattr(estimates, "_statistics_here", lambda *_: pytest.fail("The driver summarised."))
            assert_same(quick(**config, workers=2, output="out"), plain)
        folder = Folder("out", verify=True)
        assert not folder.damaged
        assert any(is_encoded_by_worker(folder, file) for file in folder.files("replications"))

        # If the tasks do not end, the driver says so and does their work.
        monkeypatch.setattr(on_workers, "PATIENCE_SECONDS", 0.0)
        monkeypatch.setattr(on_workers, "SECONDS_PER_VALUE", 0.0)
        monkeypatch.setattr(estimates, "MAX_VALUES", 1000)
        config["replications"] = 20
        assert_same(quick(**config, workers=2), quick(**config))
    assert "The workers could not compute the summary (no task ended" in capsys.readouterr().err
