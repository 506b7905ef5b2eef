"""Merging pod templates, and the defaults that lie under a user's."""

from functools import reduce
from typing import Any

Object = dict[str, Any]

MAIN_CONTAINER = "hetpipe"
USER_ID = 65532
HOME = "/home/hetpipe"
ASSIGNED_USER = {"hetpipe.io/user": "assigned"}
"""With this annotation a pod names no user or group, so that a cluster such as OpenShift can assign them."""

_ISTIO_SIDECAR = "sidecar.istio.io/inject"
_MERGED_BY = {"containers": "name", "initContainers": "name", "hostAliases": "ip", "ports": "containerPort"}
_REPLACED_BY = {"env": "name", "volumes": "name", "volumeMounts": "mountPath", "imagePullSecrets": "name"}
_APPENDED = ("tolerations", "envFrom")
_WRITABLE: dict[str, tuple[str, Object]] = {
    "hetpipe-shm": ("/dev/shm", {"medium": "Memory"}),
    "hetpipe-tmp": ("/tmp", {}),
    "hetpipe-home": (HOME, {}),
}


def merge(*templates: Object | None) -> Object:
    """Later templates win. Named list items merge by name, and null removes a field."""
    return reduce(_merge_fields, (template or {} for template in templates), {})


def _merge_fields(under: Object, over: Object) -> Object:
    merged = dict(under)
    for field, value in over.items():
        below = merged.get(field)
        if value is None:
            merged.pop(field, None)
        elif isinstance(value, dict):
            merged[field] = _merge_fields(below if isinstance(below, dict) else {}, value)
        elif isinstance(value, list) and isinstance(below, list):
            merged[field] = _merge_items(field, below, value)
        else:
            merged[field] = value
    return merged


def _merge_items(field: str, under: list[Any], over: list[Any]) -> list[Any]:
    if field in _APPENDED:
        return under + [item for item in over if item not in under]
    key = _MERGED_BY.get(field) or _REPLACED_BY.get(field)
    if key is None:
        return over
    merged = list(under)
    places = {item.get(key): place for place, item in enumerate(under)}
    for item in over:
        place = places.get(item.get(key))
        if place is None:
            merged.append(item)
        else:
            merged[place] = _merge_fields(merged[place], item) if field in _MERGED_BY else item
    return merged


def main_container(template: Object) -> Object:
    containers = (template.get("spec") or {}).get("containers") or ()
    return next((container for container in containers if container.get("name") == MAIN_CONTAINER), {})


def user_is_assigned(template: Object) -> bool:
    return ASSIGNED_USER.items() <= _marks(template, "annotations").items()


def with_defaults(template: Object) -> Object:
    """The template over defaults that meet the restricted Pod Security level, and give way to what it sets."""
    mounted = {mount.get("mountPath", "").rstrip("/") for mount in main_container(template).get("volumeMounts") or ()}
    writable = {name: place for name, place in _WRITABLE.items() if place[0] not in mounted}
    environment = {"USER": "hetpipe", "HOME": HOME, "PYTHONUNBUFFERED": "1"}
    main = {
        "name": MAIN_CONTAINER,
        "env": [{"name": name, "value": value} for name, value in environment.items()],
        "volumeMounts": [{"name": name, "mountPath": path} for name, (path, _) in writable.items()],
    }
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        # Process 1 drops a SIGTERM that comes before it has a handler, and then sits out its whole grace period.
        "shareProcessNamespace": not (template.get("spec") or {}).get("hostPID"),
        "securityContext": {
            "runAsNonRoot": not _wants_root(template.get("spec") or {}),
            **({} if user_is_assigned(template) else {"runAsUser": USER_ID, "runAsGroup": USER_ID}),
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [main],
        "volumes": [{"name": name, "emptyDir": medium} for name, (_, medium) in writable.items()],
    }
    merged = merge({"metadata": _outside_meshes(template), "spec": pod}, template)
    for kind in ("containers", "initContainers"):
        if kind in merged["spec"]:
            merged["spec"][kind] = [_confined(container) for container in merged["spec"][kind]]
    return merged


def _marks(template: Object, kind: str) -> Object:
    return dict((template.get("metadata") or {}).get(kind) or {})


def _outside_meshes(template: Object) -> Object:
    """A service mesh's proxy would carry every tensor, and may refuse Gloo's ports, which no Service lists."""
    marks = {"istio.io/dataplane-mode": "none"}
    if _ISTIO_SIDECAR not in _marks(template, "annotations"):  # the label would overrule the user's annotation
        marks[_ISTIO_SIDECAR] = "false"
    return {"labels": marks, "annotations": {"linkerd.io/inject": "disabled"}}


def _wants_root(pod_or_container: Object) -> bool:
    return (pod_or_container.get("securityContext") or {}).get("runAsUser") == 0


def _confined(container: Object) -> Object:
    own = container.get("securityContext") or {}
    added = (own.get("capabilities") or {}).get("add") or ()
    context: Object = {"runAsNonRoot": False} if _wants_root(container) else {}
    if not (own.get("privileged") or {"SYS_ADMIN", "CAP_SYS_ADMIN"} & set(added)):  # these rule out the confinement
        context |= {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    return merge({"securityContext": context}, container)
