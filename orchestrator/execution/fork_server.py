"""A process that imports the model but never runs it, and forks a copy of itself for each replication.

It has none of the threads of Ray, Arrow and Rich, which make a worker unsafe to fork. Where the system cannot fork, or
the model starts a thread as it is imported, a new process runs each replication instead.

It loads the model with stock SimPy, and turns to the native kernel only for the requests that ask for it.

The worker writes pickled requests to the server's standard input, and reads one reply to each from its standard output.
The server's first message says whether it can fork. What the model prints goes to a file.
"""

import faulthandler
import gc
import importlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from engines import notes
from engines.collector import ResultCollector
from engines.compiler.cache import compiling
from engines.fallback import Difference, Tier
from engines.interface import Design, Engine
from engines.modelling.model import Model
from engines.runtime import forks
from engines.runtime.functions import state_of
from engines.runtime.model_state import is_library_file
from orchestrator.common.hash_seed import HASH_SEED
from orchestrator.common.processes import DETACHED, end_processes
from orchestrator.common.template_process import Fork, Program, fork_from_template
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.execution.fixed_seeds import Seeding, seeding_traced
from orchestrator.execution.output_capture import read_prints
from orchestrator.execution.shared_files import ScratchFiles
from orchestrator.execution.stock_timing import Timing, TimingPlan, end_process_after, time_designs
from orchestrator.execution.timing import processor_seconds
from orchestrator.loading.file_watch import FileWatcher
from orchestrator.loading.imports import adopt_search_path
from orchestrator.loading.model_source import ModelSource
from orchestrator.loading.simpy_swap import KernelFault, KernelUse, NotSwappable, SimPySwap, kernel_watch, stock_note

SINGLE_THREADED = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Launch(NamedTuple):
    """All that a new process starts from, taken before the model could change any of it."""

    source: ModelSource
    folder: str
    environment: dict[str, str]
    search_path: list[str]

    @classmethod
    def now(cls, source: ModelSource) -> "Launch":
        return cls(source.portable(), os.getcwd(), {**SINGLE_THREADED, **os.environ, **HASH_SEED}, list(sys.path))


class Request(NamedTuple):
    """Replications for the server to run."""

    engine: type[Engine]
    designs: Sequence[Design]
    replications: range
    timeout: float | None = None  # for one replication
    seconds: float = float("inf")  # after which no further replication starts
    isolated: bool = True  # if not, the engine does its own forking
    altered_seeds: frozenset[Seeding] | None = None  # if given, seeding is traced, and these get other values
    on_kernel: bool = False  # whether the model gets the SimPy kernel
    timing: TimingPlan | None = None  # if given, one copy times the designs, and gives no results


@dataclass
class Reply:
    """The results of a request, and what was seen of the model's files, seeds and imports on the way."""

    collector: ResultCollector
    opened: set[tuple[str, bool]] = field(default_factory=set)
    read_back: list[str] = field(default_factory=list)
    seedings: set[Seeding] = field(default_factory=set)
    libraries: list[str] = field(default_factory=list)  # the modules that the replication had to import
    prints: str = ""
    kernel_use: KernelUse = field(default_factory=KernelUse)
    timings: list[Timing] = field(default_factory=list)  # for each design, if they were timed

    def absorb(self, other: "Reply") -> None:
        self.collector.absorb(other.collector)
        self.opened |= other.opened
        self.read_back += other.read_back
        self.seedings |= other.seedings
        self.prints += other.prints
        self.kernel_use |= other.kernel_use


class ServerLost(RunStopped):
    """The process could not load the model, or died."""


def _each_replication(request: Request, run_one: Callable[[Request], Reply]) -> Reply:
    """Splits a request into single replications, in the order that a scheduler expects."""
    reply = Reply(ResultCollector(request.seconds))
    for design in request.designs:
        for number in request.replications:
            reply.absorb(run_one(request._replace(designs=[design], replications=range(number, number + 1))))
            if request.engine.batch_size == 1 and reply.collector.should_stop():
                return reply
    return reply


def _crash_reply(request: Request, status: int) -> Reply:
    """The failure of a single replication whose process ended with this exit status."""
    collector = ResultCollector()
    collector.compiled = False
    point, replication = request.designs[0].point, request.replications[0]
    collector.add_failure(forks.describe_death(point, replication, status, request.timeout))
    return Reply(collector)


