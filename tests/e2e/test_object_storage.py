"""Jobs whose output is on an S3 server, which runs beside the tests."""

import json
import os
import socket
import threading
from contextlib import closing

import pytest
from safetensors.torch import load_file

from tests.e2e.jobs import ClusterJob
from tests.s3 import KEY, SECRET, Relay, new_url, running_s3

pytestmark = pytest.mark.e2e

URL = new_url()
SERVER = {"spec": {"containers": [{"name": "hetpipe", "envFrom": [{"secretRef": {"name": "s3"}}]}]}}
SHARED = {"devices": {"kind": "cpu", "max": 1}, "epochs": None, "serverPodTemplate": SERVER}
STEP = 3 * 32
"""The first job's samples per step. No plan would choose it for the second."""


class Reachable(Relay):
    """Lets pods reach the S3 server, which listens on this machine's loopback."""

    def __init__(self, address, server_port):
        self._server_port, self._listener = server_port, socket.create_server((address, 0))
        self.url = f"http://{address}:{self._listener.getsockname()[1]}"
        self.restore()
        threading.Thread(target=self._accept, daemon=True).start()


@pytest.fixture(scope="module")
def stored(cluster, manifest, tmp_path_factory):
    if not (address := os.environ.get("E2E_HOST_ADDRESS")):
        pytest.skip("set E2E_HOST_ADDRESS to an address of this machine that pods can reach")
    with running_s3(tmp_path_factory.mktemp("s3")) as s3, closing(Reachable(address, s3.port)) as relay:
        settings = {"ENDPOINT_URL": relay.url, "ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET}
        settings |= {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}
        literals = (f"--from-literal=AWS_{name}={value}" for name, value in settings.items())
        cluster.kubectl("create", "secret", "generic", "s3", *literals)
        spec = {"minibatches": 3_000_000, "sync": {"mode": "synchronous", "waveLength": 3}, "output": {"url": URL}}
        yield ClusterJob.apply(cluster, manifest("stored", **SHARED, **spec))


def test_its_length_is_edited_and_its_results_and_logs_outlast_its_pods(cluster, stored, tmp_path):
    assert stored.await_phase("Running")["plan"]["samplesPerWave"] == STEP
    volumes = stored.pods()["server-0"]["spec"]["volumes"]
    assert not any("persistentVolumeClaim" in volume for volume in volumes)

    before = stored.status()
    length = 3 * (stored.progress().minibatches // 3 + 1000)
    stored.edit(minibatches=length)
    status = stored.await_phase("Succeeded")
    assert (status["attempt"]["number"], status["failures"]) == (before["attempt"]["number"] + 1, 0)

    stored.wait_for(stored.all_pods, lambda pods: not pods)
    assert stored.fetch(tmp_path)["samples"] == length * 32
    assert "0.weight" in load_file(tmp_path / "model.safetensors")
    lines = cluster.hetpipe("logs", "stored").splitlines()
    assert any("server-0" in line and "Trained" in line for line in lines), lines
    assert not stored.all_pods(), "reading from the store needs no pod"


def test_a_synchronous_job_that_resumes_from_it_keeps_its_samples_per_step(cluster, stored, manifest, tmp_path):
    length = stored.status()["minibatches"] + 30
    spec = {"sync": {"mode": "synchronous", "waveLength": 4}, "checkpoint": {"resumeFrom": URL}}
    heir = ClusterJob.apply(cluster, manifest("heir", **SHARED, **spec, minibatches=length, output={"url": new_url()}))
    status = heir.await_phase("Succeeded")
    assert (status["lastInterruption"]["reason"], status["failures"]) == ("Replanned", 0)
    assert (status["samplesPerStep"], status["plan"]["samplesPerWave"]) == (STEP, STEP)
    assert heir.fetch(tmp_path)["samples"] == length * 32
    rows = map(json.loads, (tmp_path / "history.jsonl").read_text().splitlines())
    inherited = stored.status()["samples"]
    trained = {row["samples"] - inherited for row in rows if "loss" in row and row["samples"] > inherited}
    assert trained and all(samples % STEP == 0 for samples in trained), trained
