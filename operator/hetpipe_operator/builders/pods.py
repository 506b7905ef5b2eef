"""What all of a job's pods share: defaults, then the user's template, then what HetPipe must decide."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.pod_template import MAIN_CONTAINER, main_container, merge, with_defaults
from hetpipe_core.api.status import Holding
from hetpipe_core.formats.attempt import COORDINATOR, HTTP_PORT
from hetpipe_core.formats.probing import ADDRESS_VARIABLE
from hetpipe_core.gpus import GPU_TOLERATION
from hetpipe_core.gpus.dra import DRIVER, claimed_uuid
from hetpipe_core.gpus.objects import effective_requests
from hetpipe_core.kube_api import Object
from hetpipe_operator import labels
from hetpipe_operator.builders.resources import NO_LIMITS, Limits, requirements
from hetpipe_operator.job.owner import Owner

ORDERS_KEY = "orders.json"
ORDERS_VOLUME = "hetpipe-orders"
SCRATCH_DIR = "/hetpipe/scratch"
_ORDERS_DIR = "/hetpipe/orders"
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_MODULES = {
    "stage": "hetpipe.process",
    "server": "hetpipe.process",
    "profile": "hetpipe.pods.profile",
    "link": "hetpipe.pods.link",
}
_LEAVE_ALONE = {"karpenter.sh/do-not-disrupt": "true", "cluster-autoscaler.kubernetes.io/safe-to-evict": "false"}
"""An autoscaler that moves one pod to save a node costs the job a worker, or restarts it."""
_CLAIM = "hetpipe-card"
_LIMIT_SLACK = 2
_PROFILE_LIMIT_SLACK = 16
"""What a model needs is not known before it is measured."""


@dataclass(frozen=True)
class Process:
    """One pod of an attempt, and what it needs."""

    name: str
    role: labels.Role
    node: str | None
    image: str | None = None
    cpu_millis: int = 0
    ram_mib: int = 0
    devices: dict[str, int] = field(default_factory=dict)
    grace_seconds: int = 5
    revision: int = 0
    """Of the roster whose plan it reads when it starts."""

    @property
    def trains(self) -> bool:
        return self.role in ("stage", "server")

    @property
    def claimed(self) -> list[str]:
        """Those of its `devices` that it gets by a ResourceClaim."""
        return [resource for resource in self.devices if claimed_uuid(resource)]


def orders_name(owner: Owner, attempt: int, training: bool, revision: int = 0) -> str:
    plan = f"plan-{revision}" if revision else "plan"
    return owner.name_of(attempt, plan if training else "probes")


def orders_config_map(owner: Owner, attempt: int, training: bool, text: str, revision: int = 0) -> Object:
    metadata = owner.metadata(orders_name(owner, attempt, training, revision), attempt)
    return {"metadata": metadata, "immutable": True, "data": {ORDERS_KEY: text}}


def user_template(spec: JobSpec, role: labels.Role) -> Object:
    return merge(spec.pod_template, spec.server_pod_template if role == "server" else None)


def pod_template(owner: Owner, attempt: int, spec: JobSpec, process: Process, limits: Limits = NO_LIMITS) -> Object:
    own = user_template(spec, process.role)
    tolerations = [] if spec.devices.kind == "cpu" else [GPU_TOLERATION]
    under = {
        "metadata": {"annotations": _LEAVE_ALONE},
        "spec": {"terminationGracePeriodSeconds": process.grace_seconds, "tolerations": tolerations},
    }
    main = {
        "name": MAIN_CONTAINER,
        "image": process.image or spec.image,
        "command": ["python", "-m", _MODULES[process.role], f"{_ORDERS_DIR}/{ORDERS_KEY}", process.name],
        "env": [{"name": ADDRESS_VARIABLE, "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}],
        "ports": [{"name": labels.METRICS_PORT_NAME if process.trains else "report", "containerPort": HTTP_PORT}],
        "resources": _resources(process, main_container(own).get("resources") or {}, limits),
        "terminationMessagePath": None,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [
            {"name": ORDERS_VOLUME, "mountPath": _ORDERS_DIR},
            {"name": "hetpipe-scratch", "mountPath": SCRATCH_DIR},
        ],
    }
    orders = orders_name(owner, attempt, process.trains, process.revision)
    fixed: Object = {
        "restartPolicy": "Always" if process.role == "server" else "Never",
        "containers": [main],
        "volumes": [
            {"name": ORDERS_VOLUME, "configMap": {"name": orders}},
            {"name": "hetpipe-scratch", "emptyDir": {}},
        ],
    }
    if process.claimed:
        claim = {"name": _CLAIM, "resourceClaimName": owner.name_of(attempt, process.name)}
        fixed["resourceClaims"] = [*((own.get("spec") or {}).get("resourceClaims") or ()), claim]
    marks = {"labels": {labels.ROLE: process.role, labels.PROCESS: process.name}, "name": None, "namespace": None}
    pinned = {"spec": {"affinity": _affinity(own, process.node)}} if process.node else None
    return merge(
        under, with_defaults(own), {"metadata": marks, "spec": fixed}, {"metadata": owner.marks(attempt)}, pinned
    )


def as_pod(owner: Owner, attempt: int, process: Process, template: Object) -> Object:
    return merge(template, {"metadata": owner.metadata(owner.name_of(attempt, process.name), attempt)})


def resource_claim(owner: Owner, attempt: int, process: Process) -> Object:
    """Asks for the very cards that the process was planned on."""
    requests = []
    for index, resource in enumerate(process.claimed):
        expression = f'device.attributes["{DRIVER}"].uuid == "{claimed_uuid(resource)}"'
        exactly = {"deviceClassName": DRIVER, "selectors": [{"cel": {"expression": expression}}]}
        requests.append({"name": f"card-{index}", "exactly": exactly})
    metadata = owner.metadata(owner.name_of(attempt, process.name), attempt)
    return {"metadata": metadata, "spec": {"devices": {"requests": requests}}}


def holding(process: Process, pod: Object) -> Holding:
    """What a pod, or one made from this template, takes of its node."""
    requests = effective_requests(pod["spec"]) | dict.fromkeys(process.claimed, 1) | {"pods": 1}
    return Holding(node=process.node or "", requests=requests, output=process.name == COORDINATOR or None)


def summed(holdings: Iterable[Holding]) -> list[Holding]:
    """One for each node."""
    by_node: dict[str, Counter[str]] = defaultdict(Counter)
    output = None
    for one in holdings:
        output = one.node if one.output else output
        by_node[one.node].update(one.requests)
    return [Holding(node=node, requests=by_node[node], output=node == output or None) for node in sorted(by_node)]


def _resources(process: Process, own: Object, limits: Limits) -> Object:
    planned = {"cpu": process.cpu_millis, "memory": process.ram_mib * 2**20}
    slack = _PROFILE_LIMIT_SLACK if process.role == "profile" else _LIMIT_SLACK
    requests, ceilings = requirements(planned, own, limits, slack)
    devices = {name: str(count) for name, count in process.devices.items() if name not in process.claimed}
    resources: Object = {"requests": requests, "limits": ceilings | devices}
    if process.claimed:
        resources["claims"] = [*(own.get("claims") or ()), {"name": _CLAIM}]
    return resources


def _affinity(own: Object, node: str) -> Object:
    """Terms are alternatives, so each of the user's gets the node as one more requirement."""
    affinity = (own.get("spec") or {}).get("affinity") or {}
    terms = ((affinity.get("nodeAffinity") or {}).get(_REQUIRED) or {}).get("nodeSelectorTerms") or [{}]
    pin = {"key": "metadata.name", "operator": "In", "values": [node]}
    pinned = [term | {"matchFields": [*(term.get("matchFields") or ()), pin]} for term in terms]
    return {"nodeAffinity": {_REQUIRED: {"nodeSelectorTerms": pinned}}}