class ForkServer:
    """The worker's end. The process starts at once, and loads the model while the worker carries on.

    With `from_template` it is a fork of the template process, if there is one. That spares it the imports, but its own
    forks cost more, since the template is larger.
    """

    def __init__(self, launch: Launch, source: ModelSource, from_template: bool = False) -> None:
        self._from_template = from_template
        self._launch, self._dumps, self._stack = launch, source.dumps, ExitStack()
        self._scratch = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        self._prints = self._scratch / "prints"
        (self._scratch / "launch").write_bytes(pickle.dumps((launch.source, launch.search_path)))
        self._start()

    def _start(self) -> None:
        self._can_fork: bool | None = None  # known once it has loaded the model
        arguments = [str(self._scratch / "launch")]
        program = Program(__name__, arguments, self._launch.folder, self._launch.environment)
        with self._prints.open("ab") as prints:
            forked = fork_from_template(program, prints.fileno()) if self._from_template else None
            self._process: Fork | subprocess.Popen[bytes] = forked or subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import main; main()", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=prints,
                cwd=self._launch.folder,
                env=self._launch.environment,
                **DETACHED,
            )

    def _receive(self) -> Any:
        assert self._process.stdout
        try:
            return pickle.load(self._process.stdout)
        except (OSError, EOFError):
            raise ServerLost(f"A fresh process for the model ended: {read_prints(self._prints)[-2000:]}") from None

    def await_start(self) -> bool:
        """Waits until the server has loaded the model, and returns whether it can fork."""
        if self._can_fork is None:
            with compiling:  # Like compiling, starting up is no part of the work.
                self._can_fork = self._receive()
            os.truncate(self._prints, 0)  # The driver has logged what importing prints.
        return self._can_fork

    def run(self, request: Request) -> Reply:
        """Waits for a request's results. A replication that crashes is a failure; a dead server raises ServerLost."""
        if self.await_start() or not (request.isolated or request.timing):
            return self._ask(request)
        return self._ask_once(request) if request.timing else _each_replication(request, self._ask_once)

    def _ask(self, request: Request) -> Reply:
        assert self._process.stdin
        with suppress(OSError):  # The missing reply tells of that.
            pickle.dump(self._dumps(request), self._process.stdin)
            self._process.stdin.flush()
        reply = self._receive()
        reply.prints = read_prints(self._prints)
        os.truncate(self._prints, 0)
        return reply

    def _ask_once(self, request: Request) -> Reply:
        """Without `fork`, a process serves one replication and is replaced."""
        self.await_start()
        try:
            return self._ask(request)
        except ServerLost:
            return _crash_reply(request, self._process.wait())
        finally:
            self._stop()
            self._start()

    def _stop(self) -> None:
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)  # The group is this server and its forks.
        else:
            end_processes([self._process.pid])
        self._process.communicate()

    def close(self) -> None:
        self._stop()
        self._stack.close()


