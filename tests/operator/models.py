"""Nodes, jobs and profiles for tests that train nothing."""

from importlib.metadata import version

from hetpipe_core.formats.probing import Formats, Report
from hetpipe_core.formats.profile import Layer, Profile

GPU = "nvidia.com/gpu"
MIB = 2**20


def node_object(name, gpus=2, product="NVIDIA-TITAN-V", memory=12288, labels=None, cpu="16", ram="64Gi"):
    marks = {"kubernetes.io/hostname": name, **(labels or {})}
    if product and gpus:
        marks |= {f"{GPU}.product": product, f"{GPU}.memory": str(memory), f"{GPU}.count": str(gpus)}
    amounts = {"cpu": cpu, "memory": ram, "pods": "110"} | ({GPU: str(gpus)} if gpus else {})
    status = {"capacity": amounts, "allocatable": amounts, "conditions": [{"type": "Ready", "status": "True"}]}
    return {"metadata": {"name": name, "labels": marks}, "status": status}


def job_object(name, **spec):
    spec = {"task": "my_module:task", "batchSize": 8, "minibatches": 1000} | spec
    return {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": name}, "spec": spec}


def foreign_pod(name, node, gpus=0):
    resources = {"requests": {"cpu": "10m"}, "limits": {GPU: str(gpus)} if gpus else {}}
    container = {"name": "main", "image": "registry.example/other:1", "resources": resources}
    return {"metadata": {"name": name}, "spec": {"nodeName": node, "containers": [container]}}


def report(product, batch_size=8, layer_mib=1, **fields):
    """Six equal layers that compute for so long that every further card helps."""
    layers = [
        Layer(name=f"layer{i}", inputs=[f"layer{i - 1}"] * (i > 0), parameter_bytes=layer_mib * MIB, output_bytes=1024)
        for i in range(6)
    ]
    profile = Profile(model="test", layers=layers, seconds={product: {batch_size: [(0.1, 0.2)] * 6}}, samples=8000)
    return Report(**{"formats": Formats(hetpipe=version("hetpipe")), "product": product, "profile": profile} | fields)
