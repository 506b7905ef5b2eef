"""Sends requests to a job's pod. The pod runs a user's code, so its answer is limited in size and time."""

import http.client
import socket
import threading
import time
from contextlib import closing, suppress

from hetpipe_core.formats.attempt import HTTP_PORT
from hetpipe_core.formats.probing import TOKEN_HEADER

_CONNECT_SECONDS = 1


def ask(address: str | None, target: str, *, most_bytes: int, seconds: float, token: str = "") -> bytes | None:
    """The body of a 200 answer, or None for anything else. Redirects are not followed."""
    return _request(address, "GET", target, None, {TOKEN_HEADER: token} if token else {}, most_bytes, seconds)


def post(address: str | None, target: str, document: str, token: str, *, seconds: float) -> bool:
    """Whether the pod took the JSON document."""
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    return _request(address, "POST", target, document.encode(), headers, 1024, seconds) is not None


def _request(
    address: str | None,
    method: str,
    target: str,
    content: bytes | None,
    headers: dict[str, str],
    most_bytes: int,
    seconds: float,
) -> bytes | None:
    if not address:
        return None
    with closing(http.client.HTTPConnection(address, HTTP_PORT, timeout=_CONNECT_SECONDS)) as connection:
        try:
            connection.connect()
        except OSError:
            return None
        connection.sock.settimeout(seconds)
        deadline = time.monotonic() + seconds
        alarm = threading.Timer(seconds, _hang_up, [connection.sock])
        alarm.start()
        try:
            connection.request(method, target, content, headers)
            with connection.getresponse() as reply:
                body = reply.read(most_bytes + 1) if reply.status in (200, 204) else None
                whole = not reply.length and time.monotonic() < deadline
        except (OSError, http.client.HTTPException):
            return None
        finally:
            alarm.cancel()
    return body if body is not None and whole and len(body) <= most_bytes else None


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
