"""Whether the scheduler would let a job's pods onto a node, and what their template adds to their requests."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.pod_template import MAIN_CONTAINER, main_container, merge
from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus.objects import Node, Raw, Taint, container_requests, effective_requests

GPU_TOLERATION = {"key": "nvidia.com/gpu", "operator": "Exists"}
"""Every pod of a job that requests GPUs has this toleration."""
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


@dataclass(frozen=True)
class Template:
    """The parts of a pod template that decide where its pods fit."""

    field: str
    tolerations: list[Raw]
    node_selector: Raw
    terms: list[Raw] | None
    main_requests: dict[str, int]
    """What the user set on the main container. It replaces the planner's figure."""
    other_requests: dict[str, int]

    @classmethod
    def for_stages(cls, spec: JobSpec | None) -> "Template":
        return cls._merge("podTemplate", spec, [spec.pod_template if spec else None])

    @classmethod
    def for_servers(cls, spec: JobSpec | None) -> "Template":
        if spec is None or spec.server_pod_template is None:
            return cls.for_stages(spec)
        return cls._merge("serverPodTemplate", spec, [spec.pod_template, spec.server_pod_template])

    @classmethod
    def _merge(cls, field: str, spec: JobSpec | None, templates: list[dict[str, Any] | None]) -> "Template":
        tolerations: list[Raw] = [] if spec and spec.devices.kind == "cpu" else [GPU_TOLERATION]
        try:
            template = merge(*templates)
            pod = template.get("spec") or {}
            tolerations += [dict(toleration) for toleration in pod.get("tolerations") or ()]
            selector = dict(pod.get("nodeSelector") or {})
            required = ((pod.get("affinity") or {}).get("nodeAffinity") or {}).get(_REQUIRED)
            terms = None if required is None else list(required.get("nodeSelectorTerms") or ())
            _check_terms(terms or [])
            main = container_requests(main_container(template))
            others = [container for container in pod.get("containers") or () if container.get("name") != MAIN_CONTAINER]
            other = effective_requests({**pod, "containers": others})
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise HetPipeError(
                f"spec.{field} is not a valid pod template ({error}); "
                "check its tolerations, nodeSelector, affinity and resources"
            ) from error
        return cls(field, tolerations, selector, terms, main, other)

    def why_not(self, node: Node) -> str | None:
        if node.cordoned:
            return "the node is cordoned"
        if not node.ready:
            return "the node is not ready"
        for taint in node.taints:
            if taint.effect != "PreferNoSchedule" and not any(_tolerates(t, taint) for t in self.tolerations):
                return f"the node's taint {taint} is not among {self.field}'s tolerations"
        for key, value in self.node_selector.items():
            if node.labels.get(key) != str(value):
                return f"the node lacks the label {key}={value} of {self.field}'s nodeSelector"
        if self.terms is not None and not selects(self.terms, node):
            return f"the node does not match {self.field}'s node affinity"
        return None


def selects(terms: Iterable[Raw], node: Node) -> bool:
    """Whether any of these `nodeSelectorTerms`, of a pod or a volume, matches the node."""
    for term in terms:
        checks = [_holds(rule, node.labels.get(rule["key"])) for rule in term.get("matchExpressions") or ()]
        checks += [_holds(rule, node.name) for rule in term.get("matchFields") or ()]
        if checks and all(checks):
            return True
    return False


def _check_terms(terms: list[Raw]) -> None:
    for term in terms:
        selects([term], Node("", {}, {}, {}))


def _holds(rule: Raw, found: str | None) -> bool:
    values = [str(value) for value in rule.get("values") or ()]
    match operator := str(rule["operator"]):
        case "In" | "NotIn":
            return (found in values) == (operator == "In")
        case "Exists" | "DoesNotExist":
            return (found is not None) == (operator == "Exists")
        case "Gt" | "Lt":
            try:
                difference = int(found or "") - int(values[0])
            except (IndexError, ValueError):
                return False
            return difference > 0 if operator == "Gt" else difference < 0
    raise ValueError(f"{operator!r} is not a node selector operator")


def _tolerates(toleration: Raw, taint: Taint) -> bool:
    if toleration.get("effect") not in (None, "", taint.effect):
        return False
    if toleration.get("operator") == "Exists":
        return toleration.get("key") in (None, "", taint.key)
    return toleration.get("key") == taint.key and str(toleration.get("value") or "") == taint.value
