"""The first line that a run shows."""

import pytest
from support import HERE, write

MODEL = """
    def model(rng, x: float = 0.0):
        return x + rng.random()
"""


@pytest.fixture
def said(cli):
    write("m.py", MODEL)

    def lines(*arguments):
        reply = cli("run", *arguments, *HERE)
        assert reply.status == 0, reply.err
        return reply.err.splitlines()

    return lines


@pytest.mark.parametrize(
    ("arguments", "size"),
    [
        ("params.x=1,2,3 replications=500", "3 points x 500 replications = 1,500 runs"),
        ("replications=1", "1 point x 1 replication = 1 run"),
        ("replications=10,30", "2 points x 10 to 30 replications = 40 runs"),
        (
            "precision.absolute=0.5 precision.min_replications=40 precision.max_replications=90 replications=5",
            "1 point x 40 replications = 40 runs at first, and up to 90 a point to reach the precision",
        ),
        (
            "params.x=1,2 objective=value search=select search.budget=60",
            "2 points, among which search=select chooses what to run, on a budget of 60 runs",
        ),
    ],
)
def test_a_run_begins_with_its_size(said, arguments, size):
    assert said("model=m.py:model", *arguments.split())[0] == size


def test_exact_engines_have_no_replications(said):
    size = said("model=pascal", "horizon=3", "engine=replicate,tree,merge", "compile=false")[0]
    assert size == "1 point x 100 replications = 100 runs under replicate; 1 point to solve under tree and under merge"


def test_notes_from_loading_follow_the_size(said):
    write("designs.csv", "x\n1\n# 2")
    size, note = said("model=m.py:model", "designs=designs.csv")[:2]
    assert size == "1 point x 100 replications = 100 runs"
    assert "designs.csv: left out" in note


def test_a_continued_run_counts_what_is_stored(said, cli):
    said("model=m.py:model", "params.x=1,2", "replications=10", "output=out")
    assert cli("resume", "out", "replications=30").err == "2 points x 30 replications = 60 runs (20 already stored)\n"
    size = said("model=m.py:model", "params.x=1,2,3", "replications=30", "output=out")[0]
    assert size == "3 points x 30 replications = 90 runs (60 already stored)"


def test_each_stage_of_a_hierarchy_gives_its_own(said):
    write("lower.yaml", "model: m.py:model\nreplications: 20")
    lines = said("model=m.py:model", "name=upper", "upstream=lower.yaml", "inputs.x=value", "replications=7")
    assert lines == [
        "upper: 1 design, whose runs depend on the upstream stage",
        "Running the upstream stage of upper ...",
        "lower: 1 point x 20 replications = 20 runs",
        "upper: 1 point x 7 replications = 7 runs",
    ]
