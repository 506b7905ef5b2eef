"""Leader election by a Lease. Replicas compare no clocks: a Lease has expired once it was seen unchanged for long."""

import logging
import threading
import time
from contextlib import suppress
from datetime import datetime, timezone

from hetpipe_core.kube_api import TRANSIENT, Api, Object, path

log = logging.getLogger(__name__)


class NotLeader(Exception):
    """This replica no longer holds the Lease, so it must not write."""


class Lease:
    """One replica's hold on the Lease."""

    def __init__(self, api: Api, namespace: str, name: str, holder: str, seconds: int, owners: list[Object]) -> None:
        self._api, self._namespace, self._name = api, namespace, name
        self._holder, self._seconds, self._owners = holder, seconds, owners
        self._at = path("leases", namespace, name)
        self._seen: tuple[Object | None, float] = (None, 0.0)
        self._valid_until = 0.0
        self._renewing = threading.Lock()

    @property
    def held(self) -> bool:
        return time.monotonic() < self._valid_until

    def require(self) -> None:
        """Call before each write: a process that was paused may wake to find another leading."""
        if not self.held:
            raise NotLeader

    def acquire(self) -> None:
        while not self._claim():
            time.sleep(self._seconds / 8)

    def keep(self) -> None:
        """Return when the Lease is lost."""
        while self.held:
            time.sleep(self._seconds / 5)
            with self._renewing:
                if self.held:
                    self._claim()

    def release(self) -> None:
        """Let another replica take over without waiting."""
        with self._renewing, suppress(*TRANSIENT):
            self._valid_until = 0.0
            lease = self._api.get(self._at, timeout=2)
            if lease and lease["spec"].get("holderIdentity") == self._holder:
                self._api.replace(self._at, lease | {"spec": lease["spec"] | {"holderIdentity": ""}}, timeout=2)

    def _claim(self) -> bool:
        began, timeout = time.monotonic(), self._seconds / 3
        try:
            lease = self._api.get(self._at, timeout)
            old = lease["spec"] if lease else {}
            if old.get("holderIdentity") not in (None, "", self._holder) and not self._expired(old):
                self._valid_until = 0.0
                return False
            now = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
            spec = old | {"holderIdentity": self._holder, "leaseDurationSeconds": self._seconds, "renewTime": now}
            if old.get("holderIdentity") != self._holder:
                spec |= {"acquireTime": now, "leaseTransitions": old.get("leaseTransitions", -1) + 1}
            if lease:
                self._api.replace(self._at, lease | {"spec": spec}, timeout)
            else:
                body = {"metadata": {"name": self._name, "ownerReferences": self._owners}, "spec": spec}
                self._api.create(path("leases", self._namespace), body, timeout=timeout)
        except TRANSIENT as error:
            log.warning("Cannot claim the Lease %s: %s", self._name, error)
            return False
        self._valid_until = began + self._seconds * 0.75  # the rest is for requests still on their way
        return True

    def _expired(self, spec: Object) -> bool:
        if spec != self._seen[0]:
            self._seen = (spec, time.monotonic())
        return time.monotonic() - self._seen[1] > int(spec.get("leaseDurationSeconds") or self._seconds)
