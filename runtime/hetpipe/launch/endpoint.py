"""The HTTP endpoint of a training process: metrics, health and progress."""

import socket
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from hetpipe_core.formats.attempt import PROGRESS_PATH, Progress


def serve_forever(
    listener: socket.socket, registry: CollectorRegistry, progress: Callable[[], Progress | None]
) -> None:
    pages: dict[str, tuple[str, Callable[[], bytes]]] = {
        "/metrics": (CONTENT_TYPE_LATEST, lambda: generate_latest(registry)),
        "/healthz": ("text/plain", lambda: b"ok\n"),
        PROGRESS_PATH: ("application/json", lambda: (progress() or Progress()).model_dump_json().encode()),
    }

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            page = pages.get(self.path.partition("?")[0])
            if page is None:
                self.send_error(404)
                return
            body = page[1]()
            self.send_response(200)
            self.send_header("Content-Type", page[0])
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Scrapes are not worth a log line."""

    server = ThreadingHTTPServer(listener.getsockname()[:2], Handler, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    server.serve_forever()
