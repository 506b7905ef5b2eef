from hetpipe_core.gpus import Claim, Node, Slice, take_inventory
from tests.operator.models import node_object, resource_slice

CARDS = [("NVIDIA GeForce RTX 4090", "24564Mi"), ("Tesla T4", "15Gi")]


def listed(slices, claims=(), gpus=0):
    node = Node.of(node_object("a", gpus=gpus))
    found = take_inventory([node], [], slices=map(Slice.of, slices), claims=map(Claim.of, claims))
    return [(entry.resource, entry.product, entry.memory_mib, entry.free) for entry in found.gpus]


def claim(device, **fields):
    result = {"driver": "gpu.nvidia.com", "pool": "a", "device": device} | fields
    return {"status": {"allocation": {"devices": {"results": [result]}}}}


def test_each_card_of_a_pools_newest_generation_is_listed_less_those_that_are_claimed():
    slices = [resource_slice("a", CARDS, generation=2), resource_slice("a", [("Old", "1Gi")] * 3)]
    claims = [
        claim("gpu-0", adminAccess=True),
        claim("gpu-0", driver="nic.example"),
        claim("gpu-1"),
        claim("gpu-1"),
        {},
    ]
    assert listed(slices, claims) == [
        ("gpu.nvidia.com/GPU-a-0", "NVIDIA-GeForce-RTX-4090", 24564, 1),
        ("gpu.nvidia.com/GPU-a-1", "Tesla-T4", 15360, 0),
    ]


def test_cards_that_a_device_plugin_also_offers_count_once():
    assert [entry[0] for entry in listed([resource_slice("a", CARDS)], gpus=2)] == ["nvidia.com/gpu"]


def test_tainted_cards_are_not_free_and_slices_of_cards_or_odd_names_are_passed_over():
    raw = resource_slice("a", CARDS * 2)
    tainted, sliced, odd, _ = raw["spec"]["devices"]
    tainted["taints"] = [{"key": "broken", "effect": "NoSchedule"}]
    sliced["attributes"]["type"]["string"] = "mig"
    odd["attributes"]["uuid"]["string"] = 'a" b'
    assert [(entry[0][-1], entry[3]) for entry in listed([raw])] == [("0", 0), ("3", 1)]
