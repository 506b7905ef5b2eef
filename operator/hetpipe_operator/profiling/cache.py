"""Measurements, kept as ConfigMaps in the operator's own namespace, where no job's user can forge one."""

import base64
import gzip
import json
import logging
from datetime import datetime
from typing import TypeVar

from pydantic import Field

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.probing import Report
from hetpipe_core.kube_api import Api, Object, path
from hetpipe_core.record import Record
from hetpipe_operator import labels

log = logging.getLogger(__name__)
MOST_ENTRIES = 1000
_MOST_BYTES = 1_000_000
_KEY = "entry.json.gz"

Entry = TypeVar("Entry", bound=Record)


class Measurement(Record):
    """What one image found out about one product, or about the cards of one node."""

    time: datetime
    image_id: str
    cards: int
    report: Report
    unusable: dict[str, str] = Field(default_factory=dict)
    """By node, why the image could not use the card there."""


class LinkSpeed(Record):
    time: datetime
    within_gbps: float
    gbps: float | None


class LinkSpeeds(Record):
    nodes: dict[str, LinkSpeed] = Field(default_factory=dict)


def entry_name(kind: str, *key: object) -> str:
    return f"hetpipe-{kind}-{labels.short_hash(json.dumps(key, sort_keys=True), 32)}"


class Cache:
    """Entries by name. Beyond `MOST_ENTRIES` the oldest go."""

    def __init__(self, api: Api, namespace: str, owners: list[Object]) -> None:
        self._api, self._namespace, self._owners = api, namespace, owners

    def load(self, name: str, model: type[Entry]) -> Entry | None:
        stored = self._api.get(path("configmaps", self._namespace, name))
        if stored is None:
            return None
        try:
            return model.model_validate_json(gzip.decompress(base64.b64decode(stored["binaryData"][_KEY])))
        except (EOFError, KeyError, OSError, ValueError):
            log.warning("The cache entry %s cannot be read, so it will be measured again", name)
            return None

    def store(self, name: str, entry: Record, job_namespace: str) -> None:
        packed = gzip.compress(entry.model_dump_json().encode())
        if len(packed) > _MOST_BYTES:
            raise HetPipeError("the model's profile does not fit in a ConfigMap; give the model fewer, larger layers")
        marks = labels.MANAGED_BY | {labels.CACHE: job_namespace}
        metadata = {"name": name, "labels": marks, "ownerReferences": self._owners}
        body = {"metadata": metadata, "binaryData": {_KEY: base64.b64encode(packed).decode()}}
        if self._api.get(path("configmaps", self._namespace, name)):
            self._api.replace(path("configmaps", self._namespace, name), body)
        else:
            self._prune()
            self._api.ensure(path("configmaps", self._namespace), body)

    def drop(self, name: str) -> None:
        self._api.delete(path("configmaps", self._namespace, name))

    def _prune(self) -> None:
        entries = self._api.items(path("configmaps", self._namespace), True, labelSelector=labels.CACHE)
        by_age = sorted((entry["metadata"]["creationTimestamp"], entry["metadata"]["name"]) for entry in entries)
        for _, name in by_age[: 1 - MOST_ENTRIES]:
            self.drop(name)
