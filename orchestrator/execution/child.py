"""The program of the child process: one worker, which the driver calls through a pair of pipes.

The first message is the `Setup`, and each later one names a method of the `Worker`, with its pickled arguments. Each
gets one `Reply`. `child_pool` is the driver's end.
"""

import io
import os
import pickle
import sys
import traceback
from pathlib import Path
from typing import IO, Any, NamedTuple

from orchestrator.errors import ExperimentError
from orchestrator.execution.worker_setup import load_worker
from orchestrator.loading import pickling


class Reply(NamedTuple):
    """What a call returned, or else the text of its error."""

    value: Any = None
    error: str = ""


def preload() -> None:
    """Imports, in the template process, what any worker would import during its first shard."""
    import engines.sampling.replicate  # noqa: F401


def _take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Moves the pipes from the standard streams, which are the model's to use."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    for stream in (sys.stdout, sys.stderr):
        assert isinstance(stream, io.TextIOWrapper)
        stream.reconfigure(encoding="utf-8", errors="backslashreplace", line_buffering=True)
    descriptors = [requests.fileno(), replies.fileno()]

    def let_go() -> None:
        """The driver learns of our death when the pipe closes, so a fork that the model makes must not hold it."""
        while descriptors:
            os.dup2(nothing, descriptors.pop(), inheritable=False)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=let_go)
    return requests, replies


def _send(replies: IO[bytes], message: bytes) -> None:
    pickle.dump(message, replies)
    replies.flush()


def main() -> None:
    """Loads the model, and answers calls until the driver closes the pipe. Its argument is the record's folder."""
    requests, replies = _take_pipes()
    try:
        worker = load_worker(pickle.load(requests), Path(sys.argv.pop()))
    except ExperimentError as error:
        return _send(replies, pickling.dumps(Reply(error=str(error))))
    _send(replies, pickling.dumps(Reply()))
    while True:
        try:
            method, arguments = pickle.load(requests)
        except EOFError:
            return worker.close()
        try:
            message = pickling.dumps(Reply(getattr(worker, method)(*pickle.loads(arguments))))
        except BaseException as error:
            message = pickling.dumps(Reply(error=traceback.format_exception_only(error)[0].strip()[:300]))
        _send(replies, message)
