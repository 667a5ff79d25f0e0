"""Measures processor time in a worker, for comparing engines."""

import os
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from engines.compiler.cache import compiling

REPEAT_SECONDS, MAX_REPEATS = 0.05, 1001
Result = TypeVar("Result")


def children_seconds() -> float:
    """The processor seconds of the child processes that have ended."""
    if sys.platform == "win32":
        return sum(os.times()[2:4])
    import resource

    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])  # `os.times` counts in steps of 10 ms.


def processor_seconds(action: Callable[[], Result]) -> tuple[Result, float]:
    """An action's result and its time, with that of forked children and without compiling."""
    children = children_seconds()
    start = time.process_time() - compiling.processor_s
    result = action()
    seconds = time.process_time() - compiling.processor_s - start
    return result, seconds + (children_seconds() - children)


def warm_timings(timing: Callable[[], Result]) -> list[Result]:
    """Repeats a timing for a short while, and at least once."""
    deadline = time.thread_time() + REPEAT_SECONDS
    timings = [timing()]
    while len(timings) < MAX_REPEATS and time.thread_time() < deadline:
        timings.append(timing())
    return timings
