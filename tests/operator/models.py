"""Nodes, jobs and profiles for tests that train nothing."""

from hetpipe_core.formats.probing import Report, own_formats
from hetpipe_core.formats.profile import CPU, Layer, Profile
from hetpipe_core.formats.roster import ROSTER_VERSION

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
    """Six equal layers that compute for so long that every further card helps. Its image keeps a job's size."""
    layers = [
        Layer(name=f"layer{i}", inputs=[f"layer{i - 1}"] * (i > 0), parameter_bytes=layer_mib * MIB, output_bytes=1024)
        for i in range(6)
    ]
    profile = Profile(model="test", layers=layers, seconds={product: {batch_size: [(0.1, 0.2)] * 6}}, samples=8000)
    formats = own_formats().model_copy(update={"roster": None})
    return Report(**{"formats": formats, "product": product, "profile": profile} | fields)


def elastic_report(probe, spec):
    """From an image that takes rosters."""
    formats = own_formats().model_copy(update={"roster": ROSTER_VERSION})
    return report(probe.product or CPU, spec.batch_size, spec.args.get("layer_mib", 1), formats=formats)


def in_division(answer, division):
    """In blocks, each two layers become one."""
    if answer is None or answer.profile is None or division == "operators":
        return answer
    first = answer.profile.layers[0]
    layers = [
        first.model_copy(
            update={
                "name": f"block{i}",
                "inputs": [f"block{i - 1}"] * (i > 0),
                "parameter_bytes": 2 * first.parameter_bytes,
            }
        )
        for i in range(3)
    ]
    seconds = {name: {size: [(0.2, 0.4)] * 3 for size in sizes} for name, sizes in answer.profile.seconds.items()}
    profile = answer.profile.model_copy(update={"division": "blocks", "layers": layers, "seconds": seconds})
    return answer.model_copy(update={"profile": profile})


def resource_slice(node, cards, generation=1, name=None):
    """As NVIDIA's DRA driver announces cards, each of which is a product and its memory."""
    devices = [
        {
            "name": f"gpu-{index}",
            "attributes": {
                "type": {"string": "gpu"},
                "uuid": {"string": f"GPU-{node}-{index}"},
                "productName": {"string": product},
            },
            "capacity": {"memory": {"value": memory}},
        }
        for index, (product, memory) in enumerate(cards)
    ]
    pool = {"name": node, "generation": generation, "resourceSliceCount": 1}
    spec = {"driver": "gpu.nvidia.com", "nodeName": node, "pool": pool, "devices": devices}
    return {"metadata": {"name": name or node}, "spec": spec}
