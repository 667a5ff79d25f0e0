"""One tree over the nodes of a real cluster on this machine."""

import numpy as np
import pytest
from support import CASES, quick, start, wait_until, write
from test_cluster import cluster  # noqa: F401

from orchestrator import load

pytestmark = pytest.mark.slow

# Deliveries stall while the file `hold` exists, so the node is sure to go in the middle of an exchange.
STALL = """
import os, pathlib, time, ray
from orchestrator.execution.ray.group import GroupMember

marks = pathlib.Path({marks!r})
if ray.is_initialized():  # The actors become ready together, so that the first group has all three.
    (marks / f"actor-{{os.getpid()}}").touch()
    while len(list(marks.glob("actor-*"))) < 3:
        time.sleep(0.05)
deliver = GroupMember.deliver

def stalled(self, *arguments):
    (marks / f"members-{{len(self._addresses)}}").touch()
    while (marks / "hold").exists():
        time.sleep(0.05)
    return deliver(self, *arguments)

GroupMember.deliver = stalled
"""


def test_a_node_is_lost_in_the_middle_of_an_exchange(cluster, tmp_path, monkeypatch):  # noqa: F811
    address, order = cluster
    write("project/m.py", (CASES / "scatter.py").read_text() + STALL.format(marks=str(tmp_path)))
    write("hold", "")
    monkeypatch.chdir("project")
    expected = quick(f"{CASES}/scatter.py:Scatter", engine="merge", horizon=7, output="../alone")
    order("add")
    order("add")
    settings = "engine=merge", "engine.spread_states=100000", "horizon=7", "tracking=false", "report=false"
    process = start("run", "model=m.py:Scatter", *settings, f"cluster={address}", "workers=3", "output=out")
    try:
        wait_until(lambda: (tmp_path / "members-3").exists() or process.poll() is not None, 180)
        order("remove")
        (tmp_path / "hold").unlink()
        _, errors = process.communicate(timeout=120)
    finally:
        process.kill()
    assert (process.returncode, "goes on from its last checkpoint" in errors) == (0, True), errors
    assert (tmp_path / "members-2").exists()
    np.testing.assert_allclose(load("out").distribution["probability"], expected.distribution["probability"], 1e-12)
