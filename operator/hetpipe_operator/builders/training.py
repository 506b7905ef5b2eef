"""The pods, StatefulSets, Service and NetworkPolicy of an attempt that trains."""

import math
import posixpath

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.pod_template import MAIN_CONTAINER, USER_ID, merge
from hetpipe_core.formats.attempt import COORDINATOR, HTTP_PORT, STORE_PORT, Attempt, server_name, stage_ids
from hetpipe_core.formats.plan import Plan
from hetpipe_core.kube_api import Object
from hetpipe_operator import labels
from hetpipe_operator.builders.owner import Owner
from hetpipe_operator.builders.pods import SCRATCH_DIR, Process, pod_template

OUTPUT_DIR = "/hetpipe/output"
_JOIN_MARGIN_SECONDS = 60
"""The operator's start deadline comes first, since it can say why a pod did not start."""
_SERVER_GRACE_SECONDS = 30
_CHECKPOINT_BYTES_PER_VALUE = 12
_SLOW_DISK_BYTES_PER_SECOND = 20e6


def make_attempt(owner: Owner, number: int, spec: JobSpec, plan: Plan, token: str) -> Attempt:
    resume_from = spec.checkpoint.resume_from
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
        output_dir=on_claim((spec.output and spec.output.path) or owner.name),
        resume_dir=on_claim(resume_from) if resume_from else None,
        scratch_dir=SCRATCH_DIR,
    )


def grace_seconds(plan: Plan) -> int:
    """Time to end the waves under way and write weights and optimizer state to a slow disk."""
    waves = (plan.sync.clock_distance + 3) * plan.sync.samples_per_wave / plan.samples_per_second
    return 60 + math.ceil(waves + plan.trainable_values * _CHECKPOINT_BYTES_PER_VALUE / _SLOW_DISK_BYTES_PER_SECOND)


def processes(plan: Plan) -> list[Process]:
    grace = grace_seconds(plan)
    servers = [
        Process(server_name(i), "server", s.node, None, s.cpu_millis, s.ram_mib, {}, grace + _SERVER_GRACE_SECONDS)
        for i, s in enumerate(plan.servers)
    ]
    stages = [
        Process(
            str(name), "stage", s.node, s.image, s.cpu_millis, s.ram_mib, {s.resource: 1} if s.resource else {}, grace
        )
        for name, s in zip(stage_ids(plan), plan.stages, strict=True)
    ]
    return servers + stages


def template(owner: Owner, number: int, spec: JobSpec, process: Process) -> Object:
    built = pod_template(owner, number, spec, process)
    if process.name != COORDINATOR:
        return built
    source: Object = {"emptyDir": {}}
    if spec.output:
        source = {"persistentVolumeClaim": {"claimName": spec.output.claim_name}}
    # Some drivers hang on a pod that names one claim twice.
    same = [v for v in built["spec"]["volumes"] if spec.output and v == {"name": v.get("name"), **source}]
    volume = same[0] if same else {"name": "hetpipe-output", **source}
    main = {"name": MAIN_CONTAINER, "volumeMounts": [{"name": volume["name"], "mountPath": OUTPUT_DIR}]}
    writable = {"spec": {"securityContext": {"fsGroup": USER_ID, "fsGroupChangePolicy": "OnRootMismatch"}}}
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
