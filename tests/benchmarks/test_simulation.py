"""The simulation's stacked workers against plain loops with a model for each worker."""

import copy

import pytest
import torch
from torch.nn.utils import clip_grad_norm_, parameters_to_vector, vector_to_parameters

from benchmarks.simulation import models, runs
from benchmarks.simulation.lockstep import Setting, train
from benchmarks.simulation.optimizers import BETAS
from benchmarks.simulation.tasks import SimulatedTask
from benchmarks.testbed.models import criterion
from hetpipe.examples.byte_gpt import warm_up_and_decay
from hetpipe.merging.isotropic import make_isotropic

TEXT = torch.randint(models.ASCII, (60, models.CONTEXT + 1), generator=torch.Generator().manual_seed(0))
DATA = TEXT[:, :-1], TEXT[:, 1:]
TASK = SimulatedTask(lambda _: models.gpt(width=8, blocks=1), lambda: (DATA, DATA), "SGD", 0.1, steps=6, batch=10)


def plain_loops(task, sizes, rate, factor=None):
    """Waves of 2, each of which lands one step late. With a factor, they are reshaped."""
    torch.manual_seed(0)
    merged = task.model(None)
    workers = [copy.deepcopy(merged) for _ in sizes]
    kind, options = (torch.optim.SGD, {"momentum": 0.9})
    if task.optimizer == "AdamW":
        kind, options = torch.optim.AdamW, {"betas": BETAS}
    schedulers = [warm_up_and_decay(kind(worker.parameters(), rate, **options), task.steps) for worker in workers]
    pushed = [parameters_to_vector(merged.parameters()).detach() for _ in sizes]
    for step, samples in enumerate(torch.randperm(len(TEXT)).split(task.batch), 1):
        for place, (worker, scheduler, own) in enumerate(zip(workers, schedulers, samples.split(sizes), strict=True)):
            worker.zero_grad()
            criterion(worker(DATA[0][own]), DATA[1][own]).backward()
            clip_grad_norm_(worker.parameters(), 1.0)
            scheduler.optimizer.step()
            scheduler.step()
            now = parameters_to_vector(worker.parameters()).detach()
            if step % 2 == 0:
                steps = copy.deepcopy(merged).requires_grad_(False)
                vector_to_parameters(now - pushed[place], steps.parameters())
                if factor:
                    make_isotropic(steps.parameters(), factor)
                for weight, change in zip(merged.parameters(), steps.parameters(), strict=True):
                    weight.data += len(own) / task.batch * change
                pushed[place] = now
            else:
                pulled = parameters_to_vector(merged.parameters()).detach()
                vector_to_parameters(pulled + (now - pushed[place]), worker.parameters())
                pushed[place] = pulled
    return parameters_to_vector(merged.parameters()).detach()


def simulated(task, setting, rate):
    return parameters_to_vector(train(task, setting, rate, seed=0)[0].values())


def assert_near(found, wanted, share):
    """Within a share of the way that training has gone."""
    start = simulated(TASK, runs.DDP, rate=0.0)
    assert (found - wanted).norm() < share * (wanted - start).norm()


@pytest.mark.parametrize("optimizer", ["SGD", "AdamW"])
def test_the_peer_is_a_plain_loop_on_the_joint_batch(optimizer):
    task = TASK._replace(optimizer=optimizer)
    assert_near(simulated(task, runs.DDP, 0.01), plain_loops(task, [10], 0.01), 0.01)


@pytest.mark.parametrize("factor", [None, 1.5])
def test_stacked_workers_of_unequal_speed_learn_as_separate_ones(factor):
    setting = Setting(speeds=(1, 1, 3), reshaped=bool(factor), factor=factor or 1.0)
    assert_near(simulated(TASK, setting, 0.5), plain_loops(TASK, [2, 2, 6], 0.5, factor), 1e-3)


def test_rounding_changes_the_way_but_loses_nothing():
    exact = Setting(speeds=(1, 1), wave_length=4, stages=2)
    wanted, found = (simulated(TASK, exact._replace(compression=bits), 0.1) for bits in ("none", "int4"))
    assert not torch.equal(found, wanted)
    assert_near(found, wanted, 0.01)


def test_the_peers_rate_has_a_worse_one_on_both_sides_and_no_run_is_made_twice(tmp_path, monkeypatch):
    tried = []

    def valley(task, setting, rate, seed, base):
        tried.append(rate)
        return {}, {"loss": abs(rate - 0.4)}

    monkeypatch.setattr(runs, "train", valley)
    monkeypatch.setitem(runs.TASKS, "tiny", TASK)
    assert [runs.SimulatedRuns(tmp_path).best_rate("tiny") for _ in range(2)] == [0.4, 0.4]
    assert tried == [0.05, 0.1, 0.2, 0.4, 0.8]
