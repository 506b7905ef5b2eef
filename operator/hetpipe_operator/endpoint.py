"""Serves /metrics, /healthz and /readyz."""

import socket
import threading
from http.server import ThreadingHTTPServer
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler


def make_server(address: str, port: int, registry: CollectorRegistry, ready: threading.Event) -> ThreadingHTTPServer:
    class Handler(MetricsHandler):
        timeout = 10

        def do_GET(self) -> None:
            target = self.path.partition("?")[0]
            if target == "/metrics":
                super().do_GET()
                return
            self.send_response({"/healthz": 200, "/readyz": 200 if ready.is_set() else 503}.get(target, 404))
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, format: str, *args: Any) -> None:
            pass

    both = not address and socket.has_dualstack_ipv6()

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if both or ":" in address else socket.AF_INET

    Handler.registry = registry
    return Server((address, port), Handler)
