"""What a training process serves over HTTP: metrics, health and progress."""

import socket
from collections.abc import Callable

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from hetpipe_core import http_server
from hetpipe_core.formats.attempt import PROGRESS_PATH, Progress
from hetpipe_core.http_server import Reply, Request, Routes


def serve_forever(
    listener: socket.socket, registry: CollectorRegistry, progress: Callable[[], Progress | None]
) -> None:
    def progress_page(_: Request) -> Reply:
        return Reply((progress() or Progress()).model_dump_json().encode(), "application/json")

    routes: Routes = {
        ("GET", "/metrics"): lambda _: Reply(generate_latest(registry), CONTENT_TYPE_LATEST),
        ("GET", "/healthz"): lambda _: Reply(b"ok\n"),
        ("GET", PROGRESS_PATH): progress_page,
    }
    http_server.serve_forever(listener, routes)
