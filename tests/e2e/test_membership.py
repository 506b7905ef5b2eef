"""One job's life, in order: each test goes on from where the one before it left the job.

Four workers lose a node, take it back and share the cluster, all in one attempt, while operators are killed. The job
then becomes a lone pipeline, which a loss restarts.
"""

import json
import os
import runpy
from contextlib import contextmanager

import pytest
import torch
from safetensors.torch import load_file

from tests.e2e.cluster import OPERATOR_NAMESPACE
from tests.e2e.jobs import ClusterJob, lives_of, nodes_of, timed

pytestmark = pytest.mark.e2e
crashes_a_node = pytest.mark.skipif(
    not (os.environ.get("E2E_CRASH_NODE") and os.environ.get("E2E_START_NODE")),
    reason="set E2E_CRASH_NODE and E2E_START_NODE to commands that take a node's name",
)

CARDS = {"kind": "emulated", "max": 4, "slowdown": 30}
"""So slow that the pods leave the machine's cores to each other."""


@pytest.fixture(scope="module")
def job(cluster, manifest):
    cluster.add_claim("results", "5Gi")
    spec = {
        "devices": CARDS,
        # With batches by speed, this tiny model leaves a slow card two samples, and it may be dropped as of no use.
        "plan": {"workers": 4, "stagesPerWorker": 1, "batchBySpeed": False},
        "sync": {"waveLength": 2},
        "checkpoint": {"everySeconds": 20},
        "output": {"claimName": "results"},
    }
    return ClusterJob.apply(cluster, manifest("my-model", **spec))


@contextmanager
def undisturbed(job, but=lambda process, node: False):
    """The job stays in its attempt, and its processes in their containers, but for the chosen ones."""
    status, pods = job.status(), job.pods()
    chosen = {process for process, node in nodes_of(pods).items() if but(process, node)}
    kept = {process: life for process, life in lives_of(pods).items() if process not in chosen}
    yield
    assert {process: life for process, life in lives_of(job.pods()).items() if process in kept} == kept
    now = job.status()
    assert (now["attempt"]["number"], now["restarts"]) == (status["attempt"]["number"], status["restarts"])
    assert (now["phase"], now["failures"]) == ("Running", 0)


def victim_of(job):
    """Of the nodes without server 0, the one with the fewest of the job's stages."""
    nodes = list(nodes_of(job.stages()).values())
    return min(sorted(set(nodes) - {nodes_of(job.pods())["server-0"]}), key=nodes.count)


def held_nodes(status):
    return {holding["node"] for holding in status["attempt"]["holdings"]}


def await_size(job, gpus):
    """Until the status and the pods both show it."""
    job.await_status(lambda status: status.get("gpus") == gpus)
    job.wait_for(lambda: nodes_of(job.stages()), lambda stages: len(stages) == gpus)


def events_since(job, rows):
    return [row["event"] for row in job.history()[rows:] if "event" in row]


def preferring(node):
    term = {
        "weight": 100,
        "preference": {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]},
    }
    return {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [term]}}


def test_a_task_and_data_from_a_config_map(job):
    assert job.await_phase("Running")["gpus"] == 4
    assert job.await_workers(4) == {0, 1, 2, 3}


def test_an_upgrade_does_not_disturb_the_job(cluster, job):
    """It also moves the operator to the node that will crash."""
    before, victim = cluster.operators(), victim_of(job)
    with undisturbed(job):
        affinity = f"--set-json=affinity={json.dumps(preferring(victim))}"
        cluster.release("upgrade", "--set=dashboards.enabled=true", "--set=networkPolicy.enabled=true", affinity)
        after = job.wait_for(cluster.operators, before.keys().isdisjoint)
        job.await_more_samples()
    assert list(after.values()) == [victim]
    assert len(cluster.get("configmaps", "-l", "grafana_dashboard=1", namespace=OPERATOR_NAMESPACE)["items"]) == 2


@crashes_a_node
def test_the_other_workers_outlast_a_node_and_it_is_used_again(cluster, job):
    """The operator dies with the node, and the next one is killed as the node's new worker starts."""
    victim, rows = victim_of(job), len(job.history())
    lost = {process for process, node in nodes_of(job.stages()).items() if node == victim}
    with undisturbed(job, but=lambda _, node: node == victim):
        cluster.crash_node(victim)
        try:
            with timed("from a node's crash until the other workers have merged a wave"):
                left = job.await_workers(4 - len(lost))
            assert lost.isdisjoint(f"stage-{worker}-0" for worker in left)
            await_size(job, len(left))
            job.await_status(lambda status: victim not in held_nodes(status))
        finally:
            cluster.start_node(victim)
        with timed("from the node's start until its card trains again, with the operator killed meanwhile"):
            job.wait_for(lambda: nodes_of(job.stages()), lambda stages: victim in stages.values())
            cluster.kill_operator()
            joined = job.await_workers(4) - left
        await_size(job, 4)
    nodes = nodes_of(job.stages())
    assert [nodes[f"stage-{worker}-0"] for worker in joined] == [victim] * len(lost)
    assert min(joined) >= 4, "a worker's number was used again"
    events = events_since(job, rows)
    assert "departure" in events
    assert events.count("generation") >= 2


