"""Real processes are killed at named points of an elastic attempt, and others join. The weights say what was lost."""

import dataclasses
import os
import signal
import time
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from hetpipe.loading import load_task
from hetpipe.stage.evaluation import Evaluator
from hetpipe.stage.main import Stage
from hetpipe.stage.passes import Passes
from hetpipe.stage.state import StageState
from hetpipe.stage.training import Training
from hetpipe.stage.updates import SynchronousUpdates, WspUpdates
from hetpipe_core.wsp.narrowing import narrowed
from tests.runtime import tasks
from tests.runtime.data.test_real_jobs import SIZES, counting
from tests.runtime.harness import assert_same_weights, history_of, launch, plain_loop, plan_for, run_until, spec_of

POINTS = {
    "forward": (Passes, "forward"),
    "backward": (Passes, "backward"),
    "push": (WspUpdates, "push"),
    "pull": (WspUpdates, "catch_up"),
    "mean": (SynchronousUpdates, "catch_up"),
    "verdict": (SynchronousUpdates, "settle"),
    "evaluation": (Evaluator, "_run"),
    "snapshot": (StageState, "snapshot"),
    "sending a checkpoint": (StageState, "_send"),
    "taking a checkpoint in": (StageState, "restore"),
    "entering": (Stage, "_open_updates"),
    "leaving": (Training, "close"),
}


def doomed(kind, faults=None, brake=None, **arguments):
    """`faults` says, by stage, at which point it dies and on which visit. While the file `brake` exists, it is slow."""
    for victim, (point, visit) in (faults or {}).items():
        _die_at(*POINTS[point], victim, visit)
    if brake:
        forward = Passes.forward
        Passes.forward = lambda *given: (time.sleep(0.1 * Path(brake).exists()), forward(*given))[1]
    if kind == "stream":
        return counting("own")
    task = getattr(tasks, kind)(**arguments)
    if brake:
        task = dataclasses.replace(task, log=lambda row: _note(Path(brake).with_name("logged"), row))
    return task


def _note(path, row):
    with path.open("a") as file:
        print(row.get("event"), file=file)


def _die_at(owner, method, victim, visit):
    original, visits = getattr(owner, method), []

    def visited(self, *given):
        visits.append(method)
        if len(visits) == visit and str((getattr(self, "_context", None) or self.context).id) == victim:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(self, *given)

    setattr(owner, method, visited)


def finish(attempt, out):
    outcome = attempt.wait()
    assert outcome.reason == "Succeeded", f"{outcome.process}: {outcome.message}\n{outcome.traceback}"
    return load_file(out / "model.safetensors")


def culprits(attempt):
    return {departure.culprit for departure in attempt.membership.departures}


def only(plan, workers, servers=(0,)):
    """The plan with these of its workers and servers."""
    return narrowed(plan, {n: plan.workers[n] for n in workers}, {n: plan.servers[n] for n in servers}, {})


