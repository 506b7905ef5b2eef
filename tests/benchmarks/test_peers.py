"""The peers' curves come from one process and their speeds from many, so both must be the same training."""

import time
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from benchmarks.testbed import models
from benchmarks.testbed.bed import Bed, Device
from benchmarks.testbed.peers import data_parallel, diloco, lockstep
from benchmarks.testbed.peers.fault_tolerant import TorchftJob
from benchmarks.testbed.peers.ranks import run_ranks
from benchmarks.testbed.peers.settings import DDP, DILOCO, FP16, POWER_SGD, Peer
from hetpipe_core.api.job import JobSpec
from tests.benchmarks.test_testbed import needs_namespaces

needs_torchft = pytest.mark.skipif(not find_spec("torchft"), reason="torchft is in the extra `benchmarks`")
SIZES, STEPS, RATE = (3, 1), 8, 1e-3
STREAMING = Peer(DILOCO, RATE, period=4, outer_rate=0.7, outer_momentum=0.9, delay=1)


def weights_of(model):
    return parameters_to_vector(model.parameters()).detach()


def steps_in_lockstep(peer):
    """How far the run moves each weight."""
    torch.manual_seed(0)
    start = weights_of(models.gpt_model())
    *_, (_, merged) = lockstep.trained("gpt", peer, SIZES, STEPS * sum(SIZES), 0)
    return weights_of(merged()) - start


def steps_as_a_rank(me, peer):
    """The timed program, but with the lockstep run's samples, rate and schedule."""
    task, start = models.task("gpt", peer.rate), weights_of(me.model)
    me.learner = lambda part: lockstep.Learner(task, part, STEPS)
    me.batches = lambda _: (own[me.rank] for own in lockstep.rounds(task.data, SIZES, STEPS, 0))
    if peer.name == DILOCO:
        step, merging, _ = diloco.diloco_step(me, SIZES, peer)
    else:
        step, merging = partial(data_parallel.ddp_step(me, SIZES, peer), 1), nullcontext()
    with merging:
        for _ in range(STEPS):
            step()
    return (weights_of(me.model) - start).numpy()


def distance(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


def test_the_lockstep_run_of_ddp_is_a_plain_loop_over_the_joint_batch():
    torch.manual_seed(0)
    task = models.task("gpt", RATE)
    start, learner = weights_of(task.model), lockstep.Learner(task, task.model, STEPS)
    for (batch,) in lockstep.rounds(task.data, [sum(SIZES)], STEPS, 0):
        task.loss(task.model, batch).backward()
        learner.update()
    assert distance(steps_in_lockstep(Peer(DDP, RATE)), weights_of(task.model) - start) < 0.01


@pytest.mark.slow
@needs_namespaces
@pytest.mark.parametrize(
    "peer",
    [
        Peer(DDP, RATE),
        Peer(FP16, RATE),
        Peer(POWER_SGD, RATE, rank=2, buckets=0.5),
        pytest.param(STREAMING, marks=needs_torchft),
    ],
    ids=lambda peer: peer.name,
)
def test_real_processes_take_the_steps_of_the_lockstep_run(peer):
    ranks = run_ranks(Bed((Device("a"), Device("b")), "gpt"), steps_as_a_rank, peer)
    merged = sum(torch.from_numpy(steps) * size / sum(SIZES) for steps, size in zip(ranks, SIZES, strict=True))
    assert distance(merged, steps_in_lockstep(peer)) < (0.05 if peer.name == FP16 else 0.01)
    if peer.name in (POWER_SGD, DILOCO):
        assert distance(merged, steps_in_lockstep(Peer(DDP, RATE))) > 0.1


@pytest.mark.slow
@needs_torchft
def test_torchft_trains_on_without_a_replica_and_takes_it_back(tmp_path):
    small = {"width": 16, "depth": 1, "context": 16}
    spec = JobSpec.model_validate({"task": "hetpipe.examples.byte_gpt:task", "args": small, "batchSize": 8})
    with TorchftJob(spec, [8] * 3, tmp_path) as job:

        def train(replicas):
            deadline = time.monotonic() + 120
            goal = None
            while goal is None or job.samples < goal:
                assert time.monotonic() < deadline
                job.poll(0.1)
                if goal is None and job.training == replicas:
                    goal = job.samples + 100

        train({0, 1, 2})
        job.kill(1)
        train({0, 2})
        job.start(1)
        train({0, 1, 2})
