"""Sends the logging process's HTTP requests again after a passing failure, within a bound.

MLflow's client retries the same failures, but waits four minutes for a server that is down, and as long as any
Retry-After says. Its errors do not tell what the server answered, and one of its calls may make many requests. So the
retries are made here, at the adapter by which `requests` sends each one. Only the logging process does this.
"""

import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import requests
from mlflow import environment_variables as variables
from requests.adapters import HTTPAdapter
from urllib3.exceptions import InvalidHeader, MaxRetryError
from urllib3.util import Retry

from orchestrator.tracking import time_limits

PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
UNPROCESSED_STATUSES = {408, 429}  # After the others, the server may have done what was asked.
RETRIES, RETRIES_BEFORE_ANY_ANSWER, BACKOFF_FACTOR, LONGEST_BACKOFF = 7, 2, 0.25, 120.0
_send_once = HTTPAdapter.send


def _setting(variable: Any, default: Any) -> Any:
    """The user's value for one of MLflow's variables, or else our default."""
    return variable.get() if variable.is_set() else default


class Retries:
    """The retries for one server. `alive` is called before each request, and every second of a pause."""

    def __init__(self, alive: Callable[[], None]) -> None:
        self.status: int | None = None  # of the last answer, or None if the last request had none
        self.failure: str | None = None  # of the last request
        self.is_in_doubt = False  # whether the last request failed, but may have been done
        self.most: int | None = None  # a lower limit on retries, for requests that matter less
        self.reserve = 0.0  # seconds of the bound that such requests leave for others
        self._alive = alive
        self._has_answered = False
        self._silent_until = 0.0  # A server that has never answered is not waited for twice in a row.
        self._retry_after = 0.0
        self._losses: list[tuple[float, float]] = []  # when, and how many seconds

    def install(self) -> None:
        """Has all of this process's requests sent through here."""
        HTTPAdapter.send = lambda adapter, request, **options: self._send(adapter, request, options)  # type: ignore

    def _send(self, adapter: HTTPAdapter, request: Any, options: dict[str, Any]) -> requests.Response:
        if time.monotonic() < self._silent_until:
            self.failure = _no_answer(self._timeout())
            raise requests.Timeout(self.failure)
        adapter.max_retries = Retry(0, read=False)
        creates_run = request.path_url.endswith("/runs/create")
        failures = 0
        while True:
            outcome = self._attempt(adapter, request, options)
            failures += 1
            is_passing = self.failure and not isinstance(outcome, requests.exceptions.SSLError)
            is_silent = isinstance(outcome, requests.Timeout) and not self._has_answered
            if is_silent and not variables.MLFLOW_HTTP_REQUEST_MAX_RETRIES.is_set():
                self._silent_until = time.monotonic() + time_limits.FIRST_ANSWER_SECONDS
                break
            if not is_passing or (creates_run and self.is_in_doubt) or not _rewind(request) or not self.pause(failures):
                break
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _timeout(self) -> float:
        usual = time_limits.REQUEST_SECONDS if self._has_answered else time_limits.FIRST_ANSWER_SECONDS
        return time_limits.users_timeout() or usual

    def _attempt(self, adapter: HTTPAdapter, request: Any, options: dict[str, Any]) -> requests.Response | Exception:
        """Sends the request once, and notes what came of it."""
        self._alive()
        timeout = self._timeout()
        self.status, self.failure, self.is_in_doubt, self._retry_after = None, None, False, 0.0
        start = time.monotonic()
        outcome: requests.Response | Exception
        try:
            outcome = _send_once(adapter, request, **{**options, "timeout": timeout})
            if not options.get("stream"):
                _ = outcome.content  # The connection may also drop in the middle of an answer.
            self._note_answer(outcome)
        except requests.RequestException as error:
            outcome = error
            self._note_error(error, timeout)
        if self.failure:
            self._losses.append((time.monotonic(), time.monotonic() - start))
        return outcome

    def _note_answer(self, response: requests.Response) -> None:
        self._has_answered, self.status = True, response.status_code
        if self.status in PASSING_STATUSES:
            self.failure = f"it answered {self.status} {response.reason}"
            self.is_in_doubt = self.status not in UNPROCESSED_STATUSES
            if variables.MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER.get():
                with suppress(InvalidHeader):
                    self._retry_after = Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
            if self._retry_after:
                self.failure += f", and asked for a pause of {self._retry_after:,.0f} s"

    def _note_error(self, error: requests.RequestException, timeout: float) -> None:
        cause = error.args[0] if error.args else None
        self.is_in_doubt = not isinstance(cause, MaxRetryError)  # which is how a failure to connect comes
        if isinstance(error, requests.Timeout):
            self.failure = _no_answer(timeout)
        elif isinstance(cause, MaxRetryError):
            self.failure = f"no connection: {(cause.reason and cause.reason.__cause__) or cause.reason}"
        else:
            self.failure = "it dropped the connection"

    def seconds_left(self) -> float:
        """What remains of the bound. Users who set the retries or their pauses have chosen their own."""
        if variables.MLFLOW_HTTP_REQUEST_MAX_RETRIES.is_set() or variables.MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR.is_set():
            return float("inf")
        since = time.monotonic() - time_limits.WINDOW_SECONDS
        self._losses = [(when, seconds) for when, seconds in self._losses if when > since]
        bound = max(time_limits.LOST_SECONDS, 2 * (time_limits.users_timeout() or 0))
        return bound - self.reserve - sum(seconds for _, seconds in self._losses)

    def pause(self, failures: int) -> bool:
        """Waits until a request that has failed so many times may be sent again. False if it may not."""
        usual = RETRIES if self._has_answered else RETRIES_BEFORE_ANY_ANSWER
        allowed = _setting(variables.MLFLOW_HTTP_REQUEST_MAX_RETRIES, usual if self.most is None else self.most)
        factor = _setting(variables.MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR, BACKOFF_FACTOR)
        jitter = _setting(variables.MLFLOW_HTTP_REQUEST_BACKOFF_JITTER, BACKOFF_FACTOR)
        # As in MLflow's client, the first retry is at once, and the pauses then double.
        backoff = 0 if failures == 1 else factor * 2 ** (failures - 1) + jitter * random.random()
        seconds = self._retry_after or min(backoff, LONGEST_BACKOFF)
        if failures > allowed or seconds >= self.seconds_left():
            return False
        end = time.monotonic() + seconds
        self._losses.append((end, seconds))
        while (left := end - time.monotonic()) > 0:
            self._alive()
            time.sleep(min(left, 1))
        return True


def _no_answer(timeout: float) -> str:
    return f"it did not answer in {timeout:g} s; MLFLOW_HTTP_REQUEST_TIMEOUT sets that limit"


def _rewind(request: Any) -> bool:
    """Readies a file that is being uploaded to be sent again, if it can be."""
    if request.body is None or isinstance(request.body, bytes | str):
        return True
    try:
        requests.utils.rewind_body(request)
    except requests.exceptions.UnrewindableBodyError:
        return False
    return True