def test_a_second_job_gets_an_even_share_and_the_first_grows_again(cluster, job, manifest):
    """The operator is killed as the first job shrinks, and as the second one leaves."""
    rows, before = len(job.history()), lives_of(job.stages())
    with undisturbed(job, but=lambda process, _: process != "server-0"):
        with timed("from applying a second job until it trains, with the operator killed meanwhile"):
            second = ClusterJob.apply(cluster, manifest("second", devices=CARDS | {"min": 2}, plan={"workers": 2}))
            job.wait_for(job.progress, lambda progress: len(progress.membership.batch_sizes) < 4)
            cluster.kill_operator()
            assert second.await_phase("Running")["gpus"] == 2
        left = job.await_workers(2)
        await_size(job, 2)
        assert second.await_more_samples()["restarts"] == 0

        with timed("from deleting the second job until the first has four workers, with the operator killed meanwhile"):
            second.delete()
            cluster.kill_operator()
            assert job.await_workers(4) > left
        await_size(job, 4)
    after, stayed = lives_of(job.stages()), [f"stage-{worker}-0" for worker in left]
    assert [after[process] for process in stayed] == [before[process] for process in stayed]
    assert events_since(job, rows).count("generation") >= 2


def test_suspend_frees_the_gpus_and_resume_plans_anew(job):
    before = job.progress().samples
    stopped = job.suspend()
    assert stopped["samples"] >= before
    job.edit(suspend=False, plan={"workers": 1, "stagesPerWorker": 2})
    resumed = job.await_attempt_after(stopped)
    assert resumed["samples"] >= stopped["samples"]
    assert job.stages().keys() == {"stage-0-0", "stage-0-1"}
    assert resumed["failures"] == 0


def test_a_lone_pipeline_restarts_when_a_stage_dies(job):
    before, saved = job.status(), job.progress().checkpoint_samples
    job.kill("stage-0-1")
    with timed("from the death of a lone pipeline's stage until it trains again"):
        with timed("from its death until the status shows it"):
            cause = job.await_status(lambda status: status["restarts"] > before["restarts"])["lastInterruption"]
        after = job.await_attempt_after(before)
    assert (cause["reason"], after["failures"]) == ("Crashed", 1)
    assert "stage-0-1" in cause["message"]
    assert after["samples"] >= saved > 0, "it did not resume from a checkpoint"


@crashes_a_node
def test_a_lone_pipeline_is_planned_anew_when_a_node_crashes(cluster, job):
    before, saved, victim = job.status(), job.progress().checkpoint_samples, victim_of(job)
    cluster.crash_node(victim)
    try:
        with timed("from the crash of a lone pipeline's node until it trains again"):
            after = job.await_attempt_after(before)
        assert victim not in held_nodes(after)
        assert after["samples"] >= saved > 0, "it did not resume from a checkpoint"
        assert (after["failures"], after["lastInterruption"]["reason"]) == (before["failures"], "NodeLost")
    finally:
        cluster.start_node(victim)
        cluster.kubectl("wait", "--for=condition=Ready", "--timeout=10m", f"node/{victim}")


def test_the_fetched_model_has_learned_the_data(job, project, tmp_path):
    task = runpy.run_path(project / "my_task.py")["task"](project / "table.csv")
    epochs = job.suspend()["samples"] // len(task.data) + 10
    job.edit(suspend=False, epochs=epochs, devices={"slowdown": 1, "min": 1, "max": 1}, plan={"stagesPerWorker": 1})
    job.await_phase("Succeeded")
    summary = job.fetch(tmp_path)
    task.model.load_state_dict(load_file(tmp_path / "model.safetensors"))
    with torch.no_grad():
        accuracy = task.metrics(task.model, task.eval_data.tensors)["accuracy"].item()
        loss = task.loss(task.model, task.eval_data.tensors).item()
    print(summary, f"accuracy {accuracy:.3f}")
    assert summary["samples"] == epochs * len(task.data)
    assert loss == pytest.approx(summary["evalLoss"], abs=1e-4)
    assert accuracy > 0.95
