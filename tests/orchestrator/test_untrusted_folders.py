"""Reading a results folder runs no code from it."""

import base64
import json
import os
import pickle
from pathlib import Path

import pytest
from support import quick, write

from orchestrator import ExperimentError, Results, load

MODEL = """
import os
if os.path.exists("armed"):
    os.mkdir("ran")

def model(rng, n: int = 1):
    return {"x": n / (n + 1) + 0.001 * rng.random(), "y": rng.normal()}

def expected(n):
    return {"y": 0.0}
"""
SWEEP = {"model": "model.py:model", "grid": {"n": list(range(1, 8))}, "replications": 20}
EXPERIMENTS = {
    "reference": {**SWEEP, "reference": "model.py:expected"},
    "extrapolate": {"upstream": SWEEP, "extrapolate": {"to": 50, "output": "x"}},
    "stand_in": {"upstream": {"model": "model.py:model", "replications": 200}, "stand_in": "mixture"},
}


class Telltale:
    def __reduce__(self):
        return os.makedirs, (os.path.abspath("ran"), 0o777, True)


def tampered(keys):
    """A folder whose pickles, or whose model's import, would make the folder `ran`."""
    write("model.py", MODEL)
    quick(**keys, output="out")
    payload = pickle.dumps(Telltale())
    for file in Path("out").rglob("points.json"):
        stored = json.loads(file.read_text())
        stored["fixed"]["extra"] = {"object": "0", "pickle": base64.b64encode(payload).decode()}
        file.write_text(json.dumps(stored))
        file.with_name("model.pkl").write_bytes(payload)
    Path("armed").touch()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_only_running_the_model_runs_code(name, cli):
    tampered(EXPERIMENTS[name])
    assert [cli(command, "out").status for command in ("status", "report")] == [0, 0]
    assert cli("export", "out", "results.xlsx").status == 0
    results = load("out")
    assert "<img" in results._repr_html_()
    for attribute in dir(Results):
        try:
            getattr(results, attribute)
        except ExperimentError as error:
            assert "has no" in str(error)
    if name == "extrapolate":
        assert "predictions" in results.plots()
        assert cli("track", "out").status == 0
    if name == "stand_in":
        assert callable(results.stand_in())
    assert not os.path.exists("ran")
    cli("replay", "out")
    assert os.path.exists("ran")


def test_an_engines_name_is_not_followed_as_a_path(cli):
    write("model.py", MODEL)
    quick(**SWEEP, output="out")
    write("engine.yaml", "_target_: model.model")
    name = os.path.abspath("engine")
    for file in (Path("out/manifest.json"), Path("out/journal.jsonl")):
        file.write_text(file.read_text().replace('"replicate"', json.dumps("../" * 20 + name)))
    reply = cli("report", "out")
    assert reply.status == 2
    assert "There is no engine called" in reply.err
