"""The Kubernetes API as plain dicts, for the operator and the commands alike.

The kubernetes package supplies only the credentials and the connections. Its generated classes would take several
times as long to build as the JSON takes to parse.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import quote, urlencode

import urllib3

from hetpipe_core.api.job import GROUP, PLURAL, VERSION

Object = dict[str, Any]

_GROUPS = {
    PLURAL: f"{GROUP}/{VERSION}",
    "clusterqueues": "kueue.x-k8s.io/v1beta2",
    "leases": "coordination.k8s.io/v1",
    "localqueues": "kueue.x-k8s.io/v1beta2",
    "networkpolicies": "networking.k8s.io/v1",
    "resourceclaims": "resource.k8s.io/v1",
    "resourceflavors": "kueue.x-k8s.io/v1beta2",
    "resourceslices": "resource.k8s.io/v1",
    "selfsubjectreviews": "authentication.k8s.io/v1",
    "statefulsets": "apps/v1",
    "storageclasses": "storage.k8s.io/v1",
    "workloadpriorityclasses": "kueue.x-k8s.io/v1beta2",
    "workloads": "kueue.x-k8s.io/v1beta2",
}
_PAGE = 250
_TIMEOUT = 30
_LONGEST_RETRY_AFTER = 300
_WATCH_SECONDS = 60
_WATCH_SILENCE = 90
"""The server ends each watch before this, so a longer silence is a dead connection."""
_METADATA_ONLY = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"


class ApiError(Exception):
    """The server answered with an error. `retry_after` is the pause in seconds that it asked for, or 0."""

    def __init__(self, status: int, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = min(retry_after, _LONGEST_RETRY_AFTER)

    @property
    def refusal(self) -> bool:
        """Whether validation, a quota or an admission rule said no, as opposed to a passing fault."""
        return self.status in (400, 403, 404, 413, 422) or " webhook " in str(self)


TRANSIENT = (ApiError, urllib3.exceptions.HTTPError)


def path(plural: str, namespace: str | None = None, name: str | None = None) -> str:
    root = f"/apis/{_GROUPS[plural]}" if plural in _GROUPS else "/api/v1"
    parts = [*(("namespaces", namespace) if namespace else ()), plural, *([name] if name is not None else ())]
    return "/".join([root, *(quote(part, safe="") for part in parts)])


class Api:
    """Sends requests through `connection`, which is a configured `kubernetes.client.ApiClient`."""

    def __init__(
        self, connection: Any, before_write: Callable[[], None] = lambda: None, agent: str = "hetpipe-operator"
    ) -> None:
        self._configuration = connection.configuration
        self._pool: urllib3.PoolManager = connection.rest_client.pool_manager
        self._before_write = before_write
        self._agent = agent

    def get(self, at: str, timeout: float = _TIMEOUT) -> Object | None:
        try:
            return self._json("GET", at, timeout=timeout)
        except ApiError as error:
            if error.status != 404:
                raise
            return None

    def text(self, at: str, **query: str) -> str:
        return self._send("GET", at, query, accept="*/*").data.decode(errors="replace")

    def lines(self, at: str, **query: str) -> Iterator[bytes]:
        """Each line of the answer as it comes, however long that takes."""
        reply = self._send("GET", at, query, accept="*/*", timeout=None, stream=True)
        try:
            yield from reply
        finally:
            reply.close()

    def pages(self, at: str, metadata_only: bool = False, **query: str) -> Iterator[Object]:
        query["limit"] = str(_PAGE)
        while True:
            page = self._json("GET", at, query, accept=_METADATA_ONLY if metadata_only else "application/json")
            yield page
            if not page["metadata"].get("continue"):
                return
            query["continue"] = page["metadata"]["continue"]

    def items(self, at: str, metadata_only: bool = False, **query: str) -> Iterator[Object]:
        return (item for page in self.pages(at, metadata_only, **query) for item in page["items"] or ())

    def watch(self, at: str, version: str, **query: str) -> Iterator[Object]:
        query |= {"watch": "true", "allowWatchBookmarks": "true", "timeoutSeconds": str(_WATCH_SECONDS)}
        reply = self._send("GET", at, query | {"resourceVersion": version}, timeout=_WATCH_SILENCE, stream=True)
        try:
            yield from map(json.loads, reply)
        finally:
            reply.close()

    def create(self, at: str, body: Object, dry_run: bool = False, timeout: float = _TIMEOUT) -> Object:
        query = {"fieldValidation": "Strict"} | ({"dryRun": "All"} if dry_run else {})
        return self._json("POST", at, query, body, timeout=timeout)

    def ensure(self, at: str, body: Object) -> None:
        """Create the object unless one of its name exists."""
        try:
            self.create(at, body)
        except ApiError as error:
            if error.status != 409 or "already exists" not in str(error):  # a busy quota also answers 409
                raise

    def replace(self, at: str, body: Object, timeout: float = _TIMEOUT) -> Object:
        return self._json("PUT", at, body=body, timeout=timeout)

    def patch(self, at: str, body: Object) -> None:
        self._if_there("PATCH", at, body)

    def delete(self, at: str, **options: Any) -> None:
        self._if_there("DELETE", at, {"propagationPolicy": "Background", **options})

    def _if_there(self, method: str, at: str, body: Object) -> None:
        try:
            self._send(method, at, body=body)
        except ApiError as error:
            if error.status != 404:
                raise

    def _json(self, *request: Any, **options: Any) -> Object:
        document: Object = json.loads(self._send(*request, **options).data)
        return document

    def _send(
        self,
        method: str,
        at: str,
        query: dict[str, str] | None = None,
        body: Object | None = None,
        *,
        accept: str = "application/json",
        timeout: float | None = _TIMEOUT,
        stream: bool = False,
    ) -> urllib3.BaseHTTPResponse:
        if method != "GET":
            self._before_write()
        credentials: Object = dict(self._configuration.auth_settings())  # this refreshes an expired token
        headers = {entry["key"]: entry["value"] for entry in credentials.values()}
        headers |= {"Accept": accept, "User-Agent": self._agent}
        headers["Content-Type"] = "application/merge-patch+json" if method == "PATCH" else "application/json"
        reply = self._pool.request(
            method,
            f"{self._configuration.host}{at}?{urlencode(query or {})}",
            body=None if body is None else json.dumps(body),
            headers=headers,
            timeout=urllib3.Timeout(connect=min(timeout or 10, 10), read=timeout),
            retries=False,
            preload_content=not stream,
        )
        if reply.status >= 400:
            message = reply.data.decode(errors="replace")
            with suppress(ValueError, KeyError, TypeError):
                message = json.loads(message)["message"]
            pause = reply.headers.get("Retry-After", "")
            raise ApiError(reply.status, message, float(pause) if pause.isdecimal() else 0)
        return reply
