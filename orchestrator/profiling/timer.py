"""Samples this process's main thread from a timer signal, and names the native functions that it is in.

Python handles a signal only after a native call, at the top of a loop, or as a function starts or resumes. So a sample
tells well which of a line's calls took the time, but a line without calls has its time moved to the next that has one.
"""

import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from types import FrameType

from orchestrator.profiling.callees import instruction, native_callee
from orchestrator.profiling.stacks import Frame, Modules, Stack, calling_places

INTERVAL_SECONDS = 0.002


class TimerSampler:
    """Counts stacks in `samples`, from `start` to `stop`. It calls `after_sample` after each."""

    def __init__(self, modules: Modules, after_sample: Callable[[], None]) -> None:
        self.samples = Counter[Stack]()
        self.processor_s = 0.0  # its own
        self._modules, self._after_sample = modules, after_sample
        files = {name: vars(module).get("__file__") for name, module in list(sys.modules.items()) if module}
        self._own_modules = frozenset(
            name for name, file in files.items() if file and modules.frame("", file, 0).is_own
        )
        self._is_sampling = False

    def start(self) -> None:
        signal.signal(signal.SIGALRM, self._interrupted)
        signal.setitimer(signal.ITIMER_REAL, INTERVAL_SECONDS, INTERVAL_SECONDS)

    def stop(self) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, lambda number, frame: None)  # for a signal that is on its way

    def _interrupted(self, number: int, frame: FrameType | None) -> None:
        if self._is_sampling:  # A slow sample is itself interrupted.
            return
        self._is_sampling = True
        try:
            self._sample(frame)
            self._after_sample()
        finally:
            self._is_sampling = False

    def _sample(self, frame: FrameType | None) -> None:
        began = time.process_time()
        frames = []
        while frame and frame.f_globals.get("__name__") != "multiprocessing.process":
            frames.append(frame)
            frame = frame.f_back
        frames.reverse()
        if frames and instruction(frames[-1]).opname == "RESUME":
            frames.pop()  # It has not run yet, so the time was its caller's.
        if frames:
            self.samples[self._stack(frames)] += 1
        self.processor_s += time.process_time() - began

    def _stack(self, frames: list[FrameType]) -> Stack:
        stack: list[Frame] = [
            self._modules.frame(each.f_code.co_name, each.f_code.co_filename, each.f_lineno or 0) for each in frames
        ]
        for place in calling_places(tuple(stack)):
            # What these libraries call is theirs anyway, and parsing their large files would take long.
            if stack[place].within("pandas", "scipy", "numpy", "simpy", "logging", "importlib"):
                continue
            if callee := native_callee(frames[place], self._own_modules):
                stack.insert(place + 1, callee)
        return tuple(stack)
