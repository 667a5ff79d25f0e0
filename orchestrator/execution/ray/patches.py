"""Every use of Ray's private interfaces. Check this module whenever the range of supported versions moves.

A patch belongs here only if it stops outbound traffic that no setting stops, and none is for speed. Two private calls
replace nothing: one hands Ray's settings and token back to the caller, and one answers for a suspended agent. Each name
is looked up before Ray starts or connects, so a version that lacks one is refused before anything could go out.
"""

import importlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from orchestrator.common.attributes import replaced
from orchestrator.errors import RunStopped

SUPPORTED = "ray>=2.59,<2.62"

# Each is a module, and the dotted name of something in it.
API_SERVER = "ray._private.node", "Node.start_api_server"
CLUSTER_SWITCH = "ray._private.ray_constants", "ENABLE_RAY_CLUSTER"
UV_SWITCH = "ray._private.ray_constants", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
READ_SETTINGS = "ray._raylet", "Config.initialize"
TOKEN_LOADER = "ray._raylet", "AuthenticationTokenLoader.instance"
FORGET_TOKEN = "ray._raylet", "AuthenticationTokenLoader.reset_cache"
WRITE_PORT = "ray._raylet", "persist_port"
DASHBOARD_PORT = "ray._raylet", "DASHBOARD_AGENT_LISTEN_PORT_NAME"


def _find(target: tuple[str, str]) -> tuple[Any, str]:
    """The target's owner, and its name there. Raises RunStopped if this Ray lacks it."""
    import ray

    module, dotted_name = target
    *parents, name = dotted_name.split(".")
    try:
        owner = importlib.import_module(module)
        for parent in parents:
            owner = getattr(owner, parent)
        getattr(owner, name)
    except (ImportError, AttributeError):
        raise RunStopped(
            f"Ray {ray.__version__} has no {module}.{dotted_name}, which a private instance needs to stay private. "
            f"Install '{SUPPORTED}'. Use workers=0 to run in this process."
        ) from None
    return owner, name


def _get(target: tuple[str, str]) -> Any:
    return getattr(*_find(target))


def _replaced(target: tuple[str, str], replacement: object) -> AbstractContextManager[None]:
    owner, name = _find(target)
    return replaced(owner, name, replacement)


def without_uv() -> AbstractContextManager[None]:
    """Under `uv run`, Ray would have every node download and build a new environment.

    Its variable is read only as Ray is imported, which may have happened, and would then hold for the caller too.
    """
    return _replaced(UV_SWITCH, False)


@contextmanager
def for_head() -> Iterator[None]:
    """A context for starting a private instance, in a process that imported Ray with that instance's variables."""
    # Without the switch, the variable that keeps Ray on loopback would do nothing.
    for target in (CLUSTER_SWITCH, WRITE_PORT, DASHBOARD_PORT):
        _find(target)
    # The API server asks cloud metadata addresses who we are, whatever the settings. Actors do not need it.
    with _replaced(API_SERVER, lambda *_, **__: None):
        yield


def write_dashboard_port(session_folder: str, node_id: str, port: int) -> None:
    """Tells a starting node the port of its dashboard agent, which is the only one that no option passes on."""
    _get(WRITE_PORT)(session_folder, node_id, _get(DASHBOARD_PORT), port)


@contextmanager
def for_driver(environment: AbstractContextManager[None]) -> Iterator[None]:
    """A context for using a private instance. `environment` sets its variables, and restores them on leaving.

    Ray keeps its settings and its token once it has read them. It is made to read ours, and afterwards the caller's.
    """
    read_settings, token_loader, forget_token = map(_get, (READ_SETTINGS, TOKEN_LOADER, FORGET_TOKEN))

    def read_again() -> None:
        read_settings("")
        forget_token(token_loader())

    with ExitStack() as stack:
        # Ray would exchange 127.0.0.1 for the address that has a route to a public name server.
        stack.enter_context(_replaced(CLUSTER_SWITCH, False))
        stack.enter_context(without_uv())
        stack.callback(read_again)
        stack.enter_context(environment)
        read_again()
        yield
