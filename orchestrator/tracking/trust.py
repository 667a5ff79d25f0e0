"""Decides whether the store that a results folder names may be used. The folder may be someone else's.

MLflow's client sends whatever credentials it finds to whichever server it is given. So a server that only the folder
names is used only if there are none to find.
"""

import netrc
import os
import shlex
from urllib.parse import urlsplit

from orchestrator.common.credentials import FILE_PREFIXES, without_credentials
from orchestrator.errors import ExperimentError

HOW_TO_SUPPLY = (
    "Credentials are never stored: give them in tracking.uri=, or set MLFLOW_TRACKING_URI along with "
    "MLFLOW_TRACKING_TOKEN, or with MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD"
)
VARIABLES = ("TOKEN", "USERNAME", "PASSWORD", "AUTH", "AWS_SIGV4", "CLIENT_CERT_PATH")


class UnconfirmedStore(ExperimentError):
    """The user's credentials could reach a store that only a folder names."""


def trusted_uri(stored: str | None) -> str | None:
    """The URI to use for a folder that names `stored`, when the command names none. Raises UnconfirmedStore."""
    if not stored:
        return None
    uri = without_credentials(stored)  # Version 0.1.0 stored some credentials, and *** in place of others.
    own = os.environ.get("MLFLOW_TRACKING_URI", "")
    if without_credentials(own).rstrip("/") == uri.rstrip("/"):
        return own
    if found := _credentials_within_reach(uri):
        raise UnconfirmedStore(
            f"Only the results folder names the MLflow store {uri}, and it would be sent {found}. If you trust it, "
            f"confirm it with {shlex.quote(f'tracking.uri={uri}')} or MLFLOW_TRACKING_URI. "
            "Add any password that it needs there, since none is stored."
        )
    return uri


def _credentials_within_reach(uri: str) -> str | None:
    """What MLflow might send to the store, in words."""
    if uri.startswith(FILE_PREFIXES) or (":" not in uri[2:] and uri not in ("databricks", "databricks-uc")):
        return None
    if not uri.lower().startswith(("http://", "https://")):
        return "any credentials that its driver finds on this machine"
    for name in VARIABLES:
        if os.environ.get(f"MLFLOW_TRACKING_{name}"):
            return f"your MLFLOW_TRACKING_{name}"
    if os.path.exists(os.path.expanduser("~/.mlflow/credentials")):
        return "your ~/.mlflow/credentials"
    if _is_in_netrc(uri):
        return "the password in your .netrc"
    from importlib.metadata import entry_points

    if entry_points(group="mlflow.request_header_provider"):
        return "the headers of your MLflow plugins"
    return None


def _is_in_netrc(uri: str) -> bool:
    """Whether `requests` would find a password for this host, or a default one."""
    for name in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        try:
            return bool(netrc.netrc(os.path.expanduser(name)).authenticators(urlsplit(uri).hostname or ""))
        except (OSError, ValueError, netrc.NetrcParseError):
            continue
    return False
