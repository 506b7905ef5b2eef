import json
import re

import pytest

from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus.node_list import read_inventory
from tests.operator.models import resource_slice

NODE = """\
kind: Node
metadata:
  name: a
  labels: {nvidia.com/gpu.product: Tesla-T4, nvidia.com/gpu.memory: "15360"}
spec:
  unschedulable: false
  taints: [{key: spot, effect: PreferNoSchedule}]
status:
  allocatable: {nvidia.com/gpu: 4, cpu: 16, memory: 64Gi}
  conditions: [{type: Ready, status: "True"}]
"""
POD = """\
kind: Pod
metadata: {name: p, namespace: team}
spec:
  nodeName: a
  containers: [{resources: {limits: {nvidia.com/gpu: 1}}}]
status: {phase: Running}
"""
BOTH = f"{NODE}---\n{POD}"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "nodes.yaml").write_text(text)
        return read_inventory(tmp_path / "nodes.yaml")

    return read


def test_objects_count_once_and_other_kinds_are_passed_over(read):
    assert read(BOTH) != read(NODE)
    assert read(BOTH.replace("[{resources", "[{restartPolicyRules: [], resources")) == read(BOTH)
    assert read(BOTH.replace("cpu: 16", "cpu: 16, nvidia.com/vgpu: 0, nvidia.com/gpumem: 0")) == read(BOTH)
    assert read(f"{BOTH}---\n{BOTH}---\nkind: PodMonitor\nspec: {{}}") == read(BOTH)
    assert read(f"{BOTH}---\n{POD.replace('team', 'other')}") != read(BOTH)


def test_resource_slices_give_cards_and_claims_hold_them(read):
    cards = {"kind": "ResourceSlice", **resource_slice("a", [("Tesla T4", "15Gi")] * 3)}
    held = {"devices": {"results": [{"driver": "gpu.nvidia.com", "pool": "a", "device": "gpu-1"}]}}
    claim = {"kind": "ResourceClaim", "metadata": {"name": "c"}, "status": {"allocation": held}}
    documents = [NODE.replace("nvidia.com/gpu: 4, ", ""), json.dumps(cards), json.dumps(claim)]
    assert [sum(gpus.free for gpus in read("\n---\n".join(documents[:end])).gpus) for end in (2, 3)] == [3, 2]


@pytest.mark.parametrize(
    ("right", "typed", "message"),
    [
        ("kind: Node", "kind: NODE", "write `kind: Node`"),
        ("kind: Node", "kind: Machine", "write `kind: Node`"),
        ("kind: Pod", "kind: pods", "write `kind: Pod`"),
        ("kind: Pod", "Kind: Pod", "item 2 has no `kind`"),
        ("status:\n", "---\nstatus:\n", "stray `---`"),
        ("nodeName", "node_name", "spec.node_name is no field; write nodeName"),
        ("limits", "limit", "spec.containers[0].resources.limit is no field; write limits"),
        ("nvidia.com/gpu: 1", "nvidia.com/GPU: 1", "write nvidia.com/gpu"),
        ("nodeName: a", "nodeName: A", "that node is named 'a'"),
        ("labels", "lables", "write labels"),
        ("  taints", "taints", "taints belongs under spec"),
        ("false", '"false"', "spec.unschedulable is 'false'"),
        ("PreferNoSchedule", "noschedule", "must be one of NoSchedule"),
        ("Running", "Completed", "status.phase is 'Completed'"),
        ('"True"', '"true"', "must be one of True, False, Unknown"),
        (POD, NODE.replace("gpu: 4", "gpu: 2"), "also named a"),
    ],
)
def test_a_slip_that_would_change_the_free_cards_is_refused(read, right, typed, message):
    with pytest.raises(HetPipeError, match=re.escape(message)):
        read(BOTH.replace(right, typed))
