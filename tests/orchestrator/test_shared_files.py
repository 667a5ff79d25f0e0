"""Workers that pass data through one file."""

import subprocess
from pathlib import Path

import pytest
from support import assert_same, quick, write

from orchestrator import ExperimentError, load
from orchestrator.execution.shared_files import ScratchFiles

WRAPPER = """
    import subprocess
    from pathlib import Path

    def solver(rng, load: int = 1):
        Path("input.txt").write_text(str(load))
        subprocess.run("sleep 0.03; cp input.txt output.txt", shell=True, check=True)
        return {"echo": float(Path("output.txt").read_text() or "nan"), "u": rng.random()}
"""


@pytest.mark.slow
def test_a_shared_file_stops_the_run_and_one_worker_is_a_way_out():
    write("m.py", WRAPPER)
    keys = {"grid": {"load": [1, 2, 3, 4]}, "output": "out"}
    with pytest.raises(ExperimentError, match=r"write input\.txt and read it back.*workers=1"):
        quick("m.py:solver", workers=2, replications=30, **keys)
    assert load("out").replications.empty
    alone = quick("m.py:solver", replications=2, **keys).summary.query("output == 'echo'")
    assert alone["mean"].tolist() == [1, 2, 3, 4]


def append(name):
    with open(name, "a") as file:
        file.write("1")


def program(line="true"):
    subprocess.run(line, shell=True, check=True)


@pytest.mark.parametrize(
    ("steps", "is_scratch"),
    [
        (lambda file: (file.write_text("1"), file.read_text()), True),
        (lambda file: (append(file), file.read_text()), True),
        (lambda file: (file.write_text("1"), program()), True),
        (lambda file: (program("sleep 0.02; echo 1 > data"), file.read_text()), True),
        (lambda file: (program(), file.read_text()), False),
        (lambda file: (program(), file.write_text("1")), False),
        (lambda file: (append(file), program()), False),
    ],
)
def test_what_counts_as_reading_back(steps, is_scratch):
    file, files = write("data", "0"), ScratchFiles()
    with files.watched():
        for _ in range(3):
            files.begin()
            steps(file)
    assert set(files.take()) == ({str(Path("data").absolute())} if is_scratch else set())


@pytest.mark.slow
def test_a_child_that_replaces_a_crashed_one_may_use_its_scratch_file():
    model = """
import os
from pathlib import Path

calls = []

def model(rng):
    Path("scratch.txt").write_text(repr(rng.random()))
    calls.append(None)
    if len(calls) == 25 and os.path.exists("armed"):
        os.remove("armed")
        os._exit(1)
    return float(Path("scratch.txt").read_text())
"""
    write("crashing.py", model)
    expected = quick("crashing.py:model", replications=40)
    Path("armed").touch()
    assert_same(quick("crashing.py:model", replications=40, workers="auto"), expected)
    assert not Path("armed").exists()
