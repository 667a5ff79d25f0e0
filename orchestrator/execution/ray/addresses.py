"""Reads, tries and compares the addresses of clusters. It does not import Ray."""

import ipaddress
import os
import socket
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from orchestrator.errors import ExperimentError

CLIENT_SCHEME = "ray://"
CONNECT_SECONDS = 5.0
HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])  # with empty settings
SETTINGS_FRAME = b"\x04"  # the fourth byte of an HTTP/2 server's first answer


def _recorded_address() -> str:
    """What `ray start` noted on this machine, or nothing."""
    systems = {"linux": os.environ.get("TMPDIR", "/tmp"), "darwin": "/tmp"}
    parent = os.environ.get("RAY_TMPDIR") or systems.get(sys.platform) or tempfile.gettempdir()
    with suppress(OSError):
        return Path(parent, "ray", "ray_current_cluster").read_text().strip()
    return ""


def head_address(cluster: str) -> str:
    """The head's address. For `auto` it is RAY_ADDRESS, or what `ray start` recorded on this machine."""
    if cluster != "auto":
        return cluster
    address = os.environ.get("RAY_ADDRESS") or "auto"
    address = _recorded_address() if address == "auto" else address
    if not address:
        raise ExperimentError(
            "cluster=auto found no Ray cluster here. "
            "Start one with `ray start`, set RAY_ADDRESS, or give cluster=HOST:PORT."
        )
    return address


def host_and_port(address: str) -> tuple[str, int]:
    """Splits an address, or raises ExperimentError."""
    host, _, port = address.removeprefix(CLIENT_SCHEME).rpartition(":")
    if not host or not port.isdecimal() or "/" in host:
        raise ExperimentError(
            f"cluster must be local, auto or the head's HOST:PORT (often port 6379), not '{address}'."
        )
    return host.strip("[]"), int(port)


def _has_node() -> bool:
    """Whether a node of any cluster runs on this machine."""
    return any((process.info["name"] or "").startswith("raylet") for process in psutil.process_iter(["name"]))


def _speaks_grpc(connection: socket.socket) -> bool:
    with suppress(OSError), connection.makefile("rb") as answer:
        connection.sendall(HTTP2_GREETING)
        return answer.read(4)[3:] == SETTINGS_FRAME
    return False


def check_joinable(address: str) -> None:
    """Raises ExperimentError for the mistakes on which Ray would take minutes to give up."""
    try:
        connection = socket.create_connection(host_and_port(address), CONNECT_SECONDS)
    except (OSError, OverflowError, UnicodeError) as error:
        raise ExperimentError(
            f"Cannot reach a Ray cluster at {address}: {error}. Check the address, and that its head is running."
        ) from None
    with connection:
        is_encrypted = os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true")
        if not is_encrypted and not _speaks_grpc(connection):
            raise ExperimentError(
                f"Cannot join the Ray cluster at {address}: what listens there does not answer as a head does. "
                "Give the head's own port (often 6379) and not the dashboard's, and set RAY_USE_TLS if it uses that."
            )
    if not address.startswith(CLIENT_SCHEME) and not _has_node():
        raise ExperimentError(
            f"Cannot join the Ray cluster at {address}: this machine is none of its nodes. "
            f"Run on one, or add this one with `ray start --address={address} --num-cpus=0`."
        )


def _machines(host: str) -> set[str]:
    """A host's name and IP addresses, with "here" for any of this machine's."""
    found = {host.lower()}
    with suppress(OSError, UnicodeError):
        found |= {str(entry[4][0]) for entry in socket.getaddrinfo(host, None)}
    own = {entry.address for entries in psutil.net_if_addrs().values() for entry in entries}
    for each in list(found):
        with suppress(ValueError):
            if each in own or ipaddress.ip_address(each).is_loopback:
                found.add("here")
    return found


def is_same_head(given: str, connected: str) -> bool:
    """Whether two addresses spell one head. Ray Client has a port of its own, so there only the host counts."""
    (host, port), (connected_host, connected_port) = host_and_port(given), host_and_port(connected)
    if port != connected_port and not given.startswith(CLIENT_SCHEME):
        return False
    return host == connected_host or bool(_machines(host) & _machines(connected_host))
