"""One tree over a group of workers: large groups in this process, and exchanges among real actors."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from support import CASES, orchestrate, quick, write

from engines.collector import ResultCollector
from engines.interface import Design, Status
from engines.modelling.model import Model
from engines.trees import frontier_distributed
from engines.trees.breadth import Merge
from orchestrator import load
from orchestrator.config.packaged import option_defaults
from orchestrator.execution.ray.group import GroupMember

SCATTER = CASES / "scatter.py"


class LocalGroup:
    """A `WorkerGroup` in this process."""

    def __init__(self, partitions):
        self.partitions = partitions
        self.size = len(partitions)

    def call(self, member, method, *arguments):
        return getattr(self.partitions[member], method)(*arguments)

    def get(self, handles):
        return handles

    def exchange(self, send, receive, *arguments):
        sent = [self.call(rank, send, *arguments) for rank in range(self.size)]
        self.n_parcels = sum(map(len, sent))
        inboxes = [[parcels[rank] for parcels in sent if rank in parcels] for rank in range(self.size)]
        return [self.call(rank, receive, *inbox) for rank, inbox in enumerate(inboxes)]


def finished(job):
    while job.advance() is not Status.FINISHED:
        pass
    ((_, values, masses),) = job.so_far.readings[-1].tally
    return masses[np.argsort(values)]


@pytest.mark.slow
def test_a_group_of_220_agrees_with_one_process_and_is_balanced_by_a_small_sample():
    engine = Merge(Model(runpy.run_path(str(SCATTER))["Scatter"]))
    design = Design(horizon=5, options={**option_defaults("engine", "merge"), "spread_states": 100_000})
    alone = engine.start(design, None, True, ResultCollector())
    alone.may_spread = True
    while alone.advance() is not Status.DISTRIBUTE:
        pass
    snapshot = pickle.loads(pickle.dumps(list(alone.snapshot())))
    group = LocalGroup([engine.partition(design) for _ in range(220)])
    shared = engine.coordinate(design, snapshot, group)

    np.testing.assert_allclose(finished(shared), finished(alone), rtol=1e-12)
    assert shared.so_far.transitions == alone.so_far.transitions
    assert group.n_parcels > 220 * 100
    summaries = shared.frontier.summaries
    assert sum(len(summary.sample) for summary in summaries) <= frontier_distributed.GROUP_SAMPLE_KEYS
    sizes = [summary.size for summary in summaries]
    assert max(sizes) < 1.25 * np.mean(sizes)


def test_workers_with_like_keys_send_different_quantiles():
    keys = np.random.default_rng(0).permutation(4096).reshape(-1, 1)
    shares = [frontier_distributed.thinned(keys, np.array([0]), rank, 512) for rank in range(512)]
    assert np.bincount(np.concatenate(shares).ravel()).tolist() == [8] * 4096


def test_parcels_are_taken_in_the_order_of_their_senders_and_late_ones_are_refused():
    class Echo:
        def member_call(self, method, *parcels):
            return parcels

    member = GroupMember(Echo())
    member.enter("broken up", 0, [])
    member.deliver("broken up", 4, "left over")
    member.enter("new", 0, [])
    member.deliver("new", 2, "second")
    member.deliver("broken up", 3, "late")
    member.deliver("new", 1, "first")
    assert member.relayed("broken up", "receive", "take") is None
    assert member.relayed("new", "receive", "take") == ("first", "second")
    assert member.receive("take") == ()


# Each fault happens once, in whichever member meets it first.
FAULTS = """
import os, signal
from engines.errors import ModelError
from engines.trees.frontier_distributed import Partition
from orchestrator.execution.ray import group
from orchestrator.execution.ray.group import GroupMember

group.SECTION_SIZE = 3  # Four members then have two relays.

def is_first(member, name, level):
    if member is None or member.levels.so_far.level != level:
        return False
    try:
        os.mkdir(name)
    except FileExistsError:
        return False
    return True

def kill_after(name, level):
    method = getattr(GroupMember, name)
    def fatal(self, *arguments):
        result = method(self, *arguments)
        if is_first(self.worker._member, name, level):
            os.kill(os.getpid(), signal.SIGKILL)
        return result
    setattr(GroupMember, name, fatal)

kill_after("send", 3)
kill_after("deliver", 4)
kill_after("gather_receipts", 5)
expand = Partition.expand

def faulty(self, *arguments):
    if self.rank == 1 and self.expander.program.model.side == 399 and self.levels.so_far.level == 3:
        raise ModelError("Only one member fails.")
    return expand(self, *arguments)

Partition.expand = faulty
"""


@pytest.mark.slow
def test_members_die_and_fail_in_the_middle_of_exchanges():
    write("faulty.py", SCATTER.read_text() + FAULTS)
    settings = "engine=merge", "engine.spread_states=100000", "horizon=7", "tracking=false", "report=false"
    reply = orchestrate("run", "model=faulty.py:Scatter", *settings, "params.side=399,400", "workers=4", "output=out")
    assert all(Path(name).exists() for name in ("send", "deliver", "gather_receipts")), reply.err
    assert "goes on from its last checkpoint" in reply.err
    assert "Unhandled error" not in reply.err
    results, expected = load("out"), quick(f"{SCATTER}:Scatter", engine="merge", horizon=7)
    assert results.failures["point"].tolist() == [0]
    assert "Only one member fails." in results.failures["message"][0]
    assert results.distribution["value"].equals(expected.distribution["value"])
    np.testing.assert_allclose(results.distribution["probability"], expected.distribution["probability"], rtol=1e-12)
