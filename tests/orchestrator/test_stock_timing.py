"""The speedup over stock SimPy, on a clock that the tests move."""

import math
from types import SimpleNamespace

import pytest

from orchestrator.execution import stock_timing
from orchestrator.execution.stock_timing import Timing, TimingPlan


def timed(monkeypatch, set_up, costs):
    """Times designs whose replications have these costs, and each of which is set up once."""
    clock, warm = [0.0], set()
    monkeypatch.setattr("time.process_time", lambda: clock[0])

    def run(design, replications, seconds):
        clock[0] += set_up * (design not in warm) + costs[design] * len(replications)
        warm.add(design)
        return SimpleNamespace(n_finished=len(replications), failures=[])

    return stock_timing.time_designs(run, range(len(costs)), TimingPlan([4, 2][: len(costs)], math.inf, math.inf))


@pytest.mark.parametrize(("stock_set_up", "kernel_set_up"), [(0, 0), (50, 0), (0, 50)])
def test_set_up_counts_on_neither_side(stock_set_up, kernel_set_up, monkeypatch):
    stock, native = timed(monkeypatch, stock_set_up, [2, 10]), timed(monkeypatch, kernel_set_up, [1, 3])
    assert stock_timing.speedup(stock, native) == pytest.approx(12 / 4)
    assert stock_timing.whole_run_seconds(stock, 100) == pytest.approx(stock_set_up + 600)


def test_there_is_no_figure_from_unlike_brief_or_costly_work():
    for native in ([], [Timing(1, 1, 3, 0)], [Timing(1, 1, 4, 1)]):
        assert stock_timing.speedup([Timing(1, 1, 4, 0)], native) is None
    sides = [[Timing(1, 1, 4, 0)], [Timing(1, 1e-4, 4, 0)], [Timing(1, 1, 4, 4)], []]
    assert list(map(stock_timing.is_measurable, sides)) == [True, False, False, False]
    points = [0, 1, 2, 3, 4]
    assert [stock_timing.affordable_points(points, 1, each) for each in (21, 13, 11)] == [points, [0, 2, 4], []]
    assert stock_timing.affordable_points(points, 1e-6, stock_timing.allowance_for(0.01)) == points
