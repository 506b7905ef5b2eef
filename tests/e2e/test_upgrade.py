"""From release 1's chart and images to today's, under a running job."""

import json
import os

import pytest

from tests.apiserver import wait_for
from tests.e2e.cluster import RELEASE
from tests.e2e.images import unpack_release_1
from tests.operator.models import job_object

pytestmark = pytest.mark.e2e


def uids(cluster):
    return {pod["metadata"]["uid"] for role in ("stage", "server") for pod in cluster.pods("old", role).values()}


def await_more_samples(cluster):
    before = cluster.status("old").get("samples", 0)
    return cluster.await_status("old", lambda s: s.get("phase") == "Running" and s.get("samples", 0) > before)


def test_a_job_of_release_1_runs_through_an_upgrade_and_moves_to_the_new_image(cluster, tmp_path):
    tag = os.environ.get("E2E_RELEASE_1_TAG")
    if not (tag and unpack_release_1(tmp_path)):
        pytest.skip("this needs the whole git history, and E2E_RELEASE_1_TAG with the tag of release 1's images")
    cluster.helm("uninstall", RELEASE, "--wait", "--ignore-not-found")
    cluster.release("install", f"--set-string=tag={tag}", chart=tmp_path / "charts" / "hetpipe")
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    job = job_object("old", task="hetpipe.examples.byte_gpt:task", minibatches=1_000_000, output={"claimName": "old"})
    job["spec"] |= {"devices": {"kind": "emulated", "max": 2}, "plan": {"workers": 1, "stagesPerWorker": 2}}
    for item in (
        {"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "old"}, "spec": claim},
        job,
    ):
        cluster.kubectl("apply", "-f", "-", stdin=json.dumps(item))
    await_more_samples(cluster)

    before, [operator] = uids(cluster), cluster.operator_pods()
    cluster.release("upgrade", "--reuse-values")
    wait_for(lambda: operator not in cluster.operator_pods(), "the old operator to go")
    cluster.await_status("old", lambda status: "timeLeft" in status)
    trained = await_more_samples(cluster)
    assert (trained["restarts"], uids(cluster)) == (0, before)

    cluster.edit("old", checkpoint={"everySeconds": 60})  # today's operator starts release 1's image
    again = cluster.await_status("old", lambda s: s["phase"] == "Running" and s["attempt"]["number"] == 2)
    assert (again["image"].endswith(tag), again["failures"]) == (True, 0)
    assert again["samples"] >= trained["samples"]

    cluster.edit("old", suspend=True)
    stopped = cluster.await_status("old", lambda s: s["attempt"]["state"] == "Over")
    cluster.edit("old", suspend=False, minibatches=stopped["minibatches"] + 20)  # and today's image its checkpoint
    done = cluster.await_status("old", lambda status: status["phase"] == "Succeeded")
    assert (done["image"].endswith(tag), done["failures"]) == (False, 0)
    assert done["samples"] == stopped["samples"] + 20 * 8
