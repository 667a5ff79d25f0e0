"""A model that imports SimPy gets the native kernel, is checked against stock SimPy, and falls back to it."""

import gc
import json
import subprocess
import sys
import textwrap
import weakref

import pytest
import simpy
from support import assert_same, quick, write

from engines import simpy_kernel
from engines.gc import DEFERRED_OBJECTS, DeferredCollection
from orchestrator import load

pytestmark = pytest.mark.skipif(bool(simpy_kernel.why_unavailable()), reason="the kernel is not built")

STOCK = "runs on stock SimPy"
QUEUE = """
import inspect, os
import simpy

SERVICE = 1.5

def is_native():
    return not inspect.isfunction(simpy.Environment.step)

def queue(rng, servers=1):
    env, waits = simpy.Environment(), []
    desk = simpy.Resource(env, servers)
    def customer(arrival):
        yield env.timeout(arrival)
        with desk.request() as turn:
            yield turn
            waits.append(env.now - arrival)
            yield env.timeout(rng.exponential(SERVICE))
    for arrival in rng.exponential(1, 20).cumsum():
        env.process(customer(arrival))
    env.run()
    return sum(waits)
"""


@pytest.fixture
def ample_timing(monkeypatch):
    """Even the briefest run gets a speedup."""
    monkeypatch.setattr("orchestrator.execution.stock_timing.allowance_for", lambda seconds: 30)
    monkeypatch.setattr("orchestrator.execution.stock_timing.MIN_TIMED_SECONDS", 0)


def model(body):
    """A file with the queue and more, whose function `f` is the model."""
    write("m.py", QUEUE + textwrap.dedent(body))
    return "m.py:f"


def is_compiled(results):
    return bool(results.performance["compiled"].all())


@pytest.mark.usefixtures("ample_timing")
def test_every_way_of_importing_gets_the_kernel_and_the_caller_keeps_stock(tmp_path, monkeypatch, capsys):
    write(
        "site-packages/depot/__init__.py",
        """
        from simpy.resources.store import Store
        class Shelf(Store):
            pass
        """,
    )
    write("site-packages/wrapper.py", "from depot import Shelf")
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    write("sibling.py", "from simpy import Environment\nclass Clock(Environment):\n    pass")
    reference = model("""
        from sibling import Clock
        from wrapper import Shelf

        def f(rng, servers=1, kind=None):
            from simpy.resources.store import Store
            env = Clock()
            Shelf(env).put(1), kind(env).request()
            assert issubclass(Shelf, Store) and isinstance(env, simpy.Environment) and kind is simpy.PriorityResource
            return queue(rng, servers)
        """)
    config = {"params": {"kind": simpy.PriorityResource}, "grid": {"servers": [1, 2], "SERVICE": [1.5, 2.0]}}
    before = {name: module for name, module in sys.modules.items() if name.startswith("simpy")}
    constructor, made = simpy.Environment.__init__, simpy_kernel.usage.environments
    try:
        native = quick(reference, replications=30, **config)
        assert simpy_kernel.usage.environments - made == 2 * 4 * 30
        assert STOCK not in capsys.readouterr().err
        assert issubclass(sys.modules["wrapper"].Shelf, simpy.Store)
        stock = quick(reference, replications=30, compile=False, **config)
    finally:
        del sys.modules["wrapper"], sys.modules["depot"]
    assert f"f {STOCK}, without the faster kernel, since compile=false." in capsys.readouterr().err
    assert_same(native, stock)
    assert is_compiled(native) and not is_compiled(stock) and native.failures.empty
    assert native.performance["speedup_basis"][0] == "extrapolated" and native.performance["speedup"][0] > 0
    assert (stock.performance["speedup_basis"][0], stock.performance["speedup"][0]) == ("measured", 1)
    assert {name: module for name, module in sys.modules.items() if name.startswith("simpy")} == before
    assert simpy.Environment.__init__ is constructor


