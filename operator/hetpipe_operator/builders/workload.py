"""The Kueue Workload that asks for a job's quota: a pod set for each kind of card, and one for servers."""

import json
from collections.abc import Iterator

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.pod_template import merge
from hetpipe_core.formats.attempt import COORDINATOR
from hetpipe_core.kube_api import Object
from hetpipe_core.record import Record
from hetpipe_operator import labels
from hetpipe_operator.builders.pods import Process, pod_template
from hetpipe_operator.builders.resources import Limits
from hetpipe_operator.job.owner import Owner

SERVERS = "servers"
SIZE_ANNOTATION = "hetpipe.io/size"
SPEC_ANNOTATION = "hetpipe.io/spec-digest"


class StageSet(Record):
    """Stages on alike cards. Those of a CPU job have no resource."""

    resource: str | None
    selector: dict[str, str]
    """The label that names their product, which steers Kueue to a flavor."""
    count: int = 0

    @property
    def name(self) -> str:
        return f"stages-{labels.short_hash(json.dumps([self.resource, self.selector]), 8)}"


class Size(Record):
    """What a Workload asks for. The CPU and RAM are of one pod."""

    stages: list[StageSet]
    spare: int = 0
    """How many stages fewer would do. Kueue may leave these out of the first set."""
    servers: int
    stage_cpu_millis: int
    stage_ram_mib: int
    server_cpu_millis: int
    server_ram_mib: int


def workload_name(owner: Owner) -> str:
    return f"hetpipejob-{owner.base}"


def workload(owner: Owner, spec: JobSpec, size: Size, limits: Limits, digest: str, settings: Object) -> Object:
    """`settings` are the queue's name and the priority, as fields of the Workload's spec."""
    metadata = owner.metadata(workload_name(owner))
    metadata["labels"]["kueue.x-k8s.io/job-uid"] = owner.uid
    metadata["annotations"] |= {SIZE_ANNOTATION: size.model_dump_json(), SPEC_ANNOTATION: digest}
    return {
        "apiVersion": "kueue.x-k8s.io/v1beta2",
        "kind": "Workload",
        "metadata": metadata,
        "spec": settings | {"podSets": list(_pod_sets(owner, spec, size, limits))},
    }


def _pod_sets(owner: Owner, spec: JobSpec, size: Size, limits: Limits) -> Iterator[Object]:
    for stages in size.stages:
        devices = {stages.resource: 1} if stages.resource else {}
        stage = Process("stage", "stage", None, None, size.stage_cpu_millis, size.stage_ram_mib, devices)
        template = merge(pod_template(owner, 0, spec, stage, limits), {"spec": {"nodeSelector": stages.selector}})
        pod_set = {"name": stages.name, "count": stages.count, "template": {"spec": template["spec"]}}
        fewest = max(1, stages.count - size.spare)
        if stages is size.stages[0] and fewest < stages.count:  # Kueue lets only one set shrink
            pod_set["minCount"] = fewest
        yield pod_set
    server = Process(COORDINATOR, "server", None, None, size.server_cpu_millis, size.server_ram_mib)
    template = pod_template(owner, 0, spec, server, limits)
    yield {"name": SERVERS, "count": size.servers, "template": {"spec": template["spec"]}}
