"""How long logging waits for a server. The driver reads this too, so it imports nothing of MLflow's."""

import os
from contextlib import suppress

FIRST_ANSWER_SECONDS = 10.0  # for a request to a server that has never answered
REQUEST_SECONDS = 20.0  # for any later request
# Failed requests and the pauses after them may take so many seconds out of any WINDOW_SECONDS.
LOST_SECONDS, WINDOW_SECONDS = 45.0, 300.0
WORK_SECONDS = 120.0  # for importing MLflow, a local store's work, or an upload


def users_timeout() -> float | None:
    """The limit that the user has set for each request, if any."""
    with suppress(KeyError, ValueError):
        return float(os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"])
    return None


def longest_silence(uri: str, step: str | None) -> float:
    """The seconds after which the logging process is taken to hang, once it has begun `step`."""
    if step is None or uri.startswith("sqlite"):
        return WORK_SECONDS
    if uri.lower().startswith(("http", "databricks")):  # Each request has a limit of its own, to connect and to read.
        return WORK_SECONDS + 2 * (users_timeout() or 0)
    return users_timeout() or (FIRST_ANSWER_SECONDS if step == "connect" else REQUEST_SECONDS)
