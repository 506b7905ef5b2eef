"""kopf watches the jobs. Its one handler only enqueues, and it writes nothing to them."""

import logging
from collections.abc import Callable
from typing import Any

import kopf

from hetpipe_core.api.job import GROUP, PLURAL, VERSION
from hetpipe_operator.kube.workqueue import Key


def watch_jobs(namespaces: tuple[str, ...], on_change: Callable[[Key, str | None], None]) -> None:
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
    # The main thread takes the signals.
    logging.getLogger("kopf._core.reactor.running").addFilter(lambda record: "OS signals" not in str(record.msg))
    kopf.run(registry=registry, settings=settings, standalone=True, clusterwide=not namespaces, namespaces=namespaces)
