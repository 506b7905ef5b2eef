"""What a training process serves over HTTP: metrics, health and progress. Server 0 also takes rosters."""

import hmac
import json
import socket
from collections.abc import Callable
from functools import partial

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from hetpipe.lifecycle import Lifecycle
from hetpipe_core import http_server
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import COORDINATOR, PROGRESS_PATH, Attempt, Progress
from hetpipe_core.formats.roster import ROSTER_PATH, read_roster
from hetpipe_core.http_server import Reply, Request

MOST_ROSTER_BYTES = 8 * 2**20
"""A stage takes under a KiB, and a job has at most 4,096."""
MOST_WAITING_ROSTERS = 16


def serve_forever(listener: socket.socket, registry: CollectorRegistry, attempt: Attempt, life: Lifecycle) -> None:
    def progress_page(_: Request) -> Reply:
        return Reply((life.progress or Progress()).model_dump_json().encode(), "application/json")

    routes: dict[tuple[str, str], Callable[[Request], Reply]] = {
        ("GET", "/metrics"): lambda _: Reply(generate_latest(registry), CONTENT_TYPE_LATEST),
        ("GET", "/healthz"): lambda _: Reply(b"ok\n"),
        ("GET", PROGRESS_PATH): progress_page,
    }
    if attempt.elastic and life.name == COORDINATOR:
        routes["POST", ROSTER_PATH] = partial(_take_roster, attempt.token, life)
    http_server.serve_forever(listener, routes)


def _take_roster(token: str, life: Lifecycle, request: Request) -> Reply:
    """Nothing of the body is read without the token."""
    if not hmac.compare_digest(request.headers.get("Authorization", "").encode(), f"Bearer {token}".encode()):
        return Reply(b"this needs the attempt's token\n", status=403)
    length = request.headers.get("Content-Length", "")
    if not length.isdecimal():
        return Reply(b"this needs a Content-Length\n", status=411)
    if len(length) > 20 or int(length) > MOST_ROSTER_BYTES:
        return Reply(f"a roster has at most {MOST_ROSTER_BYTES} bytes\n".encode(), status=413)
    try:
        roster = read_roster(json.loads(request.rfile.read(int(length))))
    except (HetPipeError, ValueError, KeyError, AttributeError, RecursionError) as error:
        return Reply(f"this is not a roster: {str(error)[:1000]}\n".encode(errors="replace"), status=400)
    if life.rosters.qsize() >= MOST_WAITING_ROSTERS:
        return Reply(b"earlier rosters are still waiting; send it again later\n", status=503)
    life.rosters.put(roster)
    return Reply(status=204)
