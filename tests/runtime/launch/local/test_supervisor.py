"""Real jobs that lose processes, and what the supervisor makes of that."""

import signal

import pytest

from hetpipe_core.elastic import PolicyTimes
from hetpipe_core.formats.attempt import process_names
from tests.runtime.supervised import Supervised, counting_spec, miscounts, planned_on, train_to_an_end

QUICK = PolicyTimes(settle=0.1, slow=0.5, back_off=5)
SPEC = counting_spec(2, 2, checkpoint={"everySeconds": 1}, backoffLimit=1)


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    return planned_on(SPEC, [2, 2], tmp_path_factory.mktemp("plan"))


def assert_no_sample_left_out(job, planned, out):
    job.stop()
    assert job.finish().reason == "Stopped"
    train_to_an_end(SPEC, planned, out, job.progress.samples)
    assert miscounts(out)[0] == 0


def test_a_lost_stage_and_a_lost_server_are_replaced_while_the_others_train(planned, tmp_path):
    with Supervised(SPEC, planned, tmp_path, QUICK) as job:
        job.run_waves(2)
        kept = {name: job.attempt.children[name].process for name in ("server-0", "stage-1-0", "stage-1-1")}
        for victim in ("stage-0-1", "server-1"):
            job.signal(victim, signal.SIGKILL)
            job.run_until(lambda victim=victim: job.has_replaced(victim))
            job.run_waves(2)
        assert all(process.is_alive() for process in kept.values()) and job.failures == 0
        assert set(job.attempt.children) == {*kept, "server-2", "stage-2-0", "stage-2-1"}
        node = planned.plan.workers[0].stages[1].node
        assert job.said[0] == f"warning: stage-0-1 (Tesla-T4 on {node}) has left: stage-0-1 was killed by SIGKILL"
        assert_no_sample_left_out(job, planned, tmp_path)


def test_losing_server_0_restarts_from_the_checkpoint_within_the_backoff_limit(planned, tmp_path):
    with Supervised(SPEC, planned, tmp_path, QUICK) as job:
        job.run_until(lambda: job.progress.checkpoint_samples)
        first, saved = job.attempt, job.progress.checkpoint_samples
        job.signal("server-0", signal.SIGKILL)
        job.run_until(lambda: job.attempt is not first and job.attempt.progress.training)
        assert job.progress.samples >= saved and "(restart 1 of 1)" in job.said[-1]
        assert not any(child.process.is_alive() for child in first.children.values())
        job.signal("server-0", signal.SIGKILL)
        assert job.finish().message == "server-0 was killed by SIGKILL"


@pytest.mark.slow
def test_losing_the_last_worker_restarts_the_job(planned, tmp_path):
    with Supervised(SPEC, planned, tmp_path, QUICK) as job:
        job.run_until(lambda: job.progress.checkpoint_samples)
        job.signal("stage-0-0", signal.SIGKILL)
        job.signal("stage-1-1", signal.SIGKILL)
        job.run_until(lambda: job.failures and job.is_whole())
        assert_no_sample_left_out(job, planned, tmp_path)


@pytest.mark.slow
def test_a_frozen_stage_is_ended_and_a_stopped_one_returns(planned, tmp_path):
    spec = SPEC.model_copy(update={"network": SPEC.network.model_copy(update={"timeout_seconds": 5})})
    with Supervised(spec, planned, tmp_path, QUICK, join_seconds=120) as job:
        for victim, number in (("stage-0-0", signal.SIGSTOP), ("stage-1-1", signal.SIGTERM)):
            job.run_waves(2)
            process = job.attempt.children[victim].process
            job.signal(victim, number)
            job.run_until(lambda victim=victim: job.has_replaced(victim))
            assert not process.is_alive()
        assert job.failures == 0
        assert_no_sample_left_out(job, planned, tmp_path)


@pytest.mark.slow
def test_a_card_that_keeps_failing_stays_out_through_a_restart_and_returns_after_its_back_off(planned, tmp_path):
    with Supervised(SPEC, planned, tmp_path, QUICK) as job:
        job.run_waves(2)
        for victim in ("stage-1-0", "stage-2-0", "stage-3-0"):
            job.run_until(lambda victim=victim: victim in job.attempt.children)
            job.signal(victim, signal.SIGKILL)
        job.run_until(lambda: len(job.attempt.plan.workers) == 1)
        assert any("is left out for 5 s" in line for line in job.said)
        first = job.attempt
        job.signal("server-0", signal.SIGKILL)
        job.run_until(lambda: job.attempt is not first)
        assert len(job.attempt.plan.stages) < 4
        job.run_until(job.is_whole)
        assert_no_sample_left_out(job, planned, tmp_path)


@pytest.mark.slow
def test_a_slow_card_makes_way_for_a_spare_one(tmp_path):
    spec = counting_spec(2, 1, batchSize=16)
    with Supervised(spec, planned_on(spec, [1, 1, 1], tmp_path), tmp_path, QUICK) as job:
        job.run_waves(2)
        node = job.attempt.plan.workers[1].stages[0].node
        job.attempt.throttle("stage-1-0", 8)
        job.run_until(lambda: job.has_replaced("stage-1-0"))
        assert node not in {stage.node for stage in job.attempt.plan.stages}
        assert "stage-0-0" in process_names(job.attempt.plan)
        assert any(f"Tesla-T4 on {node}" in line for line in job.said)
