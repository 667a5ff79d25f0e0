"""Imports files that were written as scripts, and says what is in the way when that goes wrong.

A script may run its simulation at its top level, read the command line, ask for input, draw random numbers or open a
plot, and each worker imports it again. `model_source` uses this module at three points. Before the import, the
`refuse_` functions reject what cannot work. During it, `importing` fixes the arguments and the seeds, refuses `input()`
and skips `pyplot.show()`. After a failure, `import_failure` finds the user's line and the way out.
"""

import ast
import builtins
import importlib
import linecache
import os
import random
import re
import sys
import threading
import traceback
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from engines import notes
from engines.errors import suggest
from engines.runtime.generators import GLOBAL_GENERATORS, has_drawn
from orchestrator.common.attributes import replaced
from orchestrator.errors import ExperimentError
from orchestrator.loading import imports
from orchestrator.loading.assignments import Function, dotted, is_main_guard, parse, run_on_import
from orchestrator.loading.missing_files import missing_file_advice

IMPORT_SEED = 20_240_229  # Changing it would change stored results of models that draw when imported.
SLOW_SECONDS = 10.0
GUARD = 'Put the code that runs it as a script under `if __name__ == "__main__":`.'
WRAP = "Put the lines that build and run the simulation in a function that returns its outputs"
_importing: list[str] = []  # the files of the models now being imported


class RunsAsScript(BaseException):
    """Says what a file does on import. It is no Exception, since a script may catch those and ask again."""


def refuse_notebook(reference: str) -> None:
    """Raises ExperimentError, with the way out, if a model's reference names a notebook."""
    if match := re.fullmatch(r"(.*)\.ipynb(?::(.*))?", reference, re.IGNORECASE):
        stem, name = os.path.basename(match[1]), match[2] or "NAME"
        raise ExperimentError(
            f"{stem}.ipynb is a notebook, which cannot be imported. Call orchestrator.run({name}) in the notebook, "
            f"or copy the model's cells to {stem}.py and write model={stem}.py:{name}."
        )


def refuse_without_function(file: Path, text: bytes, name: str) -> None:
    """Refuses, without running it, a script that lacks the model's function because it does the work itself."""
    is_named = name and re.search(rb"\b%b\b" % re.escape(name.partition(".")[0].encode()), text)
    may_gain_names = re.search(rb"import\s+\*|globals\(|exec\(|__getattr__|setattr\(", text)
    nodes = list(run_on_import(parse(text)))
    bound = {getattr(node, "asname", None) or getattr(node, "name", None) for node in nodes}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name)}
    if may_gain_names or (is_named and (name.partition(".")[0] in bound or b"global " in text)):
        return
    runs = [node for node in nodes if isinstance(node, ast.Call) and (dotted(node.func) or "").endswith(".run")]
    start = f"{file.name} defines no '{name}'" if name else f"model={file.name} names no function or class"
    way_out = f"{WRAP}, and write model={file.name}:{name or 'NAME'}."
    if runs:
        functions = [node.name for node in parse(text).body if isinstance(node, Function)]
        hint = f" {suggest(name, functions, 'functions')}" if name and functions else ""
        raise ExperimentError(f"{start}.{hint} It runs a simulation at its top level, line {runs[0].lineno}. {way_out}")
    does_work = any(isinstance(node, ast.Call | ast.For | ast.While) for node in nodes)
    if does_work and not any(isinstance(node, Function | ast.ClassDef | ast.Lambda) for node in nodes):
        raise ExperimentError(f"{start}. It is a script without any function. {way_out}")


def refuse_run_on_import(files: Collection[str]) -> None:
    """A file that runs its own model when imported would do so without end."""
    if any(file in files for file in _importing):
        raise RunsAsScript("it calls orchestrator.run() when it is imported")


def guarded_script(model: Any) -> Path | None:
    """The running script, if it defines this model and is now under its main guard, so that it can be imported."""
    main = sys.modules["__main__"]
    script = getattr(main, "__file__", None) or ""
    is_own = getattr(model, "__module__", "") == "__main__" and vars(main).get(getattr(model, "__name__", "")) is model
    if not is_own or not script.endswith(".py") or not os.path.isfile(script):
        return None
    frames = traceback.walk_stack(sys._getframe())
    lines = [line for frame, line in frames if frame.f_globals is vars(main) and frame.f_code.co_name == "<module>"]
    body = parse(Path(script).read_bytes()).body
    is_defined = any(getattr(node, "name", None) == model.__name__ for node in body)
    guards = [range(node.lineno, (node.end_lineno or 0) + 1) for node in body if is_main_guard(node)]
    is_guarded = any(line in guard for line in lines for guard in guards)
    return Path(os.path.abspath(script)) if is_defined and is_guarded else None


def script_arguments() -> list[str]:
    """Those of the user's script. Our own command's arguments are not the model's."""
    script = getattr(sys.modules["__main__"], "__file__", None) or ""
    return sys.argv[1:] if script.endswith(".py") and imports.is_users(os.path.abspath(script)) else []


