"""The program of the template process, which forks on request. `template_process` describes the protocol."""

import gc
import importlib
import os
import pickle
import selectors
import shutil
import signal
import socket
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

from orchestrator.common.processes import end_processes
from orchestrator.common.template_process import NUMBER, PRELOADED, Program, borrow_template


class _Server:
    """The template's record of its forks, each under its lifeline."""

    def __init__(self, control: socket.socket) -> None:
        self.control = control
        self.forks: dict[socket.socket, tuple[int, Program]] = {}
        self.selector = selectors.PollSelector()
        self.selector.register(control, selectors.EVENT_READ)

    def serve(self) -> None:
        """Forks and ends processes until the control socket closes."""
        while True:
            ready = [key.fileobj for key, _ in self.selector.select()]
            for lifeline in [each for each in self.forks if each in ready]:
                self.end(lifeline)
            if self.control in ready:
                message, descriptors, _, _ = socket.recv_fds(self.control, 1, 5)
                if not message:
                    return
                self._fork(descriptors)

    def _fork(self, descriptors: list[int]) -> None:
        *streams, lifeline_number, control_number = descriptors
        lifeline = socket.socket(fileno=lifeline_number)
        try:
            with lifeline.makefile("rb") as file:
                program = pickle.load(file)
            pid = os.fork()
        except (OSError, EOFError, pickle.UnpicklingError):  # Its sender has died, or no process can be had.
            lifeline.close()
        else:
            if pid == 0:
                for inherited in (self.control, *self.forks):
                    inherited.close()
                _run(program, streams, lifeline, socket.socket(fileno=control_number))
            self.forks[lifeline] = pid, program
            self.selector.register(lifeline, selectors.EVENT_READ)
        for descriptor in (*streams, control_number):
            os.close(descriptor)

    def end(self, lifeline: socket.socket) -> None:
        """Ends a fork with all that it started, and sends its exit status."""
        pid, program = self.forks.pop(lifeline)
        self.selector.unregister(lifeline)
        end_processes([pid])  # Until we wait for the fork, its id cannot pass to another process.
        _, status = os.waitpid(pid, 0)
        if program.scratch:
            shutil.rmtree(program.scratch, ignore_errors=True)
        with lifeline, suppress(OSError):
            lifeline.sendall(NUMBER.pack(os.waitstatus_to_exitcode(status)))


def _run(program: Program, streams: list[int], lifeline: socket.socket, control: socket.socket) -> NoReturn:
    """Makes this fork like a process that was started for the program, and runs that."""
    status = 1
    try:
        os.setsid()
        with lifeline:
            lifeline.sendall(NUMBER.pack(os.getpid()))
        for standard, descriptor in enumerate(streams):
            os.dup2(descriptor, standard)
            os.close(descriptor)
        control.set_inheritable(False)
        borrow_template(control, program.environment)
        os.chdir(program.folder)
        os.environ.clear()
        os.environ.update(program.environment)
        sys.argv[1:] = program.arguments
        importlib.invalidate_caches()  # A package may have been installed since the template started.
        importlib.import_module(program.module).main()
        status = 0
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
        else:
            status = stop.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(Exception):
            sys.stderr.flush()
        os._exit(status)


def main(control_number: int) -> None:
    """Does the imports, and then serves the socket with this descriptor."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If the caller ignored it, we could not wait for a fork.
    gc.disable()
    importlib.import_module(PRELOADED).preload()
    gc.freeze()  # A collection in a fork would touch, and so copy, every page.
    gc.enable()
    server = _Server(socket.socket(fileno=control_number))
    try:
        server.serve()
    finally:
        for lifeline in list(server.forks):
            server.end(lifeline)
    os._exit(0)  # The driver waits for this, and nothing needs tidying.
