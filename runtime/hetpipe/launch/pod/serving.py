"""What profile pods and link pods share: reading their orders, and answering the operator."""

import hmac
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

from hetpipe.launch.pod.termination import report
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.formats.probing import ADDRESS_VARIABLE, TOKEN_HEADER, Probing, read_probing
from hetpipe_core.http_server import Reply, Request, open_port, serve_forever
from hetpipe_core.record import Record

Page = Callable[[Request], Record | None]
"""Answers one request. None means not yet."""


def begin(file: str, name: str) -> Probing:
    """Reads the orders, and makes SIGTERM end the pod."""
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

    def answer(page: Page, request: Request) -> Reply:
        record = page(request)
        return Reply(status=503) if record is None else Reply(record.model_dump_json().encode(), "application/json")

    def has_token(request: Request) -> bool:
        return hmac.compare_digest(request.headers.get(TOKEN_HEADER, "").encode(), probing.token.encode())

    routes = {route: partial(answer, page) for route, page in pages.items()}
    serve_forever(open_port(own_address(), probing.http_port), routes, has_token)
