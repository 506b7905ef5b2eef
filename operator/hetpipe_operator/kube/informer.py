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


class Informer(Generic[Slim]):
    """`on_change` gets an object's namespaced name and its value, or None once it is gone."""

    def __init__(
        self,
        api: Api,
        at: str,
        slim: Callable[[Object], Slim],
        on_change: Callable[[str, Slim | None], None],
        **query: str,
    ) -> None:
        self._api, self._at, self._slim, self._on_change, self._query = api, at, slim, on_change, query
        self._known: set[str] = set()
        self._version: str | None = None
        self.listed = threading.Event()

    def run(self) -> None:
        pause = 1
        while True:
            try:
                self.follow()
                pause = 1
            except (*TRANSIENT, json.JSONDecodeError) as error:
                log.warning("Cannot follow %s, trying again in %d s: %s", self._at, pause, error)
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)

    def follow(self) -> None:
        """Follow one watch to its end, after listing if the last one expired."""
        try:
            for event in self._api.watch(self._at, self._version or self.relist(), **self._query):
                raw = event["object"]
                if event["type"] == "ERROR":
                    raise ApiError(raw.get("code", 500), raw.get("message", ""))
                if event["type"] == "DELETED":
                    self._remove(_name(raw))
                elif event["type"] != "BOOKMARK":
                    self._put(raw)
                self._version = raw["metadata"]["resourceVersion"]
        except ApiError as error:
            if error.status not in (410, 504):  # the version is too old, or too new for a restored etcd
                raise
            self._version = None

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
