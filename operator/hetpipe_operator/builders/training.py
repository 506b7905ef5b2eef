"""The pods, StatefulSets, Service and NetworkPolicy of an attempt that trains."""

import math
import posixpath

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.pod_template import MAIN_CONTAINER, USER_ID, merge, user_is_assigned
from hetpipe_core.formats.attempt import COORDINATOR, HTTP_PORT, STORE_PORT, Attempt, server_name, stage_ids
from hetpipe_core.formats.plan import Plan
from hetpipe_core.kube_api import Object
from hetpipe_operator import labels
from hetpipe_operator.builders.pods import SCRATCH_DIR, Process, pod_template
from hetpipe_operator.builders.resources import NO_LIMITS, Limits
from hetpipe_operator.job.owner import Owner

OUTPUT_DIR = "/hetpipe/output"
_JOIN_MARGIN_SECONDS = 60
"""The operator's start deadline comes first, since it can say why a pod did not start."""
_SERVER_GRACE_SECONDS = 30
_REPLANS = {"name": "HETPIPE_REPLANS", "value": "1"}
"""Tells server 0 that it may refuse a plan whose samples per step differ from its checkpoint's."""
_SLOW_DISK_BYTES_PER_SECOND = 20e6


def make_attempt(owner: Owner, number: int, spec: JobSpec, plan: Plan, token: str, elastic: bool = False) -> Attempt:
    output, resume_from = spec.output, spec.checkpoint.resume_from
    if resume_from and "://" not in resume_from:
        resume_from = on_claim(resume_from)
    return Attempt(
        job=owner.name,
        namespace=owner.namespace,
        owner=owner.uid,
        number=number,
        token=token,
        spec=spec,
        plan=plan,
        coordinator_host=f"{owner.name_of(number, COORDINATOR)}-0.{owner.base}.{owner.namespace}.svc",
        join_seconds=spec.start_deadline_seconds + _JOIN_MARGIN_SECONDS,
        output_dir=output.url if output and output.url else on_claim((output and output.path) or owner.name),
        resume_dir=resume_from,
        scratch_dir=SCRATCH_DIR,
        elastic=elastic,
    )


def grace_seconds(plan: Plan) -> int:
    """Time to end the waves under way and write weights and optimizer state to a slow disk."""
    waves = (plan.sync.clock_distance + 3) * plan.sync.samples_per_wave / plan.samples_per_second
    if plan.checkpoint_mib is None:  # a plan of release 1, which writes the weights and each worker's two moments
        size = 4 * plan.trainable_values * (1 + 2 * len(plan.workers))
    else:
        size = plan.checkpoint_mib * 2**20
    return 60 + math.ceil(waves + size / _SLOW_DISK_BYTES_PER_SECOND)


def processes(plan: Plan) -> list[Process]:
    grace = grace_seconds(plan)
    servers = [
        Process(server_name(i), "server", s.node, None, s.cpu_millis, s.ram_mib, {}, grace + _SERVER_GRACE_SECONDS)
        for i, s in plan.servers_by_number.items()
    ]
    stages = [
        Process(
            str(name), "stage", s.node, s.image, s.cpu_millis, s.ram_mib, {s.resource: 1} if s.resource else {}, grace
        )
        for name, s in zip(stage_ids(plan), plan.stages, strict=True)
    ]
    return servers + stages


def template(owner: Owner, number: int, spec: JobSpec, process: Process, limits: Limits = NO_LIMITS) -> Object:
    """The pod of a stage or a server. Only server 0 mounts the output."""
    built = pod_template(owner, number, spec, process, limits)
    if process.name != COORDINATOR:
        return built
    claim = spec.output and spec.output.claim_name
    source: Object = {"persistentVolumeClaim": {"claimName": claim}} if claim else {"emptyDir": {}}
    # Some drivers hang on a pod that names one claim twice.
    same = [v for v in built["spec"]["volumes"] if claim and v == {"name": v.get("name"), **source}]
    volume = same[0] if same else {"name": "hetpipe-output", **source}
    mount = {"name": volume["name"], "mountPath": OUTPUT_DIR}
    main = {"name": MAIN_CONTAINER, "env": [_REPLANS], "volumeMounts": [mount]}
    group = None if user_is_assigned(built) else USER_ID
    writable = {"spec": {"securityContext": {"fsGroup": group, "fsGroupChangePolicy": "OnRootMismatch"}}}
    return merge(writable, built, {"spec": {"containers": [main], "volumes": [volume]}})


def stateful_set(owner: Owner, number: int, process: Process, pod: Object) -> Object:
    spec = {
        "replicas": 1,
        "serviceName": owner.base,
        "podManagementPolicy": "Parallel",
        "selector": {"matchLabels": owner.selector(number) | {labels.PROCESS: process.name}},
        "template": pod,
    }
    return {"metadata": owner.metadata(owner.name_of(number, process.name), number), "spec": spec}


def service(owner: Owner) -> Object:
    spec = {
        "clusterIP": "None",
        "publishNotReadyAddresses": True,
        "selector": owner.selector() | {labels.ROLE: "server"},
        "ports": [{"name": "tcp-store", "port": STORE_PORT}],
    }
    return {"metadata": owner.metadata(owner.base), "spec": spec}


def network_policy(owner: Owner, peers: list[Object]) -> Object:
    """Gloo listens on ports of the kernel's choice, so the job's own pods are admitted on all."""
    own = {"matchLabels": owner.selector()}
    rules: list[Object] = [{"from": [{"podSelector": own}]}]
    if peers:  # an empty `from` would admit everyone
        rules.append({"from": peers, "ports": [{"protocol": "TCP", "port": HTTP_PORT}]})
    spec = {"podSelector": own, "policyTypes": ["Ingress"], "ingress": rules}
    return {"metadata": owner.metadata(owner.base), "spec": spec}


def on_claim(path: str) -> str:
    """`resumeFrom` may be absolute, for `hetpipe run`. No path leaves the claim."""
    return posixpath.normpath(OUTPUT_DIR + posixpath.normpath("/" + path.lstrip("/")))