@contextmanager
def importing(file: str, text: bytes, arguments: Sequence[str], is_first: bool) -> Iterator[None]:
    """Makes an import the same in every process, and keeps it from waiting for a person.

    The global generators of `random` and NumPy are seeded for it, and restored afterwards. Notes are given only if
    `is_first`, so that importing a variant does not repeat them.
    """
    is_over = False
    ask = builtins.input
    standard, numpy = random.getstate(), np.random.get_state()

    def refuse_input(*prompt: Any) -> str:
        if is_over:
            return ask(*prompt)
        raise RunsAsScript("it calls input() when it is imported, and nobody can answer in a worker")

    with ExitStack() as stack:
        stack.enter_context(replaced(sys, "argv", [file, *arguments]))
        stack.enter_context(replaced(builtins, "input", refuse_input))
        stack.enter_context(_plots_not_shown(file, text, is_first))
        _importing.append(file)
        random.seed(IMPORT_SEED)
        np.random.seed(IMPORT_SEED)
        try:
            yield
            if is_first and any(map(has_drawn, GLOBAL_GENERATORS.values())):
                name = os.path.basename(file)
                notes.tell(f"{name} draws random numbers as it is imported, so every replication has the same ones.")
        finally:
            is_over = True
            _importing.pop()
            random.setstate(standard)
            np.random.set_state(numpy)


@contextmanager
def _plots_not_shown(file: str, text: bytes, is_first: bool) -> Iterator[None]:
    """A window would hold up each process until someone closed it."""
    nodes = run_on_import(parse(text)) if b"show(" in text and b"pyplot" in text else ()
    if not any("pyplot" in ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)):
        yield
        return
    pyplot = importlib.import_module("matplotlib.pyplot")
    figures = set(pyplot.get_fignums())
    lines = []  # on which show() was called
    try:
        with replaced(pyplot, "show", lambda *_, **__: lines.append(sys._getframe(1).f_lineno)):
            yield
    finally:
        if lines:
            for figure in set(pyplot.get_fignums()) - figures:
                pyplot.close(figure)
    if lines and is_first:
        name = os.path.basename(file)
        notes.tell(f"{name} calls show() when it is imported (line {lines[0]}); that is skipped. {GUARD}")


@contextmanager
def slow_import_explained(terminal: TextIO) -> Iterator[None]:
    """Says which line an import is at once it has taken long. It may be loading data, so it is not stopped."""
    importer = threading.get_ident()

    def explain() -> None:
        stack = traceback.extract_stack(sys._current_frames()[importer])
        if lines := [each for each in _users_frames(stack) if each.name == "<module>"]:
            print(
                f"Importing the model has taken {SLOW_SECONDS:g} s, and is at {_place(lines[-1])}: `{lines[-1].line}`. "
                f"Each worker imports it again. Does that line run a simulation or wait for a window? {GUARD}",
                file=terminal,
                flush=True,
            )

    timer = threading.Timer(SLOW_SECONDS, explain)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # No thread may be left when the process forks.


def _users_frames(frames: Sequence[traceback.FrameSummary]) -> list[traceback.FrameSummary]:
    return [each for each in frames if each.filename.endswith(".py") and imports.is_users(each.filename)]


def _place(frame: traceback.FrameSummary) -> str:
    return f"{os.path.basename(frame.filename)}, line {frame.lineno}"


def import_failure(error: BaseException, folders: Sequence[Path]) -> str:
    """What follows "Importing FILE failed": the place, the cause and the way out."""
    stack = traceback.extract_tb(error.__traceback__)
    frames = _users_frames(stack)
    place = f" in {_place(frames[-1])}" if frames else ""
    if isinstance(error, RunsAsScript):
        return f"{place}: {error}. {GUARD}"
    advice = "Correct it, and run again."
    if isinstance(error, ModuleNotFoundError):
        advice = f"Install that package for {sys.executable}, or correct its name."
    elif frames and _reads_arguments(error, stack, frames[-1]):
        advice = f"It reads the command line when it is imported. Make those values arguments of the model. {GUARD}"
    elif isinstance(error, SystemExit):
        advice = GUARD
    elif path := _missing_path(error):
        advice = missing_file_advice(path, Path.cwd(), folders)
    return f"{place}: {type(error).__name__}: {str(error).rstrip('.')}. {advice}"


def _reads_arguments(error: BaseException, stack: traceback.StackSummary, last: traceback.FrameSummary) -> bool:
    """Whether a failure seems to come from reading the command line. `last` is the user's innermost frame."""
    if any({"argparse.py", "optparse.py", "click", "docopt.py"} & set(Path(each.filename).parts) for each in stack):
        return True
    # A script that finds too few arguments usually prints its usage and exits, a few lines further on.
    line = last.lineno or 0
    nearby = linecache.getlines(last.filename)[max(0, line - (4 if isinstance(error, SystemExit) else 1)) : line]
    return "argv" in "".join(nearby)


def _missing_path(error: BaseException) -> str | None:
    """The path that a FileNotFoundError is about, if it gives one."""
    if not isinstance(error, FileNotFoundError):
        return None
    if isinstance(error.filename, str | os.PathLike):
        return os.fspath(error.filename)
    match = re.fullmatch(r"(.+) not found\.", str(error))  # as NumPy words it
    return match[1] if match else None
