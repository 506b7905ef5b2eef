"""Raw nodes and pods for tests."""

from hetpipe_core.api.job import JobSpec
from hetpipe_core.gpus import Node, Pod, take_inventory

T4 = {"nvidia.com/gpu.product": "Tesla-T4", "nvidia.com/gpu.memory": "15360"}


def node(name="a", labels=T4, resources=None, **spec):
    offered = {"cpu": "8", "memory": "32Gi", **({"nvidia.com/gpu": "2"} if resources is None else resources)}
    return {
        "kind": "Node",
        "metadata": {"name": name, "labels": labels},
        "spec": spec,
        "status": {"capacity": offered, "allocatable": offered, "conditions": [{"type": "Ready", "status": "True"}]},
    }


def pod(on="a", **spec):
    return {"kind": "Pod", "spec": {"nodeName": on, **spec}, "status": {"phase": "Running"}}


def asking(requests, **fields):
    return {"resources": {"requests": requests}, **fields}


def inventory(nodes, pods=(), findings=(), **fields):
    spec = JobSpec.model_validate({"task": "a:b", "batchSize": 1, **fields})
    return take_inventory(map(Node.of, nodes), map(Pod.of, pods), spec, findings)
