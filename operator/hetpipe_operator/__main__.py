"""Starts the operator. If any part of it stops, the process ends, and Kubernetes starts a fresh one."""

import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from hetpipe_core.errors import HetPipeError
from hetpipe_core.http_server import Reply, Routes, open_port, serve_forever
from hetpipe_core.kube_api import TRANSIENT, Api, ApiError
from hetpipe_operator.controller import Controller
from hetpipe_operator.job_watch import readable, watch_jobs
from hetpipe_operator.kube.connection import connect, own_account
from hetpipe_operator.kube.lease import Lease
from hetpipe_operator.metrics import Metrics
from hetpipe_operator.profiling.cache import Cache
from hetpipe_operator.scheduling.preflight import DryRuns
from hetpipe_operator.scheduling.queue import AdmissionQueue
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.scheduling.world import World
from hetpipe_operator.settings import Settings, read_settings

log = logging.getLogger("hetpipe_operator")
Result = TypeVar("Result")


class Operator:
    """One replica. It serves its probes at once, and acts once it holds the Lease."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._metrics, self._ready = settings, Metrics(), threading.Event()
        self._unguarded = Api(connect())
        self._lease: Lease | None = None
        self._exit_codes: SimpleQueue[int] = SimpleQueue()

    def run(self) -> int:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._exit_codes.put(0))
        routes: Routes = {
            ("GET", "/metrics"): lambda _: Reply(generate_latest(self._metrics.registry), CONTENT_TYPE_LATEST),
            ("GET", "/healthz"): lambda _: Reply(),
            ("GET", "/readyz"): lambda _: Reply(status=200 if self._ready.is_set() else 503),
        }
        listener = open_port(self._settings.address, self._settings.port)
        self._spawn("the HTTP endpoint", partial(serve_forever, listener, routes))
        self._spawn("the watch on jobs", self._lead)
        while self._exit_codes.empty():
            time.sleep(0.1)  # a signal that reaches another thread would not end a wait on the queue
        code = self._exit_codes.get()
        if self._lease is not None:
            self._lease.release()
        return code

    def _lead(self) -> None:
        settings = self._settings
        owners = _persist("reach the API server", partial(own_account, self._unguarded))
        self._lease = lease = Lease(
            self._unguarded, settings.namespace, settings.lease_name, settings.pod_name, settings.lease_seconds, owners
        )
        self._ready.set()
        log.info("Waiting for the Lease %s/%s", settings.namespace, settings.lease_name)
        lease.acquire()
        self._spawn("the Lease", lease.keep)
        self._metrics.leader.set(1)

        api, cluster = Api(connect(), before_write=lease.require), Cluster()
        cache, dry_runs = Cache(api, settings.namespace, owners), DryRuns(settings.retry_seconds)
        controller = Controller(World(settings, api, cluster, AdmissionQueue(cluster), cache, dry_runs), self._metrics)
        for informer in controller.informers:
            self._spawn("a watch", informer.run)
        for informer in controller.informers:
            informer.listed.wait()
        for _ in range(settings.threads):
            self._spawn("a reconcile thread", controller.work)
        self._spawn("the queue of waiting jobs", controller.wake_waiting_jobs)
        while True:
            self._follow_jobs(api, controller)
            time.sleep(1)

    def _follow_jobs(self, api: Api, controller: Controller) -> None:
        """Serves the namespaces that can be read, until those change. One that is gone must not stop the others."""
        wanted = self._settings.job_namespaces
        find = partial(readable, api, wanted)

        def load() -> frozenset[str]:
            namespaces = find()
            controller.load_jobs(namespaces)
            return namespaces

        namespaces = _persist("list HetPipeJobs", load, self._ready.clear)
        self._metrics.unreadable_namespaces.set((len(wanted) or 1) - len(namespaces))
        for namespace in sorted(set(wanted) - namespaces):
            log.warning("Cannot read the jobs of %s. Create the namespace, and upgrade the chart again", namespace)
        (self._ready.set if namespaces else self._ready.clear)()
        log.info(
            "Leading, for jobs in %s", ", ".join(name or "all namespaces" for name in sorted(namespaces)) or "none"
        )
        watch_jobs(namespaces, controller.job_changed, find, self._settings.patience_seconds)

    def _spawn(self, name: str, work: Callable[[], object]) -> None:
        def guarded() -> None:
            try:
                work()
                log.error("Exiting, since %s has ended", name)
            except Exception:
                log.exception("Exiting, since %s failed", name)
            finally:
                self._exit_codes.put(1)

        threading.Thread(target=guarded, name=name, daemon=True).start()


def _persist(what: str, work: Callable[[], Result], on_failure: Callable[[], None] = lambda: None) -> Result:
    while True:
        try:
            return work()
        except TRANSIENT as error:
            log.warning("Cannot %s yet: %s", what, error)
            on_failure()
            time.sleep(max(2, error.retry_after if isinstance(error, ApiError) else 0))


def main() -> int:
    try:
        settings = read_settings(os.environ)
        logging.basicConfig(level=settings.log_level, format="%(asctime)s %(levelname)s %(message)s")
        logging.getLogger("kopf").setLevel("DEBUG" if settings.log_level == "DEBUG" else "WARNING")
        gc.freeze()  # or the collector goes through the libraries again and again while the cluster is listed
        return Operator(settings).run()
    except HetPipeError as error:
        print(f"hetpipe_operator: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    exit_code = main()
    logging.shutdown()
    os._exit(exit_code)  # other threads wait on sockets, and the Lease is already given up
