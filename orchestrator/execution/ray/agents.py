"""Keeps the two agents of a private instance from working.

A Ray node starts one agent for the dashboard and one for runtime environments. Our actors use neither, yet they take a
third of the processor time of a start, and more with `ray[default]`. Ray has no setting to leave them out, and ends a
node whose agent ends. So the node is given their ports, which it would otherwise wait for, and each agent is suspended
as soon as it appears. They are killed with the rest of the instance.
"""

import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import PurePath

import psutil

from orchestrator.execution.ray import patches

DASHBOARD_AGENT, RUNTIME_ENV_AGENT = "dashboard/agent.py", "runtime_env/agent/main.py"
NO_PORT = -1
POLL_SECONDS = 0.03  # An agent spends over ten times this on its imports.


def _runs(process: psutil.Process, program: str) -> bool:
    """Whether a process runs this file. The node's own options name it too."""
    return any(PurePath(word).match(program) for word in process.cmdline()[1:3] if not word.startswith("-"))


def _answer_for(agent: psutil.Process) -> None:
    """Tells the node that its dashboard agent has no port."""
    options = dict(word.partition("=")[::2] for word in agent.cmdline())
    patches.write_dashboard_port(options["--session-dir"], agent.environ()["RAY_NODE_ID"], NO_PORT)


def _suspend(programs: list[str], is_over: threading.Event) -> None:
    """Suspends our descendants that run these files, until all have been found."""
    while programs and not is_over.wait(POLL_SECONDS):
        for process in psutil.Process().children(recursive=True):
            for program in list(programs):
                with suppress(psutil.Error):
                    if _runs(process, program):
                        process.suspend()
                        if program == DASHBOARD_AGENT:
                            _answer_for(process)
                        programs.remove(program)


def _reserved_port(stack: ExitStack) -> int:
    """A port on which nothing will listen."""
    reserved = stack.enter_context(socket.socket())
    reserved.bind(("127.0.0.1", 0))
    return int(reserved.getsockname()[1])


@contextmanager
def suspended_agents(needs_runtime_env: bool) -> Iterator[dict[str, int]]:
    """A context for an instance's whole life, which gives the options to start its node with."""
    programs = [DASHBOARD_AGENT]
    options = {"metrics_agent_port": NO_PORT}
    with ExitStack() as stack:
        options["metrics_export_port"] = _reserved_port(stack)
        if not needs_runtime_env:
            programs.append(RUNTIME_ENV_AGENT)
            options["runtime_env_agent_port"] = _reserved_port(stack)
        is_over = threading.Event()
        stack.callback(is_over.set)
        threading.Thread(target=_suspend, args=(programs, is_over), daemon=True).start()
        yield options
