"""Follows one resource across the cluster, keeping only a slim value for each object."""

import json
import logging
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from hetpipe_core.kube_api import TRANSIENT, Api, ApiError, Object

log = logging.getLogger(__name__)
Slim = TypeVar("Slim")
_LONGEST_PAUSE = 15
_HEALTHY_SECONDS = 5
"""A watch that ends sooner is followed by a pause, whatever ended it."""


class Informer(Generic[Slim]):
    """A list and then a watch. `on_change` gets an object's namespaced name and its value, or None once it is gone.

    With `absent_seconds`, the cluster need not have the resource. It counts as empty, and is looked for that often.
    """

    def __init__(
        self,
        api: Api,
        at: str,
        slim: Callable[[Object], Slim],
        on_change: Callable[[str, Slim | None], None],
        absent_seconds: float | None = None,
        **query: str,
    ) -> None:
        self._api, self._at, self._query = api, at, query
        self._slim, self._on_change = slim, on_change
        self._absent_seconds = absent_seconds
        self._known: set[str] = set()
        self._version: str | None = None
        self._setbacks = 0
        self.listed = threading.Event()

    def run(self) -> None:
        while True:
            time.sleep(self.attempt())

    def attempt(self) -> float:
        """Follows one watch, and returns the pause before the next."""
        began, asked = time.monotonic(), 0.0
        try:
            self.follow()
            if time.monotonic() - began > _HEALTHY_SECONDS:
                self._setbacks = 0
                return 0
        except (*TRANSIENT, json.JSONDecodeError) as error:
            if isinstance(error, ApiError):
                if self._absent_seconds is not None and error.status in (403, 404):
                    self._forget_all(error)
                    return self._absent_seconds
                asked = error.retry_after
            log.warning("Cannot follow %s: %s", self._at, error)
        self._setbacks += 1
        return max(asked, min(0.5 * 2.0 ** min(self._setbacks, 10), _LONGEST_PAUSE))

    def follow(self) -> None:
        """Follows one watch to its end, after listing if the last one expired."""
        version = self._version or self.relist()
        try:
            for event in self._api.watch(self._at, version, **self._query):
                raw = event["object"]
                if event["type"] == "ERROR":
                    asked = (raw.get("details") or {}).get("retryAfterSeconds", 0)
                    raise ApiError(raw.get("code", 500), raw.get("message", ""), asked)
                if event["type"] == "DELETED":
                    self._remove(_name(raw))
                elif event["type"] != "BOOKMARK":
                    self._put(raw)
                self._version = raw["metadata"]["resourceVersion"]
        except ApiError as error:
            expired = error.status in (410, 504)  # the version is too old, or too new for a restored etcd
            if expired:
                self._version = None
            if error.retry_after or not expired:
                raise

    def relist(self) -> str:
        gone = set(self._known)
        for page in self._api.pages(self._at, False, **self._query):
            for raw in page["items"]:
                gone.discard(_name(raw))
                self._put(raw)
        for name in gone:
            self._remove(name)
        self.listed.set()
        self._version = version = str(page["metadata"]["resourceVersion"])
        return version

    def _forget_all(self, error: ApiError) -> None:
        if not self.listed.is_set():
            log.info("Doing without %s until it can be read (status %d)", self._at, error.status)
        for name in list(self._known):
            self._remove(name)
        self._version = None
        self.listed.set()

    def _put(self, raw: Object) -> None:
        name = _name(raw)
        try:
            value = self._slim(raw)
        except ValueError as error:
            log.warning("Passing over %s in %s: %s", name, self._at, error)
            return
        self._known.add(name)
        self._on_change(name, value)

    def _remove(self, name: str) -> None:
        self._known.discard(name)
        self._on_change(name, None)


def _name(raw: Object) -> str:
    metadata = raw["metadata"]
    return f"{metadata['namespace']}/{metadata['name']}" if "namespace" in metadata else str(metadata["name"])
