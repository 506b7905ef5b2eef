"""Asks a job's pod for a report. The pod runs a user's code, so its answer is limited in size and time."""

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
            connection.request("GET", target, headers={TOKEN_HEADER: token} if token else {})
            with connection.getresponse() as reply:
                body = reply.read(most_bytes + 1) if reply.status == 200 else None
                whole = not reply.length and time.monotonic() < deadline
        except (OSError, http.client.HTTPException):
            return None
        finally:
            alarm.cancel()
    return body if body is not None and whole and len(body) <= most_bytes else None


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
