"""Starts a private instance without the work of its two agents.

A Ray node starts one agent for the dashboard and one for runtime environments, and waits until they have written their
ports to files. Our actors use neither, yet the two take over a third of the processor time of a start. Ray has no
setting to leave them out, and ends a node whose agent ends. So each is replaced by a program that only waits, and the
ports are written here. This rests on Ray's private functions: check it whenever Ray is upgraded.
"""

import inspect
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

IDLE_PROGRAM = [sys.executable, "-S", "-c", "input()"]  # The node holds an agent's standard input open while it lives.
RUNTIME_ENV_SETTINGS = ("RAY_JOB_CONFIG_JSON_ENV_VAR", "RAY_RUNTIME_ENV_HOOK")
UNUSED_PORT = -1


@contextmanager
def idle_agents() -> Iterator[None]:
    """A context for an instance's whole life. It changes nothing on Windows, or if a runtime environment is set."""
    if os.name != "posix" or any(name in os.environ for name in RUNTIME_ENV_SETTINGS):
        yield
        return
    from ray import _raylet
    from ray._private import ray_constants, services

    start_raylet, python_command = services.start_raylet, services._build_python_executable_command_memory_profileable
    agents = ray_constants.PROCESS_TYPE_DASHBOARD_AGENT, ray_constants.PROCESS_TYPE_RUNTIME_ENV_AGENT

    def command(component: str, *arguments: Any, **keywords: Any) -> list[str]:
        return list(IDLE_PROGRAM) if component in agents else python_command(component, *arguments, **keywords)

    def start_with_ports(*arguments: Any, **keywords: Any) -> Any:
        given = inspect.signature(start_raylet).bind(*arguments, **keywords).arguments
        ports = {
            _raylet.METRICS_AGENT_PORT_NAME: UNUSED_PORT,
            _raylet.METRICS_EXPORT_PORT_NAME: UNUSED_PORT,
            _raylet.DASHBOARD_AGENT_LISTEN_PORT_NAME: UNUSED_PORT,
            _raylet.RUNTIME_ENV_AGENT_PORT_NAME: reserved.getsockname()[1],
        }
        for name, port in ports.items():
            _raylet.persist_port(given["session_dir"], given["node_id"], name, port)
        return start_raylet(*arguments, **keywords)

    with (
        socket.socket() as reserved,
        mock.patch.object(services, "start_raylet", start_with_ports),
        mock.patch.object(services, "_build_python_executable_command_memory_profileable", command),
    ):
        reserved.bind(("127.0.0.1", 0))  # That agent needs a real port, and this keeps it from being anyone else's.
        yield
