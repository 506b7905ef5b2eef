"""Starts the operator. If any part of it stops, the process ends, and Kubernetes starts a fresh one."""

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

from hetpipe_core.errors import HetPipeError
from hetpipe_core.kube_api import TRANSIENT, Api
from hetpipe_operator.context import World
from hetpipe_operator.controller import Controller
from hetpipe_operator.endpoint import make_server
from hetpipe_operator.handlers import watch_jobs
from hetpipe_operator.kube.connection import connect, own_account
from hetpipe_operator.kube.lease import Lease
from hetpipe_operator.metrics import Metrics
from hetpipe_operator.profiling.cache import Cache
from hetpipe_operator.scheduling.queue import AdmissionQueue
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.settings import Settings, read_settings

log = logging.getLogger("hetpipe_operator")
Result = TypeVar("Result")


class Operator:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._metrics, self._ready = settings, Metrics(), threading.Event()
        self._unguarded = Api(connect())
        self._lease: Lease | None = None
        self._exit_codes: SimpleQueue[int] = SimpleQueue()

    def run(self) -> int:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._exit_codes.put(0))
        server = make_server(self._settings.address, self._settings.port, self._metrics.registry, self._ready)
        self._spawn("the HTTP endpoint", server.serve_forever)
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
        world = World(settings, api, cluster, AdmissionQueue(cluster), Cache(api, settings.namespace, owners))
        controller = Controller(world, self._metrics)
        for mirror in (controller.nodes, controller.pods):
            self._spawn("a watch", mirror.run)
            mirror.listed.wait()
        _persist("list HetPipeJobs", controller.load_jobs)
        for _ in range(settings.threads):
            self._spawn("a reconcile thread", controller.work)
        self._spawn("the line of waiting jobs", controller.wake_waiting_jobs)
        log.info("Leading, for jobs in %s", ", ".join(settings.job_namespaces) or "all namespaces")
        watch_jobs(settings.job_namespaces, controller.job_changed)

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


def _persist(what: str, work: Callable[[], Result]) -> Result:
    while True:
        try:
            return work()
        except TRANSIENT as error:
            log.warning("Cannot %s yet: %s", what, error)
            time.sleep(2)


def main() -> int:
    try:
        settings = read_settings(os.environ)
        logging.basicConfig(level=settings.log_level, format="%(asctime)s %(levelname)s %(message)s")
        logging.getLogger("kopf").setLevel("DEBUG" if settings.log_level == "DEBUG" else "WARNING")
        return Operator(settings).run()
    except HetPipeError as error:
        print(f"hetpipe_operator: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    exit_code = main()
    logging.shutdown()
    os._exit(exit_code)  # other threads wait on sockets, and the Lease is already given up
