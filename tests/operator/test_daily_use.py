"""What a user sees of a job, extending it, object storage, and going on from another job."""

import signal

from hetpipe_core.formats.attempt import Progress
from tests.apiserver import wait_for
from tests.operator.site import Site, condition, holds

ONE = {"max": 1}


def row(site, name):
    return " ".join(site.server.kubectl("get", "hpj", name, "-n", site.name, "--no-headers").stdout.split())


def refuse(job, attempt, message):
    job.reaches("Starting", attempt)
    wait_for(lambda: job.pod("server-0")["status"]["phase"] == "Running", "the server to start")
    job.end("server-0", "Refused", message=message)


def test_kubectl_get_shows_the_queue_and_names_only_holders_of_the_same_namespace(site):
    site.add_nodes("a", gpus=3)
    other = Site(site.server)
    try:
        here = {"spec": {"nodeSelector": {"site": site.name}}}
        other.apply("secret-project", devices=ONE, podTemplate=here).reaches("Running")
        running = site.apply("a-running")
        running.reaches("Running")
        second, third = site.apply("b-second"), site.apply("c-third")
        third.until(lambda status: status.get("queue", {}).get("place") == "2")
        assert "Pending Queued: place 2, held by a-running (2), others (1)" in row(site, "c-third")
        second.delete()
        third.until(lambda status: status["queue"]["place"] == "1")
    finally:
        other.close()

    figures = {"samples": 500, "samples_per_second": 1, "eval_loss": 0.5, "metrics": {"accuracy": 0.912345678}}
    site.kubelet.progress = Progress(training=True, total_samples=8000, **figures)
    assert running.until(lambda status: status.get("metrics"))["metrics"] == {"accuracy": 0.912346}
    assert "6% 1 0.5 2h5m" in row(site, "a-running")
    running.edit(suspend=True)
    status = running.until(lambda status: holds(status, "Suspended"))
    assert not {"gpus", "workers", "samplesPerSecond", "timeLeft"} & status.keys()
    assert (status["evalLoss"], status["metrics"]) == (0.5, {"accuracy": 0.912346})


def test_a_stream_of_unknown_length_shows_samples_but_no_share_or_time(site):
    site.add_nodes("a", gpus=1)
    site.kubelet.progress = Progress(training=True, samples=80, samples_per_second=8)
    status = site.apply().reaches("Running")
    assert (status["samples"], {"progress", "timeLeft"} & status.keys()) == (80, set())


def test_a_job_is_extended_even_as_it_ends_and_a_new_backoff_limit_restarts_nothing(site, operator):
    site.add_nodes("a", gpus=1)
    job = site.apply()
    job.reaches("Running")
    job.edit(backoffLimit=9)
    assert job.until(lambda status: status["observedGeneration"] == 2)["phase"] == "Running"
    job.edit(checkpoint={"everySeconds": 7})
    job.reaches("Running", attempt=2)
    assert job.attempt.spec.checkpoint.every_seconds == 7

    operator.process.send_signal(signal.SIGSTOP)
    job.end("server-0", "Succeeded")
    job.edit(minibatches=2000)
    operator.process.send_signal(signal.SIGCONT)
    assert job.reaches("Running", attempt=3)["failures"] == 0
    assert (job.attempt.spec.minibatches, len(job.pods_ever("profile"))) == (2000, 1)


def test_a_job_on_object_storage_needs_no_claim_and_survives_the_node_of_server_0(site):
    site.add_nodes("a", "b", gpus=1)
    job = site.apply(output={"url": "s3://bucket/new"}, checkpoint={"resumeFrom": "s3://bucket/old"})
    assert "s3://bucket/new" in condition(job.reaches("Running"), "OutputKept")["message"]
    first = job.attempt
    assert (first.output_dir, first.resume_dir) == ("s3://bucket/new", "s3://bucket/old")
    assert not any("persistentVolumeClaim" in volume for pod in job.pods() for volume in pod["spec"]["volumes"])
    site.set_ready(first.plan.servers[0].node, False)
    job.restarts()
    assert job.attempt.plan.servers[0].node != first.plan.servers[0].node


def test_a_job_applied_again_is_told_how_to_go_on_and_keeps_its_samples_per_step(site):
    site.add_nodes("a")
    site.add_claim()
    spec = {"output": {"claimName": "results"}, "sync": {"mode": "synchronous"}}
    first = site.apply(**spec)
    first.finish()
    first.delete()

    site.kubelet.progress = Progress()
    again = site.apply(**spec)
    refuse(again, 1, "/hetpipe/output/job was written by another job")
    assert "checkpoint.resumeFrom" in again.reaches("Failed")["message"]
    assert (again.pods_ever("profile"), "ProfileOutdated" in again.events()) == ([], False)

    heir = site.apply("heir", checkpoint={"resumeFrom": "job"}, **spec)
    refuse(heir, 1, "the checkpoint has other samples per step: 112")
    assert heir.reaches("Starting", 2)["failures"] == 0
    assert (heir.attempt.plan.sync.samples_per_wave, heir.pods_ever("profile")) == (112, [])
