"""Hastens the start of a private instance, by keeping its two agents from working.

A Ray node starts one agent for the dashboard and one for runtime environments. Our actors use neither, yet they take a
third of the processor time of a start, and more with `ray[default]`. Ray has no setting to leave them out, and ends a
node whose agent ends. So the node is given their ports, which it would otherwise wait for, and once it is up they are
suspended, until they are killed with the rest. If a step here misses its moment, the agents merely run.
"""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath

import psutil

from orchestrator.execution.ray import patches

# An agent's file, and the title that it takes after its imports.
DASHBOARD_AGENT = "dashboard/agent.py", "ray::DashboardAgent"
RUNTIME_ENV_AGENT = "runtime_env/agent/main.py", "ray::RuntimeEnvAgent"
HEAD_PORT_FILE = "gcs_server_port_"  # followed by the node's id
REGISTERED = b"Raylet of id, "  # in the node's log
NO_PORT = -1
POLL_SECONDS = 0.01


def _reserved_port(stack: ExitStack) -> int:
    """A port that the system will give to no one else. An agent that does run can still listen on it."""
    reserved = stack.enter_context(socket.socket())
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind(("127.0.0.1", 0))
    return int(reserved.getsockname()[1])


@contextmanager
def agent_ports(needs_runtime_env: bool) -> Iterator[dict[str, int]]:
    """A context for an instance's whole life, which gives the options to start its node with."""
    with ExitStack() as stack:
        options = {"metrics_agent_port": NO_PORT, "metrics_export_port": _reserved_port(stack)}
        if not needs_runtime_env:
            options["runtime_env_agent_port"] = _reserved_port(stack)
        yield options


def _await_file(folder: Path, pattern: str, content: bytes = b"") -> Path:
    while True:
        for file in folder.glob(pattern):
            with suppress(OSError):
                if file.suffix != ".tmp" and content in file.read_bytes():
                    return file
        time.sleep(POLL_SECONDS)


def _is_agent(command: list[str], file: str, title: str) -> bool:
    """The node's own options name the agents' files too."""
    words = [word for word in command[:3] if word and not word.startswith("-")]
    return any(word.startswith(title) or PurePath(word).match(file) for word in words)


def hasten_start(folder: Path, needs_runtime_env: bool) -> str | None:
    """Accompanies the start of this process's node, from another thread. Returns its address as soon as it is up.

    It waits on files, and looks at the processes only once, since that is slow on a busy machine.
    """
    port_file = _await_file(folder, f"session_2*/{HEAD_PORT_FILE}*")
    patches.write_dashboard_port(str(port_file.parent), port_file.name.removeprefix(HEAD_PORT_FILE), NO_PORT)
    _await_file(port_file.parent, "logs/raylet.out", REGISTERED)
    agents = [DASHBOARD_AGENT] if needs_runtime_env else [DASHBOARD_AGENT, RUNTIME_ENV_AGENT]
    address = None
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            command = process.cmdline()
            if any(_is_agent(command, *agent) for agent in agents):
                process.suspend()
            options = dict(word.partition("=")[::2] for word in command)
            address = address or options.get("--gcs-address")
    return address
