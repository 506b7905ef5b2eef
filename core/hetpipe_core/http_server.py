"""The small HTTP server behind every port of the operator and its pods: metrics, health, progress and profiles."""

import socket
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

Request = BaseHTTPRequestHandler
_TIMEOUT_SECONDS = 30


class Reply(NamedTuple):
    body: bytes = b""
    content_type: str = "text/plain"
    status: int = 200


Routes = Mapping[tuple[str, str], Callable[[Request], Reply]]
"""By method and path."""


def open_port(address: str, port: int) -> socket.socket:
    """An empty address means every interface, of both IP versions where the machine has them."""
    if not address and socket.has_dualstack_ipv6():
        return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server((address, port), family=socket.AF_INET6 if ":" in address else socket.AF_INET)


def serve_forever(listener: socket.socket, routes: Routes, admits: Callable[[Request], bool] = lambda _: True) -> None:
    """Answers each request in a thread of its own."""

    class Handler(BaseHTTPRequestHandler):
        timeout = _TIMEOUT_SECONDS

        def do_GET(self) -> None:
            route = routes.get((self.command, self.path.partition("?")[0]), lambda _: Reply(status=404))
            reply = route(self) if admits(self) else Reply(status=403)
            self.send_response(reply.status)
            self.send_header("Content-Type", reply.content_type)
            self.send_header("Content-Length", str(len(reply.body)))
            self.end_headers()
            self.wfile.write(reply.body)

        do_POST = do_GET

        def log_message(self, format: str, *args: Any) -> None:
            """Scrapes and polls are not worth a log line."""

    # The server's own binding looks its address up, which takes long where DNS is slow.
    server = ThreadingHTTPServer(listener.getsockname()[:2], Handler, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    server.serve_forever()
