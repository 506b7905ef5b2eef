import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kubernetes.utils import parse_quantity

from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus import Finding, Pod, read_inventory
from hetpipe_core.gpus.quantity import amount
from tests.core.gpus.objects import T4, asking, inventory, node, pod

REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


def test_every_reference_list_gives_the_expected_values(shared):
    expected = json.loads((shared / "nodes" / "expected.json").read_text())
    assert set(expected) == {path.name for path in (shared / "nodes").glob("*.yaml")}
    for name, case in expected.items():
        entries = read_inventory(shared / "nodes" / name).gpus
        assert [{key: entry.to_json()[key] for key in case["gpus"][0]} for entry in entries] == case["gpus"], name
        assert all(entry.reason for entry in entries if entry.free < max(entry.total, 1)), name


@given(st.integers(0, 10**6), st.sampled_from(["", "m", "k", "M", "G", "Ki", "Mi", "Gi", "Ti", "e3", ".5", ".25Gi"]))
def test_quantities_agree_with_the_kubernetes_client(number, suffix):
    exact = parse_quantity(f"{number}{suffix}")
    assert 0 <= amount("memory", f"{number}{suffix}") - exact < 1
    assert 0 <= amount("cpu", f"{number}{suffix}") - 1000 * exact < 1


def test_an_init_container_counts_with_the_sidecars_before_it_only():
    sidecar = asking({"cpu": "1"}, restartPolicy="Always")
    main, init = [asking({"cpu": "500m"})], asking({"cpu": "3"})
    assert Pod.of(pod(containers=main, initContainers=[sidecar, init])).requests == {"cpu": 4000}
    assert Pod.of(pod(containers=main, initContainers=[init, sidecar])).requests == {"cpu": 3000}
    assert Pod.of(pod(containers=main, initContainers=[sidecar], overhead={"cpu": "10m"})).requests == {"cpu": 1510}


def test_pods_take_from_their_node_and_a_limit_alone_is_a_request():
    holder = pod(containers=[{"resources": {"limits": {"nvidia.com/gpu": 1, "cpu": 2, "memory": "2Gi"}}}])
    found = inventory([node(), node("plain", {}, {})], [holder, pod("elsewhere")])
    assert [(entry.free, entry.reason) for entry in found.gpus] == [(1, "1 held by other pods")]
    assert [(h.node, h.cpu_millis, h.ram_mib, h.pods) for h in found.hosts] == [
        ("a", 6000, 30720, 109),
        ("plain", 8000, 32768, 110),
    ]


@pytest.mark.parametrize(
    ("toleration", "free"),
    [
        ({"key": "team", "value": "vision"}, 2),
        ({"key": "team", "operator": "Exists", "effect": "NoSchedule"}, 2),
        ({"operator": "Exists"}, 2),
        ({"key": "team", "value": "speech"}, 0),
        ({"key": "team", "operator": "Exists", "effect": "NoExecute"}, 0),
    ],
)
def test_the_templates_tolerations_apply(toleration, free):
    tainted = node(taints=[{"key": "team", "value": "vision", "effect": "NoSchedule"}])
    assert inventory([tainted], podTemplate={"spec": {"tolerations": [toleration]}}).free == free


@pytest.mark.parametrize(
    ("terms", "nodes"),
    [
        ([{"matchExpressions": [{"key": "rack", "operator": "In", "values": ["1"]}]}], "a"),
        ([{"matchExpressions": [{"key": "rack", "operator": "NotIn", "values": ["1"]}]}], "bc"),
        ([{"matchExpressions": [{"key": "rack", "operator": "Gt", "values": ["2"]}]}], "b"),
        ([{"matchExpressions": [{"key": "rack", "operator": "DoesNotExist"}]}], "c"),
        ([{}, {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["b"]}]}], "b"),
    ],
)
def test_the_templates_affinity_applies(terms, nodes):
    template = {"spec": {"affinity": {"nodeAffinity": {REQUIRED: {"nodeSelectorTerms": terms}}}}}
    found = inventory([node("a", T4 | {"rack": "1"}), node("b", T4 | {"rack": "10"}), node("c")], podTemplate=template)
    assert "".join(entry.node for entry in found.gpus if entry.free) == nodes


def test_servers_follow_their_own_template():
    found = inventory(
        [node(), node("b", {"disk": "big"}, {})], serverPodTemplate={"spec": {"nodeSelector": {"disk": "big"}}}
    )
    assert [(host.takes_stages, host.takes_servers) for host in found.hosts] == [(True, False), (True, True)]


@pytest.mark.parametrize(
    "spec", [{"tolerations": 3}, {"nodeSelector": ["x"]}, {"containers": [asking({"cpu": "lots"}, name="hetpipe")]}]
)
def test_a_malformed_template_is_named(spec):
    with pytest.raises(HetPipeError, match=r"spec\.podTemplate"):
        inventory([node()], podTemplate={"spec": spec})


def test_products_match_without_case_and_after_measuring():
    nodes, devices = [node(), node("bare", {})], {"products": ["*t4"]}
    assert [entry.free for entry in inventory(nodes, devices=devices).gpus] == [2, 0]
    measured = Finding(node="bare", product="Tesla-T4", memory_mib=15000)
    found = inventory(nodes, findings=[measured, Finding(node="a", unusable="old driver")], devices=devices)
    assert [(e.free, e.memory_mib, e.reason) for e in found.gpus] == [(0, 15360, "old driver"), (2, 15000, None)]


def test_whole_cards_beside_renamed_shares_are_free():
    labels = T4 | {"nvidia.com/gpu.replicas": "4", "nvidia.com/gpu.count": "2"}
    found = inventory([node(labels=labels, resources={"nvidia.com/gpu": "1", "nvidia.com/gpu.shared": "4"})])
    assert [(entry.resource, entry.free) for entry in found.gpus] == [
        ("nvidia.com/gpu", 1),
        ("nvidia.com/gpu.shared", 0),
    ]


def test_two_sizes_of_amd_card_are_a_mixed_node():
    labels = {"beta.amd.com/gpu.vram.16G": "1", "beta.amd.com/gpu.vram.32G": "1"}
    (entry,) = inventory([node(labels=labels, resources={"amd.com/gpu": "2"})]).gpus
    assert (entry.free, entry.memory_mib, entry.mixed) == (2, None, True)


def test_items_of_a_node_list_need_no_kind(tmp_path):
    bare = {key: value for key, value in node().items() if key != "kind"}
    (tmp_path / "nodes").write_text(json.dumps({"kind": "NodeList", "items": [bare]}))
    assert read_inventory(tmp_path / "nodes").free == 2


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ("NAME STATUS", "not a list of Kubernetes objects"),
        ({"items": [pod()]}, "lists no nodes"),
        ({"items": [node(), {"kind": "Node"}]}, "item 2 is not a valid Node: it lacks 'metadata'"),
        (node(resources={"nvidia.com/gpu": "two"}), "nvidia.com/gpu is 'two'"),
        (node(name=None), "name is empty"),
        (node(taints="none"), "wrong type"),
    ],
)
def test_a_bad_node_list_says_what_is_wrong(tmp_path, document, message):
    (tmp_path / "nodes").write_text(json.dumps(document))
    with pytest.raises(HetPipeError, match=message):
        read_inventory(tmp_path / "nodes")
