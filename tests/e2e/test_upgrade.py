"""From release 1's chart and images to today's, under a running job. Each test goes on from the one before it."""

import os

import pytest

from tests.e2e.cluster import RELEASE
from tests.e2e.images import unpack_release_1
from tests.e2e.jobs import ClusterJob, lives_of

pytestmark = pytest.mark.e2e

TAG = os.environ.get("E2E_RELEASE_1_TAG")
CARDS = {"kind": "emulated", "max": 4, "slowdown": 30}


@pytest.fixture(scope="module")
def old(cluster, manifest, tmp_path_factory):
    """A job on four cards, which release 1's operator has started."""
    source = tmp_path_factory.mktemp("release-1")
    if not (TAG and unpack_release_1(source)):
        pytest.skip("this needs the whole git history, and E2E_RELEASE_1_TAG with the tag of release 1's images")
    cluster.helm("uninstall", RELEASE, "--wait", "--ignore-not-found")
    cluster.release("install", f"--set-string=tag={TAG}", chart=source / "charts" / "hetpipe")
    cluster.add_claim("old", "1Gi")
    spec = {"devices": CARDS, "plan": {"workers": 2, "stagesPerWorker": 2}, "output": {"claimName": "old"}}
    job = ClusterJob.apply(cluster, manifest("old", **spec, sync={"waveLength": 4}))
    job.await_phase("Running")
    return job


def assert_keeps_its_size(job, manifest):
    """A job that could shrink would give this one half of its cards."""
    before = lives_of(job.pods())
    second = ClusterJob.apply(job.cluster, manifest("second", devices=CARDS))
    second.await_status(lambda status: job.name in status.get("queue", {}).get("heldBy", ""))
    assert (job.await_more_samples()["gpus"], lives_of(job.pods())) == (4, before)
    assert (job.progress().membership, second.stages()) == (None, {})
    second.delete()


def test_a_job_of_release_1_runs_through_an_upgrade_at_its_size(cluster, old, manifest):
    before, operators = lives_of(old.pods()), cluster.operators()
    cluster.release("upgrade", "--reuse-values")
    old.wait_for(cluster.operators, operators.keys().isdisjoint)
    old.await_status(lambda status: "timeLeft" in status)
    assert_keeps_its_size(old, manifest)
    assert (old.status()["restarts"], lives_of(old.pods())) == (0, before)


def test_todays_operator_starts_release_1s_image_at_a_fixed_size(old, manifest):
    trained = old.status()
    old.edit(checkpoint={"everySeconds": 60})
    again = old.await_attempt_after(trained)
    assert (again["image"].endswith(TAG), again["failures"]) == (True, 0)
    assert again["samples"] >= trained["samples"]
    assert_keeps_its_size(old, manifest)


def test_todays_image_goes_on_from_release_1s_checkpoint(old):
    epoch = 2400
    epochs = old.suspend()["samples"] // epoch + 2
    old.edit(suspend=False, epochs=epochs, devices={"slowdown": 1, "max": 2}, plan={"workers": 1})
    resumed = old.await_phase("Succeeded")
    assert (resumed["image"].endswith(TAG), resumed["failures"]) == (False, 0)
    assert resumed["samples"] == epochs * epoch