def test_the_callers_own_function_gets_the_kernel_in_place_unless_it_subclasses(capsys):
    calls, environment = [], simpy.Environment

    def plain(rng):
        env = environment()
        env.run(simpy.Timeout(env, rng.random()))
        calls.append(type(env))
        return env.now

    class Clock(simpy.Environment):
        pass

    def derived(rng):
        env = Clock()
        env.run(simpy.Timeout(env, rng.random()))
        return env.now

    native = quick(plain, replications=5)
    assert is_compiled(native) and calls == [simpy_kernel.modules()["simpy"].Environment] * 5
    assert environment is simpy.Environment and simpy is sys.modules["simpy"]
    assert STOCK not in capsys.readouterr().err
    stock = quick(derived, replications=5)
    note = capsys.readouterr().err
    assert not is_compiled(stock) and "Leave out workers=0" in note
    assert f"the class Clock of {__name__} (a subclass of Environment)" in note
    assert_same(native, stock)


@pytest.mark.parametrize(
    ("body", "config", "reason"),
    [
        ("return queue(rng) + (is_native() and n == 9)", {}, "different values of value at point 9"),
        ("return queue(rng) * (1 + 1e-14 * is_native())", {}, "different values of value"),
        ("return queue(rng) + is_native()", {"isolate": False}, "different values of value"),
        ("return queue(rng) + is_native()", {"isolate": True}, "different values of value"),
        ("return 1 / (not is_native() or n != 3) + queue(rng)", {}, "failed on the kernel alone (ZeroDivisionError"),
        ("return os.abort() if is_native() and n == 3 else queue(rng)", {"isolate": True}, "on the kernel alone"),
        ("return queue(rng)\nassert not is_native()", {}, "it does not load with the kernel"),
        ("try:\n        vars(simpy.Environment())\n    except Exception:\n        pass\n    return 1", {}, "support"),
    ],
)
def test_a_difference_sends_the_run_and_its_resumption_to_stock(body, config, reason, cli, capsys):
    reference = model(f"def f(rng, n=0):\n    {body}")
    config |= {"grid": {"n": list(range(12))}, "replications": 2}
    results = quick(reference, output="out", **config)
    notes = capsys.readouterr().err
    assert reason in notes and notes.count(STOCK) == 1 and "keeps state" not in notes
    assert not is_compiled(results) and results.failures.empty
    assert_same(results, quick(reference, compile=False, **config | {"isolate": False}))
    reply = cli("resume", "out", "replications=3")
    assert "without that fast path" in reply.err and not is_compiled(load("out"))


def test_a_leak_is_isolated_on_the_kernel_and_unseeded_draws_are_not_blamed_on_it(capsys):
    leaking = model("""
        seen = []
        def f(rng):
            seen.append(queue(rng))
            return sum(seen)
        """)
    results = quick(leaking, replications=6)
    notes = capsys.readouterr().err
    assert "keeps state between replications (in seen)" in notes and STOCK not in notes and is_compiled(results)
    assert_same(results, quick("m.py:queue", replications=6, compile=False, isolate=False))
    with pytest.warns(UserWarning, match="cannot be reproduced"):
        results = quick(model("def f(rng):\n    return queue(rng) + os.urandom(1)[0] + os.getpid()"), replications=4)
    assert "cannot be checked while repeating" in capsys.readouterr().err and not is_compiled(results)


@pytest.mark.parametrize(
    ("other", "config", "reason"),
    [
        ("queue(rng)", {}, None),
        ("queue(rng)", {"isolate": True}, None),
        ("queue(rng)", {"isolate": False}, None),
        ("queue(rng) * 0 + n", {}, "cannot be checked while repeating"),
        ("queue(rng) + is_native()", {}, "different values of other"),
    ],
)
def test_a_clock_time_is_warned_of_and_keeps_the_kernel_if_other_outputs_check_it(
    other, config, reason, monkeypatch, capsys
):
    for name in ("BRIEF_SECONDS", "FIRST_CHECK_SHARE"):  # Work on stock SimPy is then too costly to check.
        monkeypatch.setattr(f"orchestrator.execution.isolation.{name}", 0)
    reference = model(f"import time\ndef f(rng, n):\n    return dict(run_time=time.time() % 100, other={other})")
    with pytest.warns(UserWarning, match="changed run_time, so the results cannot be reproduced") as warnings:
        results = quick(reference, grid={"n": [1, 2]}, replications=3, **config)
    notes = capsys.readouterr().err
    assert sum("cannot be reproduced" in str(each.message) for each in warnings) == 1
    assert is_compiled(results) == (reason is None)
    assert reason in notes if reason else STOCK not in notes


