"""One journey on real nodes, in order: each test goes on from where the one before it left the cluster."""

import json
import os
import runpy
import shlex
import shutil
import socket
import sys
import threading
from contextlib import closing

import pytest
import torch
import yaml
from safetensors.torch import load_file

from hetpipe.examples.byte_gpt import ByteGPT
from tests.apiserver import wait_for
from tests.deploy import ROOT
from tests.e2e.cluster import OPERATOR, OPERATOR_NAMESPACE, RELEASE
from tests.operator.models import job_object
from tests.s3 import KEY, SECRET, Relay, new_url, running_s3

pytestmark = pytest.mark.e2e

EXAMPLES = ROOT / "examples" / "cluster"
OWN = "my-model"


def running(status):
    return status.get("phase") == "Running"


def nodes_of(pods):
    return {process: pod["spec"].get("nodeName") for process, pod in pods.items()}


def uids(cluster):
    return {pod["metadata"]["uid"] for role in ("stage", "server") for pod in cluster.pods(OWN, role).values()}


def await_more_samples(cluster):
    before = cluster.status(OWN).get("samples", 0)
    return cluster.await_status(OWN, lambda status: running(status) and status.get("samples", 0) > before)


def suspend(cluster):
    cluster.edit(OWN, suspend=True)
    status = cluster.await_status(OWN, lambda status: status["phase"] == "Suspended")
    wait_for(lambda: not uids(cluster), "the suspended job's pods to go", 180)
    return status


def test_the_example_trains_on_the_planned_nodes(cluster, tmp_path):
    cluster.kubectl("apply", "-f", EXAMPLES / "emulated.yaml")
    cluster.await_status("emulated", running)
    stages, servers = cluster.pods("emulated", "stage"), cluster.pods("emulated", "server")
    print(cluster.kubectl("get", "pods", "--output=wide"))
    cluster.kubectl("wait", "--for=condition=Succeeded", "--timeout=15m", "hetpipejob/emulated")
    wait_for(lambda: not cluster.pods("emulated", "stage"), "the GPUs to be freed", 120)
    cluster.fetch("emulated", tmp_path)
    plan, summary = (json.loads((tmp_path / name).read_text()) for name in ("plan.json", "summary.json"))
    print(cluster.kubectl("get", "hpj"), summary)

    planned = {
        f"stage-{w}-{s}": stage for w, worker in enumerate(plan["workers"]) for s, stage in enumerate(worker["stages"])
    }
    assert nodes_of(stages) == {process: stage["node"] for process, stage in planned.items()}
    assert nodes_of(servers) == {f"server-{index}": server["node"] for index, server in enumerate(plan["servers"])}
    assert len({stage["product"] for stage in planned.values()}) >= 2
    for process, pod in stages.items():
        assert pod["spec"]["containers"][0]["resources"]["limits"][planned[process]["resource"]] == "1"
    mounting = [
        process
        for process, pod in (stages | servers).items()
        if any("persistentVolumeClaim" in volume for volume in pod["spec"]["volumes"])
    ]
    assert mounting == ["server-0"]
    assert cluster.get("pvc", "results")["status"]["accessModes"] == ["ReadWriteOnce"]
    assert summary["samples"] == 600 * 16
    assert summary["evalLoss"] < 2.8
    ByteGPT().load_state_dict(load_file(tmp_path / "model.safetensors"))


@pytest.fixture(scope="module")
def project(cluster, tmp_path_factory):
    """A user's folder. None of it is in an image."""
    folder = shutil.copytree(EXAMPLES / "own-model", tmp_path_factory.mktemp("user") / "project")
    (folder / "table.csv").write_text(cluster.run(sys.executable, folder / "write_table.py"))
    return folder


