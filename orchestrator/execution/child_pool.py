"""One child process as a pool, for work that should not wait for Ray.

The child is to the driver what an actor is: it loads the model from its source, keeps a crash record, and is replaced
under a new number when it dies. It is a fork of the template process, or a new interpreter where there is none.
"""

import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from orchestrator.common.template_process import Fork, Program, fork_from_template, start_template, worker_environment
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.execution import child
from orchestrator.execution.child import Reply
from orchestrator.execution.crash_record import CrashReport, read_crash_report
from orchestrator.execution.output_capture import read_prints
from orchestrator.execution.pool import (
    LOW_MEMORY,
    POLL_SECONDS,
    SingleWorker,
    WorkerCrash,
    WorkerLost,
    packed_arguments,
    packed_shard,
)
from orchestrator.execution.shards import Outcome, Shard
from orchestrator.execution.worker_setup import Setup

MAX_FAILED_STARTS = 3
TIDY_SECONDS = 1.0
FREE_MEMORY = "Free some, or use workers=0, which needs no second copy of the model."


class _Interpreter:
    """A program in a new interpreter, with the interface of a `Fork`. Like one, it ends when this process does."""

    def __init__(self, program: Program, stderr: int) -> None:
        from orchestrator.common.processes import DETACHED, ProcessReaper

        assert program.scratch
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {program.module} import main; main()", *program.arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            cwd=program.folder,
            env=program.environment,
            **DETACHED,
        )
        assert self._process.stdin and self._process.stdout
        self.stdin, self.stdout = self._process.stdin, self._process.stdout
        self._reaper = ProcessReaper(program.scratch)
        self._reaper.watch(self._process.pid)

    def kill(self) -> None:
        self._reaper.release()

    def wait(self) -> int:
        self._reaper.close()
        return self._process.wait()


class _Child:
    """One child process. A thread reads its replies, since Windows cannot wait for a pipe with a time limit."""

    def __init__(self, number: int, setup: Setup, may_fork: bool) -> None:
        self.number = number
        self.has_started = False
        self.is_busy = True
        self.folder = tempfile.mkdtemp(prefix="orchestrator-")
        self.prints = Path(self.folder, "prints")
        program = Program(child.__name__, [self.folder], setup.start_folder, worker_environment(), self.folder)
        with self.prints.open("ab") as prints:
            forked = fork_from_template(program, prints.fileno()) if may_fork else None
            self.process: Fork | _Interpreter = forked or _Interpreter(program, prints.fileno())
        self._replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=self._read, name="child process", daemon=True).start()

    def _read(self) -> None:
        with self.process.stdout as pipe, suppress(OSError, EOFError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(pipe))
        self._replies.put(None)

    def send(self, message: object) -> None:
        self.is_busy = True
        with suppress(OSError):  # The missing reply tells of that.
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def receive(self, seconds: float) -> Reply | None:
        """The reply, or None if the process has died. Raises queue.Empty if neither happens in time."""
        message = self._replies.get(timeout=seconds)
        self.is_busy = False
        return None if message is None else pickle.loads(message)

    def await_reply(self) -> Reply | None:
        """Waits in short spells, since Ctrl-C cannot break a long one on Windows."""
        while True:
            with suppress(queue.Empty):
                return self.receive(POLL_SECONDS)

    def end(self) -> None:
        """Ends the process with all that it started, and waits for that."""
        self.process.wait()
        with suppress(OSError):
            self.process.stdin.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def _start_failure(status: int, last_words: str) -> RunStopped:
    """The error for a child that died as it started. The driver has loaded the same model, so the input is not bad."""
    if LOW_MEMORY.search(last_words) or (hasattr(signal, "SIGKILL") and status == -signal.SIGKILL):
        return RunStopped(
            f"The worker process was killed while it loaded the model, probably for want of memory. {FREE_MEMORY}"
        )
    return RunStopped(
        f"The worker process died while it loaded the model ({last_words or 'it gave no reason'}). "
        "Use workers=0 to run in this process."
    )


