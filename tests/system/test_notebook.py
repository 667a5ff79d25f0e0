"""The Python interface in a real Jupyter kernel, and progress elsewhere."""

import io
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

from benchmarks.notebook import jupyter_kernel
from orchestrator.common import progress

CLASSES = """
import simpy

class Shop:
    def __init__(self, env, tills):
        self.env, self.tills, self.waits = env, simpy.Resource(env, tills), []

    def customer(self, arrival, service):
        yield self.env.timeout(arrival)
        with self.tills.request() as turn:
            yield turn
            self.waits.append(self.env.now - arrival)
            yield self.env.timeout(service)
"""
MODEL = """
def shop(rng, tills: int = 1):
    print("the shop opens")
    env = simpy.Environment()
    store = Shop(env, tills)
    for _ in range(4):
        env.process(store.customer(0, SERVICE))
    env.run()
    return {"wait": sum(store.waits), "noise": rng.random()}
"""
SLOW = """
import time

def slow(rng):
    time.sleep(0.05)
    return rng.random()
"""
QUICK = "report=False, tracking=False"


class Notebook:
    """Runs cells, and keeps the messages of the last one."""

    def __init__(self, manager, client):
        self.manager, self.client, self.messages = manager, client, []

    def run(self, code, status="ok", interrupt_when=lambda text: False):
        self.messages, interrupts = [], []

        def receive(message):
            self.messages.append(message)
            if not interrupts and interrupt_when(message["content"].get("data", {}).get("text/plain", "")):
                interrupts.append(self.manager.interrupt_kernel())

        reply = self.client.execute_interactive(code, timeout=120, output_hook=receive, stop_on_error=False)
        assert reply["content"]["status"] == status, "\n".join(reply["content"].get("traceback", []))
        return self

    def contents(self, kind):
        return [message["content"] for message in self.messages if message["msg_type"] == kind]

    @property
    def streams(self):
        return "".join(content["text"] for content in self.contents("stream"))

    @property
    def notes(self):
        shown = self.contents("display_data")
        return "\n".join(each["data"]["text/plain"] for each in shown if "display_id" not in each["transient"])

    @property
    def bar(self):
        """The texts that the one updating display has shown."""
        (first,) = [each for each in self.contents("display_data") if "display_id" in each["transient"]]
        updates = self.contents("update_display_data")
        assert all(each["transient"] == first["transient"] for each in updates)
        return [each["data"]["text/plain"] for each in (first, *updates)]

    @property
    def result(self):
        return self.contents("execute_result")[0]["data"]


@pytest.fixture
def notebook():
    with jupyter_kernel() as (manager, client):
        yield Notebook(manager, client).run("from orchestrator import load, run")


@pytest.mark.slow
def test_a_session_with_the_defaults(notebook):
    notebook.run(CLASSES).run("SERVICE = 1").run(MODEL)
    notebook.run("results = run(shop, grid={'tills': [1, 2]}, replications=5); results")
    assert notebook.streams == ""
    assert notebook.bar[0] == "replicate: 0% done"
    assert notebook.bar[-1] == ""
    assert "model.log" in notebook.notes
    assert all(part in notebook.result["text/html"] for part in ("<table>", "wait", "<img", "report.html"))
    (log,) = Path("results").rglob("model.log")
    assert log.read_text() == "the shop opens\n" * 10

    waits = "results.summary.query('output == \"wait\"')['mean'].tolist()"
    assert notebook.run(waits).result["text/plain"] == "[6.0, 2.0]"
    again = f"results = run(shop, grid={{'tills': [1, 2]}}, replications=5); {waits}"
    assert notebook.run("SERVICE = 2").run(again).result["text/plain"] == "[12.0, 4.0]"
    again = again.replace("replications=5", f"replications=5, {QUICK}")
    notebook.run(CLASSES.replace("now - arrival", "now + 1"))
    assert notebook.run(again).result["text/plain"] == "[16.0, 8.0]"
    notebook.run(MODEL.replace("range(4)", "range(2)"))
    assert notebook.run(again).result["text/plain"] == "[4.0, 2.0]"
    assert notebook.streams == ""
    assert notebook.run("type(simpy.Environment()).__module__").result["text/plain"] == "'simpy.core'"

    # An interrupt reaches every process of the kernel's group, also those that earlier runs left waiting.
    notebook.run(SLOW)
    long_run = "results = run(slow, replications=80, output='slow', report=False)"
    notebook.run(long_run, "error", interrupt_when=lambda text: "left" in text)
    assert notebook.contents("error")[0]["traceback"] == ["KeyboardInterrupt"]
    assert "Interrupted" in notebook.notes
    assert (notebook.streams, notebook.bar[-1]) == ("", "")
    assert 0 < int(notebook.run("len(load('slow').replications)").result["text/plain"]) < 80
    assert notebook.run(long_run).streams == ""
    whole = f"run(lambda rng: rng.random(), replications=80, workers=0, {QUICK})"
    notebook.run(f"assert results.replications.equals({whole}.replications)")


@pytest.mark.slow
def test_bad_input_and_failures(notebook):
    notebook.run("def model(rng, a: float = 1):\n    return rng.random() + 1 / a")
    notebook.run("run(model, replicatons=3)", "error")
    (line,) = notebook.contents("error")[0]["traceback"]
    assert line.startswith("ExperimentError: 'replicatons' is not a key")
    notebook.run("import pickle, sys; pickle.loads(pickle.dumps(sys.last_value))")

    for _ in range(2):  # Python shows a warning only once for each place, unless its filters have changed.
        notebook.run(f"run(model, grid={{'a': [0, 1]}}, replications=3, workers=0, {QUICK})")
        assert "UserWarning" in notebook.streams
        assert "ZeroDivisionError" in notebook.result["text/html"]


@pytest.mark.slow
def test_a_saved_notebook_keeps_no_bar_of_a_search_on_ray():
    code = f"""
from orchestrator import run
def model(rng, a: float = 1):
    return rng.random() + a
results = run(model, grid={{"a": [1, 2, 3]}}, search="select", workers=1, {QUICK})
"""
    document = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    with jupyter_kernel() as (manager, _):
        manager.client_class = "jupyter_client.asynchronous.AsyncKernelClient"
        runner = NotebookClient(document, km=manager, timeout=120)
        runner.execute()
        runner.kc.stop_channels()
    outputs = document.cells[0].outputs
    assert {output.output_type for output in outputs} == {"display_data"}  # and so no warning from Ray
    texts = [output.data["text/plain"] for output in outputs]
    assert texts.count("") == 1
    assert not any("% done" in text for text in texts)


def test_notes_and_brief_work_do_not_import_rich():
    program = """
import sys
from orchestrator.common import console, progress
sys.stderr.isatty = lambda: True
reporter = progress.Progress()
with reporter.progress("work", 2) as update:
    update(1)
    reporter.note("a note")
print("rich" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr) == ("False\n", "a note\n")


def test_longer_work_gets_a_bar_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "BAR_DELAY_SECONDS", 0)
    reporter = progress.Progress()
    with reporter.progress("[work]", 4) as update:
        update(1)
        reporter.note("a note")
        update(3)
    assert all(part in terminal.getvalue() for part in ("[work]", "25%", "a note\n", "75%"))


def test_the_time_left_leaves_out_starting_up(monkeypatch, capsys):
    clock = iter([0, 100, 120])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.Progress().progress("work", 10) as update:
        update(1)
        update(3)
    assert capsys.readouterr().err == "work: 10% done\nwork: 30% done, 0:01:10 left\n"