def test_a_task_and_data_from_a_config_map(cluster, project):
    files = (f"--from-file={project / name}" for name in ("my_task.py", "table.csv"))
    cluster.kubectl("create", "configmap", "my-task", *files)
    job = yaml.safe_load((project / "job.yaml").read_text())
    job["spec"] |= {  # slow enough to outlast the tests that disturb it
        "devices": {"kind": "emulated", "max": 4, "slowdown": 300},
        "plan": {"workers": 2, "stagesPerWorker": 2},
        "checkpoint": {"everySeconds": 5},
        "network": {"timeoutSeconds": 30},
    }
    cluster.kubectl("apply", "-f", "-", stdin=json.dumps(job))
    assert await_more_samples(cluster)["gpus"] == 4


def test_killing_the_operator_does_not_disturb_the_job(cluster):
    before, [operator] = uids(cluster), cluster.operator_pods()
    cluster.kubectl("delete", "pods", "-l", OPERATOR, "--grace-period=0", "--force", namespace=OPERATOR_NAMESPACE)
    await_more_samples(cluster)
    assert await_more_samples(cluster)["restarts"] == 0
    assert uids(cluster) == before
    assert cluster.operator_pods()[0]["metadata"]["uid"] != operator["metadata"]["uid"]


def test_an_upgrade_does_not_disturb_the_job(cluster):
    before, [operator] = uids(cluster), cluster.operator_pods()
    cluster.release("upgrade", "--set=dashboards.enabled=true", "--set=networkPolicy.enabled=true")
    wait_for(lambda: operator not in cluster.operator_pods(), "the old operator to go")
    assert await_more_samples(cluster)["restarts"] == 0
    assert uids(cluster) == before
    assert len(cluster.get("configmaps", "-l", "grafana_dashboard=1", namespace=OPERATOR_NAMESPACE)["items"]) == 2


def test_suspend_frees_the_gpus_and_resume_plans_anew(cluster):
    before = cluster.status(OWN)["samples"]
    stopped = suspend(cluster)
    assert stopped["samples"] >= before
    cluster.edit(OWN, suspend=False, plan={"stagesPerWorker": 1})
    resumed = cluster.await_status(OWN, running)
    assert resumed["samples"] >= stopped["samples"]
    assert cluster.pods(OWN, "stage").keys() == {"stage-0-0", "stage-1-0"}
    assert resumed["failures"] == 0


def preferring(node):
    term = {
        "weight": 100,
        "preference": {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]},
    }
    return {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [term]}}


def test_a_node_crash_brings_a_new_plan(cluster):
    if not (os.environ.get("E2E_CRASH_NODE") and os.environ.get("E2E_START_NODE")):
        pytest.skip("set E2E_CRASH_NODE and E2E_START_NODE to commands that take a node's name")
    before = await_more_samples(cluster)
    with_volume = nodes_of(cluster.pods(OWN, "server"))["server-0"]
    victim = min(set(nodes_of(cluster.pods(OWN, "stage")).values()) - {with_volume})
    cluster.release("upgrade", f"--set-json=affinity={json.dumps(preferring(victim))}")  # the operator dies with it
    wait_for(lambda: [pod["spec"].get("nodeName") for pod in cluster.operator_pods()] == [victim], "the operator")
    cluster.run(*shlex.split(os.environ["E2E_CRASH_NODE"]), victim)
    try:
        attempt = before["attempt"]["number"]
        after = cluster.await_status(OWN, lambda status: running(status) and status["attempt"]["number"] > attempt)
        print(cluster.kubectl("events", f"--for=hpj/{OWN}"))
        assert victim not in {holding["node"] for holding in after["attempt"]["holdings"]}
        assert after["samples"] > 0, "it did not resume from a checkpoint"
        assert (after["failures"], after["lastInterruption"]["reason"]) == (0, "NodeLost")
        await_more_samples(cluster)
    finally:
        cluster.run(*shlex.split(os.environ["E2E_START_NODE"]), victim)
        cluster.kubectl("wait", "--for=condition=Ready", "--timeout=10m", f"node/{victim}")


