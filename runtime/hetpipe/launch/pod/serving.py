"""What profile pods and link pods share: reading their orders, and answering the operator."""

import hmac
import json
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NoReturn

from hetpipe.launch.pod.train import report
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.formats.probing import ADDRESS_VARIABLE, TOKEN_HEADER, Probing, read_probing
from hetpipe_core.record import Record

Page = Callable[[BaseHTTPRequestHandler], Record | None]
"""Answers one request. None means not yet."""


def begin(file: str, name: str) -> Probing:
    signal.signal(signal.SIGTERM, lambda *_: end(Outcome(process=name, reason="Stopped", time=time.time())))
    try:
        return read_probing(json.loads(Path(file).read_text()))
    except HetPipeError as error:
        end(Outcome(process=name, reason="Refused", message=str(error), time=time.time()))


def end(outcome: Outcome) -> NoReturn:
    report(outcome)
    sys.stdout.flush()
    os._exit(0 if outcome.reason == "Stopped" else 1)  # the task may have left threads behind


def own_address() -> str:
    return os.environ[ADDRESS_VARIABLE]


def serve(probing: Probing, pages: dict[tuple[str, str], Page]) -> None:
    """`pages` is by method and path. It serves until the pod is deleted."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            page = pages.get((self.command, self.path.partition("?")[0]))
            if not hmac.compare_digest(self.headers.get(TOKEN_HEADER, "").encode(), probing.token.encode()):
                self.send_error(403)
            elif page is None:
                self.send_error(404)
            elif (answer := page(self)) is None:
                self.send_error(503)
            else:
                body = answer.model_dump_json().encode()
                self.send_response(200)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, format: str, *args: Any) -> None:
            """The operator's polls are not worth a log line."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in own_address() else socket.AF_INET

        def server_bind(self) -> None:
            """HTTPServer's own looks the address up, which takes long where DNS is slow."""
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self.socket.bind(self.server_address)

    Server((own_address(), probing.http_port), Handler).serve_forever()