class _Server:
    """The server's end, which holds the model as it was imported."""

    def __init__(self, source: ModelSource, model: Model, inputs: FileWatcher) -> None:
        self.inputs, self.scratch_files = inputs, ScratchFiles()
        self.can_fork = forks.is_fork_safe()
        self._swap = SimPySwap(source, model)
        self._positions = list(forks.file_positions()) if self.can_fork else []
        self._engines: dict[tuple[type[Engine], Model], Any] = {}

    def serve(self, request: Request) -> bytes:
        """Runs a request, and pickles the reply while the classes of its outputs are still those in `sys.modules`."""
        if request.timing:
            return self._serve_timing(request, request.timing)
        stock_model = self._swap.stock_model
        reply = Reply(ResultCollector())
        try:
            if request.on_kernel:
                self._load_kernel()
                with self._swap.active(request.designs) as (model, designs):
                    return pickle.dumps(self._run(model, request._replace(designs=designs)))
        except KernelFault as fault:
            reply.collector.difference = Difference(Tier.INTERPRETER, str(fault))
            return pickle.dumps(reply)
        except NotSwappable as reason:
            reply.collector.note(stock_note(stock_model.name, str(reason)))
        reply.absorb(self._run(stock_model, request._replace(on_kernel=False)))
        data = pickle.dumps(reply)
        if stock_model.editor:
            stock_model.editor.restore()  # The next request's parameters are unpickled among the unedited classes.
        return data

    def _serve_timing(self, request: Request, plan: TimingPlan) -> bytes:
        """Times one side in a copy of this process. The reply has no timings if the copy overruns or dies."""

        def timed() -> bytes:
            end_process_after(plan.limit)
            return pickle.dumps(Reply(ResultCollector(), timings=self._time_side(request, plan)))

        data = self._in_copy(timed)[0] if self.can_fork else timed()
        return data or pickle.dumps(Reply(ResultCollector()))

    def _time_side(self, request: Request, plan: TimingPlan) -> list[Timing]:
        """Times a request's designs in this process, or, if they are isolated, in a fork for each replication."""

        def run(design: Design, replications: range, seconds: float) -> ResultCollector:
            if request.isolated:
                part = request._replace(designs=[design], replications=replications, seconds=seconds)
                return _each_replication(part, self._run_forked).collector
            collector = ResultCollector(seconds)
            self._engine.run([design], replications, collector)
            return collector

        with ExitStack() as stack:
            model, designs = self._swap.stock_model, request.designs
            if request.on_kernel:
                self._load_kernel()
                model, designs = stack.enter_context(self._swap.active(designs))
            self._engine: Any = request.engine(model, False)
            return time_designs(run, designs, plan)

    def _load_kernel(self) -> None:
        """Loads the kernel's version of the model, if that has not been done, and drops what its import prints."""
        self._swap.load()
        sys.stdout.flush()
        os.ftruncate(2, 0)
        if self.can_fork:
            known = dict(self._positions)
            self._positions = [*(dict(forks.file_positions()) | known).items()]

    def _run(self, model: Model, request: Request) -> Reply:
        """Runs a request, and counts its processor seconds as `helper_s`, which the worker cannot measure."""
        if (request.engine, model) not in self._engines:
            self._engines[request.engine, model] = request.engine(model, False)
        self._engine = self._engines[request.engine, model]
        run_one = self._run_forked if self.can_fork else self._run_here
        if request.isolated:
            reply, seconds = processor_seconds(lambda: _each_replication(request, run_one))
        else:
            reply, seconds = processor_seconds(lambda: self._run_forking_engine(request))
        reply.collector.count(helper_s=seconds)
        return reply

    def _run_forking_engine(self, request: Request) -> Reply:
        """Runs an engine that forks by itself. Each of its copies reports the files that it opened."""
        engine, reply = self._engine, Reply(ResultCollector(begin=self.scratch_files.begin))
        engine.timeout, engine.may_fork, engine.files_opened = request.timeout, self.can_fork, []
        kernel_use = kernel_watch(request.on_kernel)
        engine.news = lambda: (self.inputs.opened, self.scratch_files.take(), kernel_use())
        with self.scratch_files.watched():
            engine.run(request.designs, request.replications, reply.collector)
        for opened, read_back, use in (*engine.files_opened, engine.news()):
            reply.opened |= opened
            reply.read_back += read_back
            reply.kernel_use |= use
        engine.may_fork = False
        return reply

    def _run_forked(self, request: Request) -> Reply:
        """Runs one replication in a copy of this process. A copy that is killed from outside is tried again."""
        with suppress(Exception, SystemExit):  # The replication will report it.
            state_of(self._engine.model.variant(request.designs[0].params)[0])  # Once, and not in every copy.
        for _ in range(forks.ATTEMPTS):
            data, status = self._in_copy(lambda: pickle.dumps(self._run_here(request)))
            if status != -signal.SIGKILL:
                break
        reply = pickle.loads(data) if data else _crash_reply(request, status)
        self._preload(reply.libraries)
        return reply

    def _in_copy(self, action: Callable[[], bytes]) -> tuple[bytes | None, int]:
        """What an action returns in a fork of this process, if it gets that far, and the fork's exit status."""
        reader, writer = os.pipe()
        if (child := forks.fork()) == 0:
            try:
                os.close(reader)
                forks.rewind_files(self._positions)
                forks.send_reply(writer, action())
            finally:
                os._exit(1)
        os.close(writer)
        return forks.read_reply(reader, child)

    def _run_here(self, request: Request) -> Reply:
        """After this, the process is no longer fresh."""
        if request.timeout and hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_REAL, request.timeout)
        elif request.timeout:
            faulthandler.dump_traceback_later(request.timeout, exit=True)
        reply, loaded = Reply(ResultCollector(), self.inputs.opened), set(sys.modules)
        with ExitStack() as stack:
            stack.enter_context(notes.listening(reply.collector.note))
            stack.enter_context(self.scratch_files.watched())
            if request.altered_seeds is not None:
                reply.seedings = stack.enter_context(seeding_traced(request.altered_seeds))
            kernel_use = kernel_watch(request.on_kernel)
            self._engine.run(request.designs, request.replications, reply.collector)
        reply.kernel_use = kernel_use()
        reply.read_back = self.scratch_files.take()
        files = {name: getattr(sys.modules[name], "__file__", None) for name in sys.modules.keys() - loaded}
        reply.libraries = sorted(name for name, file in files.items() if file and is_library_file(file))
        return reply

    def _preload(self, libraries: list[str]) -> None:
        """Otherwise each copy would import anew the libraries that the model imports inside its functions."""
        for name in libraries:
            with suppress(Exception):
                importlib.import_module(name)


def _watch_parent() -> None:
    """Starts a process that ends the server's whole group when the pipe from the worker closes."""
    import select

    if os.fork() == 0:
        os.close(1)
        watcher = select.poll()
        watcher.register(0, select.POLLHUP)
        watcher.poll()
        os.killpg(0, signal.SIGKILL)


def main() -> None:
    """The server's program. Its argument is a file with the pickled source of the model and the search path."""
    if hasattr(os, "fork"):
        _watch_parent()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    source, search_path = pickle.loads(Path(sys.argv.pop()).read_bytes())
    adopt_search_path(search_path)
    inputs = FileWatcher()
    try:
        with source.loaded() as model, inputs.watched():
            server = _Server(source, model, inputs)
            gc.freeze()  # A collection in a copy would touch, and so copy, every page.
            reply = pickle.dumps(server.can_fork)
            while True:
                sys.stdout.flush()
                replies.write(reply)
                replies.flush()
                reply = server.serve(pickle.loads(pickle.load(requests)))
    except ExperimentError as error:
        sys.exit(str(error))