class ChildPool(SingleWorker):
    """At most one child process at a time. `numbers` gives each a worker's number."""

    actors = 1

    def __init__(self, setup: Setup, dumps: Callable[[Any], bytes], numbers: Iterator[int]) -> None:
        self.setup, self.dumps, self._numbers = setup, dumps, numbers
        self._child: _Child | None = None
        self._retired: list[_Child] = []
        self._failed_starts = 0

    def await_start(self) -> None:
        """Waits until a child has loaded the model."""
        while not self.idle():
            self.wait()

    def _start(self) -> _Child:
        may_fork = not self._failed_starts
        if may_fork:
            start_template()
        try:
            self._child = _Child(next(self._numbers), self.setup, may_fork)
        except OSError as error:
            raise RunStopped(f"A worker process could not start: {error}. Use workers=0 to run in this one.") from None
        self._child.send(self.setup)
        return self._child

    def idle(self) -> list[int]:
        return [self._child.number] if self._child and not self._child.is_busy else []

    def has(self, worker: int) -> bool:
        return self._child is not None and self._child.number == worker

    @property
    def is_running_shard(self) -> bool:
        return self._child is not None and self._child.has_started and self._child.is_busy

    def submit(self, worker: int, shard: Shard) -> None:
        assert self._child
        self._child.send(("run_packed", packed_arguments(self.dumps, packed_shard(shard))))

    def wait(self, seconds: float = POLL_SECONDS) -> list[tuple[int, Outcome | WorkerCrash]]:
        current = self._child or self._start()
        if not current.is_busy:
            return []
        try:
            reply = current.receive(seconds)
        except queue.Empty:
            return []
        if not current.has_started:
            self._see_start(current, reply)
            return []
        if reply and not reply.error:
            return [(current.number, reply.value)]
        crash_report = CrashReport()
        with suppress(OSError):
            crash_report = read_crash_report(current.folder)
        self._end()
        return [(current.number, WorkerCrash(crash_report, reply.error if reply else ""))]

    def _see_start(self, current: _Child, reply: Reply | None) -> None:
        """Takes a child's first reply. One that died while starting is tried again a few times."""
        if reply and LOW_MEMORY.search(reply.error):
            raise RunStopped(f"The worker process ran out of memory while it loaded the model. {FREE_MEMORY}")
        if reply and reply.error:
            raise ExperimentError(f"The worker process could not load the model. {reply.error}")
        if reply:
            current.has_started = True
            self._failed_starts = 0
            return
        last_words = read_prints(current.prints).strip().rpartition("\n")[2][:300] if current.prints.exists() else ""
        self._end()
        self._failed_starts += 1
        if self._failed_starts >= MAX_FAILED_STARTS:
            raise _start_failure(current.process.wait(), last_words)

    def call(self, worker: int, method: str, *arguments: Any) -> Any:
        if not (self._child and self.has(worker)):
            raise WorkerLost("The worker process has died.")
        self._child.send((method, packed_arguments(self.dumps, arguments)))
        reply = self._child.await_reply()
        if reply is None:
            self._end()
            raise WorkerLost("The worker process has died.")
        if reply.error:
            raise WorkerLost(reply.error)
        return reply.value

    def _end(self) -> None:
        ended, self._child = self._child, None
        if ended:
            ended.end()

    def abandon(self) -> None:
        if self.is_running_shard:
            self._end()

    def retire(self) -> None:
        """Ends the child without waiting for that. An idle one first tidies up after the processes it started."""
        if self._child is None:
            return
        if self._child.is_busy:
            self._child.process.kill()
        else:
            with suppress(OSError):
                self._child.process.stdin.close()
        self._retired.append(self._child)
        self._child = None

    def close(self) -> None:
        """Ends the child, and waits until it is gone."""
        self.retire()
        while self._retired:
            retired = self._retired.pop()
            with suppress(queue.Empty):
                retired.receive(0 if retired.is_busy else TIDY_SECONDS)
            retired.end()