@pytest.mark.parametrize(
    "faults",
    [
        {"stage-1-1": ("backward", 5), "stage-0-0": ("mean", 9), "stage-2-0": ("verdict", 14)},
        {"stage-0-1": ("sending a checkpoint", 2), "stage-3-0": ("entering", 2), "stage-1-1": ("evaluation", 12)},
        pytest.param(
            {"stage-0-0": ("snapshot", 1), "stage-1-0": ("leaving", 1), "stage-2-0": ("forward", 1)},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["in a step", "at rest", "in a change"],
)
def test_synchronous_mode_keeps_a_plain_loops_weights_through_three_losses(tmp_path, faults):
    fields = {"epochs": 6, "sync": {"mode": "synchronous"}, "ema": 0.9}
    fields |= {"checkpoint": {"everyMinibatches": 20}, "evaluation": {"everyMinibatches": 20}}
    spec = spec_of(doomed, args={"kind": "mlp", "tied": True, "faults": faults}, **fields)
    with launch(spec, plan_for(spec, [2, 2, 1, 1]), tmp_path, elastic=True) as attempt:
        weights = finish(attempt, tmp_path)
        assert culprits(attempt) == faults.keys()

    plain, average = spec_of(tasks.mlp, args={"tied": True}, **fields), {}

    def follow(model):
        for name, value in model.state_dict().items():
            average[name] = average.get(name, first[name]).lerp(value, 0.1)

    first = load_task(plain).model.state_dict()
    task = plain_loop(plain, 16, after_step=follow)
    assert_same_weights(weights, task, 1e-9)
    assert_same_weights(load_file(tmp_path / "model-ema.safetensors"), average, 1e-9)
    final = [row for row in history_of(tmp_path) if "evalLoss" in row][-1]
    assert final["evalLoss"] == pytest.approx(task.loss(task.model, task.eval_data.tensors).item())


def test_a_step_that_is_redone_counts_once_in_batch_norms_statistics(tmp_path):
    arguments = {"kind": "mlp", "samples": 64, "batch_norm": True, "faults": {"stage-1-0": ("mean", 3)}}
    spec = spec_of(doomed, args=arguments, sync={"mode": "synchronous"})
    with launch(spec, plan_for(spec, [2, 1]), tmp_path, elastic=True) as attempt:
        weights = finish(attempt, tmp_path)
    # Two steps of one minibatch a worker, then six of two minibatches on the one that is left.
    assert {int(value) for name, value in weights.items() if name.endswith("num_batches_tracked")} == {2 + 6 * 2}


@pytest.mark.parametrize(
    ("sync", "faults"),
    [
        ({"merge": "sum"}, {"stage-0-1": ("push", 7), "stage-2-0": ("pull", 9)}),
        ({"merge": "average", "compression": "int4"}, {"stage-0-0": ("backward", 11), "stage-1-0": ("entering", 2)}),
        pytest.param(
            {"merge": "average", "weightVersion": "uniform", "clockDistance": 1},
            {"stage-2-0": ("forward", 9), "stage-0-1": ("snapshot", 1)},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["summed", "staggered and compressed", "uniform"],
)
def test_under_wsp_no_sample_is_left_out_and_only_the_last_waves_are_redone(tmp_path, sync, faults):
    arguments = {"kind": "tallies", "samples": 600, "faults": faults}
    spec = spec_of(doomed, args=arguments, sync=sync, clipNorm=0, checkpoint={"everyMinibatches": 100})
    plan = plan_for(spec, [2, 2, 1], in_flight=2, wave_length=3)
    with launch(spec, plan, tmp_path, elastic=True) as attempt:
        weights = finish(attempt, tmp_path)
        assert culprits(attempt) == faults.keys()
    for marks in weights.values():
        assert marks[0].min() > 0.25  # a mean over three workers gives a sample a third
        redone = (marks[0] > 1.1).sum()
        assert redone <= len(faults) * (3 + plan.sync.clock_distance) * plan.sync.samples_per_wave
    rows = history_of(tmp_path)
    waves = [row["samples"] for row in rows if "minibatches" in row]
    assert waves == sorted(set(waves)) and waves[-1] == 600
    assert [row["jointBatch"] for row in rows if row.get("event") == "generation"][-1] == 4


def test_a_stream_loses_no_sample_with_the_worker_that_read_it(tmp_path):
    arguments = {"kind": "stream", "faults": {"stage-0-0": ("push", 3)}}
    spec = spec_of(doomed, args=arguments, sync={"merge": "sum"}, clipNorm=0, batchSize=2)
    with launch(spec, plan_for(spec, [1, 1, 1], wave_length=2), tmp_path, elastic=True) as attempt:
        for counts in finish(attempt, tmp_path).values():
            assert len(counts) == sum(SIZES) and counts.min() == 1 and (counts > 1).sum() <= 3 * 12
        assert culprits(attempt) == {"stage-0-0"}


@pytest.mark.parametrize("mode", ["synchronous", "wsp"])
def test_every_worker_and_a_server_are_replaced_while_the_job_trains(tmp_path, mode):
    """Planned changes redo nothing, so both modes end exactly as an unbroken run would."""
    (brake := tmp_path / "brake").touch()
    arguments = {"brake": str(brake), "faults": {"stage-2-0": ("taking a checkpoint in", 1)}}
    if mode == "wsp":
        fields = {"sync": {"merge": "sum"}, "clipNorm": 0, "epochs": 10}
        spec = spec_of(doomed, args={"kind": "tallies", "samples": 200, **arguments}, **fields)
    else:
        spec = spec_of(doomed, args={"kind": "head_first", **arguments}, sync={"mode": mode}, epochs=30)
    everyone = plan_for(spec, [1, 2, 1, 1], samples_per_wave=None if mode == "wsp" else 12)
    with launch(spec, only(everyone, [0]), tmp_path / "out", elastic=True) as attempt:
        for workers, servers, training in (([0, 1, 2], [0, 1], {0, 1}), ([1, 3], [0], {1, 3})):
            run_until(attempt, lambda progress: progress.samples > 0)
            attempt.change(only(everyone, workers, servers))
            run_until(attempt, lambda _, training=training: attempt.membership.batch_sizes.keys() == training)
        attempt.children["stage-1-1"].process.terminate()
        run_until(attempt, lambda _: attempt.membership.batch_sizes.keys() == {3})
        brake.unlink()
        weights = finish(attempt, tmp_path / "out")
    if mode == "wsp":
        assert torch.stack([marks[0] for marks in weights.values()]).unique().tolist() == [10]
    else:
        assert_same_weights(weights, plain_loop(spec_of(tasks.head_first, epochs=30), 12), 1e-9)
    events = [str(row.get("event")) for row in history_of(tmp_path / "out")]
    assert (tmp_path / "logged").read_text().split() == events


def test_a_job_that_loses_a_server_goes_on_and_below_its_minimum_it_saves_and_waits(tmp_path):
    (brake := tmp_path / "brake").touch()
    fields = {"sync": {"merge": "sum"}, "clipNorm": 0, "devices": {"kind": "cpu", "min": 2}}
    spec = spec_of(doomed, args={"kind": "tallies", "samples": 800, "brake": str(brake)}, **fields)
    everyone = plan_for(spec, [1, 1, 1])
    with launch(spec, only(everyone, [0, 1], [0, 1]), tmp_path / "out", elastic=True) as attempt:
        run_until(attempt, lambda progress: progress.samples > 0)
        attempt.children["server-1"].kill()
        run_until(attempt, lambda progress: progress.samples > 40 and attempt.membership.servers == [0])
        attempt.children["stage-0-0"].kill()
        run_until(attempt, lambda now: attempt.membership.waiting and now.checkpoint_samples == now.samples)
        waited_at = attempt.progress.samples
        brake.unlink()
        attempt.change(only(everyone, [1, 2]))
        weights = finish(attempt, tmp_path / "out")
    assert all(marks[0].min() == 1 for marks in weights.values())
    generations = [row for row in history_of(tmp_path / "out") if row.get("event") == "generation"]
    assert [row["workers"] for row in generations] == [2, 1, 2]
    assert generations[1]["samples"] == generations[2]["samples"] >= waited_at