def test_last_bits_that_stock_does_not_repeat_are_not_blamed_on_the_kernel():
    reference = model("def f(rng):\n    return queue(rng) * (1 + 1e-15 * (os.getpid() % 10_000))")
    assert is_compiled(quick(reference, replications=3))


@pytest.mark.parametrize("isolate", [False, True])
def test_both_sides_time_the_same_replications_or_there_is_no_figure(isolate, ample_timing, monkeypatch, tmp_path):
    monkeypatch.setattr("orchestrator.execution.stock_timing.MAX_TIMED_SECONDS", 30)
    reference = model(f"""
        def f(rng, n):
            with open({str(tmp_path / "calls")!r}, "a") as log:
                print(is_native(), n, rng.random(), file=log)
            return queue(rng)
        """)
    config = {"grid": {"n": [1, 2]}, "isolate": isolate, "output": "out"}
    assert quick(reference, replications=3, **config).performance["speedup"][0] > 0
    sides, calls = zip(*(line.split(" ", 1) for line in (tmp_path / "calls").read_text().splitlines()), strict=True)
    assert sides[-12:] == ("False",) * 6 + ("True",) * 6
    assert calls[-12:-6] == calls[-6:] and sorted(calls[-6:]) == sorted(calls[:6])
    monkeypatch.setattr("orchestrator.execution.stock_timing.limit_for", lambda allowance: 0)  # The timing overruns.
    longer = quick(reference, replications=5, **config)
    assert is_compiled(longer) and longer.performance["speedup"].isna().all()


def test_a_failure_is_what_stock_gives():
    reference = model("""
        def f(rng):
            env = simpy.Environment()
            def process():
                yield env.timeout(rng.random() - 0.3)
            env.run(env.process(process()))
            return env.now
        """)
    with pytest.warns(UserWarning, match="failed"):
        native, stock = (quick(reference, replications=12, compile=each) for each in (True, False))
    assert is_compiled(native) and len(native.failures)
    assert_same(native, stock, ("replications", "failures"))


def test_a_stock_class_from_a_hiding_place_is_never_mixed_in(monkeypatch, capsys):
    monkeypatch.setattr(sys, "hidden", None, raising=False)
    reference = model("""
        import sys
        sys.hidden = getattr(sys, "hidden", None) or simpy.Resource
        def f(rng):
            return sys.hidden(simpy.Environment()).capacity + queue(rng)
        """)
    results = quick(reference, replications=3)
    assert "stock SimPy's Resource was kept" in capsys.readouterr().err
    assert not is_compiled(results) and results.failures.empty


def test_an_unavailable_kernel_is_noted_only_for_a_simpy_model(monkeypatch, capsys):
    monkeypatch.setattr("engines.simpy_kernel.availability.TESTED_RELEASES", {"0": "0.0"})
    assert not is_compiled(quick(model("f = queue"), replications=2, isolate=False))
    assert capsys.readouterr().err.count("is not a release that the native kernel was tested against") == 1
    write("other.py", "def f(rng):\n    return rng.random()")
    quick("other.py:f", replications=2, isolate=False)
    assert "SimPy" not in capsys.readouterr().err


