"""kopf watches the jobs. Its one handler only enqueues, and it writes nothing to them."""

import logging
import threading
from collections.abc import Callable
from typing import Any

import kopf

from hetpipe_core.api.job import GROUP, PLURAL, VERSION
from hetpipe_core.kube_api import TRANSIENT, Api, ApiError, path
from hetpipe_operator.kube.workqueue import Key

log = logging.getLogger(__name__)
ALL_NAMESPACES = ""
# The main thread takes the signals.
logging.getLogger("kopf._core.reactor.running").addFilter(lambda record: "OS signals" not in str(record.msg))


def readable(api: Api, namespaces: tuple[str, ...]) -> frozenset[str]:
    """Those in which the operator may list jobs. Deleting a namespace takes its RoleBinding with it."""

    def allowed(namespace: str) -> bool:
        try:
            next(api.pages(path(PLURAL, namespace), True, fieldSelector="metadata.name=-"))
        except ApiError as error:
            if error.status != 403:
                raise
            return False
        return True

    return frozenset(filter(allowed, namespaces or (ALL_NAMESPACES,)))


def watch_jobs(
    namespaces: frozenset[str],
    on_change: Callable[[Key, str | None], None],
    still_readable: Callable[[], frozenset[str]],
    check_seconds: float,
) -> None:
    """Returns when other namespaces are readable than these, or when kopf gives up on one of them."""
    stop = threading.Event()

    def check() -> None:
        while not stop.wait(check_seconds):
            try:
                if still_readable() != namespaces:
                    stop.set()
            except TRANSIENT as error:
                log.warning("Cannot check which namespaces are readable: %s", error)

    threading.Thread(target=check, daemon=True).start()
    try:
        if namespaces:
            _run_kopf(namespaces, on_change, stop)
        else:
            stop.wait()
    except Exception:
        if still_readable() == namespaces:
            raise
    finally:
        stop.set()


def _run_kopf(namespaces: frozenset[str], on_change: Callable[[Key, str | None], None], stop: threading.Event) -> None:
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    def log_in(**arguments: Any) -> kopf.ConnectionInfo | None:
        return kopf.login_with_kubeconfig(**arguments) or kopf.login_with_service_account(**arguments)

    @kopf.on.event(GROUP, VERSION, PLURAL, registry=registry)
    async def enqueue(*, event: kopf.RawEvent, **_: Any) -> None:
        metadata = event["object"]["metadata"]
        version = None if event["type"] == "DELETED" else str(dict(metadata)["resourceVersion"])
        on_change((metadata["namespace"], metadata["name"]), version)

    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    settings.scanning.disabled = True  # it would need to list namespaces and CRDs
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330
    settings.watching.connect_timeout = 10
    settings.watching.reconnect_backoff = 1
    named = sorted(namespaces - {ALL_NAMESPACES})
    kopf.run(
        registry=registry, settings=settings, standalone=True, clusterwide=not named, namespaces=named, stop_flag=stop
    )
