"""A proxy on loopback that stands before a real MLflow server, records requests, and injects faults."""

import http.client
import threading
import time
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Seen(NamedTuple):
    path: str
    authorization: str | None
    body: bytes
    time: float


class Fault(NamedTuple):
    status: int | None = None  # to answer in place of the server; 0 drops the connection
    is_done: bool = False  # whether the server gets the request all the same
    delay: float = 0
    retry_after: int | None = None


class Handler(BaseHTTPRequestHandler):
    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        seen = Seen(self.path, self.headers.get("Authorization"), body, time.monotonic())
        self.server.seen.append(seen)
        fault = self.server.fault(seen) or Fault()
        time.sleep(fault.delay)
        status, answer = fault.status, b"{}"
        if status is None or fault.is_done:
            with closing(http.client.HTTPConnection("127.0.0.1", self.server.target)) as connection:
                connection.request(self.command, self.path, body, dict(self.headers))
                response = connection.getresponse()
                if status is None:
                    status, answer = response.status, response.read()
        if status:
            with suppress(OSError):  # The client may have given up.
                self.send_response(status)
                self.send_header("Content-Length", str(len(answer)))
                if fault.retry_after:
                    self.send_header("Retry-After", str(fault.retry_after))
                self.end_headers()
                self.wfile.write(answer)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = handle_any

    def log_message(self, *arguments):
        pass


class Proxy(ThreadingHTTPServer):
    """`fault` is given each request, and returns a Fault or None."""

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), Handler)
        self.target, self.seen, self.fault = target, [], lambda seen: None
        self.address = f"127.0.0.1:{self.server_port}"
        self.uri = f"http://{self.address}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def inject(self, **faults):
        """Gives each list of faults, in turn, to the requests whose paths have its keyword."""
        left = {word.replace("__", "/").replace("_", "-"): list(each) for word, each in faults.items()}
        self.fault = lambda seen: next((each.pop(0) for word, each in left.items() if word in seen.path and each), None)

    def times(self, word):
        return [each.time for each in self.seen if word in each.path]