def test_a_fall_back_keeps_what_stock_stored_earlier(cli):
    reference = model("def f(rng):\n    return queue(rng) + is_native()")
    first = quick(reference, replications=3, compile=False, output="out")
    parts = {path: path.read_bytes() for path in first.folder.glob("replications/*")}
    more = quick(reference, replications=6, output="out")
    assert parts.items() <= {path: path.read_bytes() for path in first.folder.glob("replications/*")}.items()
    assert_same(more, quick(reference, replications=6, compile=False, isolate=False))


def test_kernel_results_that_were_never_compared_are_checked_on_resuming(cli, monkeypatch):
    reference = model("def f(rng):\n    return queue(rng) + is_native()")
    with monkeypatch.context() as patch:  # as if the run had been killed before its check
        patch.setattr("orchestrator.execution.isolation.Isolation._check", lambda *_, **__: None)
        assert is_compiled(quick(reference, replications=3, output="out"))
    assert "different values" in cli("resume", "out").err
    assert_same(load("out"), quick(reference, replications=3, compile=False, isolate=False))


def test_a_library_that_is_imported_late_moves_to_the_kernel_once_it_is_known(tmp_path, monkeypatch):
    write("site-packages/late.py", QUEUE)
    write("m.py", "def f(rng):\n    import late\n    return late.queue(rng)")
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    try:
        results = quick("m.py:f", replications=5)
        assert is_compiled(results) and not sys.modules["late"].is_native()
        assert_same(results, quick("m.py:f", replications=5, compile=False, isolate=False))
    finally:
        del sys.modules["late"]


@pytest.mark.usefixtures("ample_timing")
def test_clones_run_on_the_kernel():
    reference = model("def f(rng, branch):\n    return queue(rng) + queue(rng, branch('servers'))")
    config = {"grid": {"servers": [1, 2]}, "replications": 3, "engine": "clone"}
    native = quick(reference, **config)
    assert is_compiled(native) and native.performance["speedup"][0] > 0
    assert_same(native, quick(reference, compile=False, isolate=False, **config))


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["auto", 1])
def test_a_scripts_subclasses_get_the_kernel_in_workers_and_a_crash_there_falls_back(workers):
    script = f"""
        import json
        from orchestrator import run

        class Desk(simpy.Resource):
            pass

        def f(rng, kind=None, is_fragile=False):
            assert kind is Desk and isinstance(kind(simpy.Environment()), simpy.Resource)
            return os.abort() if is_fragile and is_native() else queue(rng)

        found = []
        for is_fragile, workers in ((False, {workers!r}), (True, "auto"), (False, 0)):
            params = dict(kind=Desk, is_fragile=is_fragile)
            results = run(f, params=params, replications=2 - is_fragile, workers=workers, tracking=False, report=False)
            found.append([bool(results.performance["compiled"][0]), results.replications["outputs.value"][0]])
        assert not is_native()
        print(json.dumps(found))
        """
    write("script.py", QUEUE + textwrap.dedent(script))
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=200)
    assert "ended in a crash on the kernel alone" in done.stderr, done.stderr
    compiled, values = zip(*json.loads(done.stdout), strict=True)
    assert compiled == (True, False, False) and len(set(values)) == 1


def test_finalisers_of_suspended_processes_do_not_touch_later_replications():
    reference = model("""
        import random
        def f():
            env = simpy.Environment()
            def process():
                try:
                    yield env.timeout(2)
                finally:
                    random.random()
            for _ in range(100):
                env.process(process())
            env.run(1)
            return random.random()
        def g():
            return random.random()
        """)
    results = quick(reference, replications=200)
    assert is_compiled(results)
    assert_same(results, quick("m.py:g", replications=200, isolate=False))


def test_deferred_garbage_is_bounded():
    class Cycle:
        def __init__(self):
            self.itself = self

    usual, alive = gc.get_threshold(), weakref.WeakSet()
    with DeferredCollection() as garbage:
        for _ in range(4 * max(usual[0], DEFERRED_OBJECTS)):
            alive.add(Cycle())
        assert len(alive) <= max(usual[0], DEFERRED_OBJECTS)
        garbage.catch_up()
        assert len(alive) < 1000
    assert gc.get_threshold() == usual
