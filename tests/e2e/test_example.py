"""The example of the quick start, on four emulated GPUs."""

import json

import pytest
from safetensors.torch import load_file

from hetpipe.examples.byte_gpt import ByteGPT
from tests.deploy import ROOT
from tests.e2e.jobs import ClusterJob, nodes_of

pytestmark = pytest.mark.e2e


def test_the_example_trains_on_the_planned_nodes(cluster, tmp_path):
    cluster.kubectl("apply", "-f", ROOT / "examples/cluster/emulated.yaml")
    job = ClusterJob(cluster, "emulated")
    job.await_phase("Running")
    pods = job.pods()
    print(cluster.kubectl("get", "pods", "--output=wide"))
    cluster.kubectl("wait", "--for=condition=Succeeded", "--timeout=15m", "hetpipejob/emulated")
    job.wait_for(job.stages, lambda stages: not stages)
    summary = job.fetch(tmp_path)
    plan = json.loads((tmp_path / "plan.json").read_text())
    print(cluster.kubectl("get", "hpj"), summary)

    stages = {
        f"stage-{w}-{s}": stage for w, worker in enumerate(plan["workers"]) for s, stage in enumerate(worker["stages"])
    }
    servers = {f"server-{index}": server for index, server in enumerate(plan["servers"])}
    assert nodes_of(pods) == {process: planned["node"] for process, planned in (stages | servers).items()}
    assert len({stage["product"] for stage in stages.values()}) >= 2
    for process, stage in stages.items():
        assert pods[process]["spec"]["containers"][0]["resources"]["limits"][stage["resource"]] == "1"
    mounting = [
        process
        for process, pod in pods.items()
        if any("persistentVolumeClaim" in volume for volume in pod["spec"]["volumes"])
    ]
    assert mounting == ["server-0"]
    assert cluster.get("pvc", "results")["status"]["accessModes"] == ["ReadWriteOnce"]
    assert summary["samples"] == 600 * 16
    assert summary["evalLoss"] < 2.8
    ByteGPT().load_state_dict(load_file(tmp_path / "model.safetensors"))