def test_the_fetched_model_has_learned_the_data(cluster, project, tmp_path):
    suspend(cluster)
    cluster.edit(OWN, suspend=False, devices={"slowdown": 1, "max": 2})
    cluster.await_status(OWN, lambda status: status["phase"] == "Succeeded")
    cluster.fetch(OWN, tmp_path)
    task = runpy.run_path(project / "my_task.py")["task"](project / "table.csv")
    task.model.load_state_dict(load_file(tmp_path / "model.safetensors"))
    summary = json.loads((tmp_path / "summary.json").read_text())
    with torch.no_grad():
        accuracy = task.metrics(task.model, task.eval_data.tensors)["accuracy"].item()
        loss = task.loss(task.model, task.eval_data.tensors).item()
    print(summary, f"accuracy {accuracy:.3f}")
    assert summary["samples"] == 20 * len(task.data)
    assert loss == pytest.approx(summary["evalLoss"], abs=1e-4)
    assert accuracy > 0.95


class Reachable(Relay):
    """Lets pods reach the S3 server, which listens on this machine's loopback."""

    def __init__(self, address, server_port):
        self._server_port, self._listener = server_port, socket.create_server((address, 0))
        self.url = f"http://{address}:{self._listener.getsockname()[1]}"
        self.restore()
        threading.Thread(target=self._accept, daemon=True).start()


def test_a_job_on_object_storage_is_extended_and_leaves_its_results_and_logs(cluster, tmp_path):
    if not os.environ.get("E2E_HOST_ADDRESS"):
        pytest.skip("set E2E_HOST_ADDRESS to an address of this machine that pods can reach")
    with running_s3(tmp_path) as s3, closing(Reachable(os.environ["E2E_HOST_ADDRESS"], s3.port)) as relay:
        settings = {"ENDPOINT_URL": relay.url, "ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET}
        settings |= {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}
        literals = (f"--from-literal=AWS_{name}={value}" for name, value in settings.items())
        cluster.kubectl("create", "secret", "generic", "s3", *literals)
        server = {"spec": {"containers": [{"name": "hetpipe", "envFrom": [{"secretRef": {"name": "s3"}}]}]}}
        job = job_object("stored", task="hetpipe.examples.byte_gpt:task", minibatches=1_000_000)
        job["spec"] |= {"devices": {"kind": "cpu", "max": 1}, "output": {"url": new_url()}, "serverPodTemplate": server}
        cluster.kubectl("apply", "-f", "-", stdin=json.dumps(job))
        trained = cluster.await_status("stored", lambda status: status.get("minibatches", 0) > 0)["minibatches"]
        pod = cluster.pods("stored", "server")["server-0"]
        assert not any("persistentVolumeClaim" in volume for volume in pod["spec"]["volumes"])

        length = 2 * trained + 600
        cluster.edit("stored", minibatches=length)
        status = cluster.await_status("stored", lambda status: status["phase"] == "Succeeded")
        assert (status["attempt"]["number"], status["failures"]) == (2, 0)
        wait_for(lambda: not cluster.pods("stored", "server"), "the pods to go", 120)
        cluster.fetch("stored", tmp_path / "out")
        assert json.loads((tmp_path / "out" / "summary.json").read_text())["samples"] == length * 8
        ByteGPT().load_state_dict(load_file(tmp_path / "out" / "model.safetensors"))
        assert "server-0" in cluster.logs("stored")
        cluster.kubectl("delete", "hpj", "stored")


def test_uninstall_keeps_jobs_and_deleting_them_keeps_only_the_claim(cluster):
    cluster.helm("uninstall", RELEASE, "--wait")
    assert cluster.operator_pods() == []
    assert [job["status"]["phase"] for job in cluster.get("hpj")["items"]] == ["Succeeded"] * 2
    cluster.kubectl("delete", "hpj", "--all", "--timeout=2m")

    def left():
        kinds = "pods,statefulsets,services,configmaps,networkpolicies"
        return cluster.kubectl("get", kinds, "--selector=app.kubernetes.io/managed-by=hetpipe", "--output=name").split()

    wait_for(lambda: not left(), lambda: f"the garbage collector to remove {left()}", 180)
    assert cluster.get("pvc", "results")["status"]["phase"] == "Bound"
