"""Whatever a user's habits, training gives a plain loop's weights, or is refused by name."""

import random

import pytest
import torch

from hetpipe.loading import load_task
from tests.runtime import habits
from tests.runtime.harness import (
    assert_same_weights,
    attempt_outcome,
    layer_sizes,
    plain_loop,
    plan_for,
    spec_of,
    train,
)

SYNCHRONOUS = {"mode": "synchronous"}
DIVISION = "blocks"


def draw_case(seed):
    draw = random.Random(seed)
    args = {habit: draw.random() < 0.5 for habit in ("hook", "tied", "frozen", "recomputes")}
    args["optimizer"] = (kinds := sorted(habits.OPTIMIZERS.keys() - {"nothing"}))[seed % len(kinds)]
    args["dtype"] = draw.choice(["float64", "float32", "bfloat16"])
    mode = draw.choice(["wsp", "synchronous"])
    exact = args["dtype"] == "bfloat16"  # other batches would round differently
    layout = {"microbatches": 1 if exact else draw.choice([1, 3]), "recompute": draw.random() < 0.3}
    workers = 1 if exact or mode == "wsp" else draw.choice([1, 2])
    return draw, args, mode, layout, workers


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 60))])
def test_habits_mixed_at_random_and_resumed_under_other_cuts(seed, tmp_path):
    draw, args, mode, layout, workers = draw_case(seed)
    first, second = (
        spec_of(habits.mixed, args=args, epochs=epochs, batchSize=12 // workers, clipNorm=0, sync={"mode": mode})
        for epochs in (1, 2)
    )
    layers = range(1, len(layer_sizes(first, DIVISION)))
    cuts, other_cuts = (sorted(draw.sample(layers, draw.randint(1, 2))) for _ in "ab")
    train(first, plan_for(first, [cuts] * workers, division=DIVISION, **layout), tmp_path)
    if args["optimizer"] == "wrapper" and cuts != other_cuts:
        outcome = attempt_outcome(second, plan_for(second, [other_cuts], division=DIVISION), tmp_path)
        assert outcome.reason == "Refused" and "Task.optimizer keeps state" in outcome.message
        other_cuts = cuts
    trained = train(second, plan_for(second, [other_cuts] * workers, division=DIVISION, **layout), tmp_path)
    tolerance = {"float64": 1e-9, "float32": 1e-5, "bfloat16": 0.02 if args["tied"] else 0.008}[args["dtype"]]
    assert_same_weights(trained.weights, plain_loop(second, 12), tolerance)
    assert {weight.dtype for weight in trained.weights.values()} == {getattr(torch, args["dtype"])}


def test_hooks_and_recomputation_see_the_users_own_parameters_with_several_minibatches_in_flight(tmp_path):
    results = []
    for recomputes in (False, True):
        args = {"dtype": "bfloat16", "hook": True, "recomputes": recomputes}
        spec = spec_of(habits.mixed, args=args, epochs=2, sync={"weightVersion": "uniform"})
        plan = plan_for(spec, [[4], 1], in_flight=2, division=DIVISION)
        results.append(train(spec, plan, tmp_path / str(recomputes)).weights)
    before = load_task(spec).model.state_dict()["units.2.linear.weight"]
    for weights in results:
        moved = (weights["units.2.linear.weight"] != before).any(1)
        assert moved.tolist() == [False, True] * 4
    assert_same_weights(*results, 0.1)


def test_an_optimizer_that_rebinds_data_learns_alike_under_wsp(tmp_path):
    rebinding = spec_of(habits.mixed, args={"optimizer": "rebinding"}, epochs=2, batchSize=6, clipNorm=0)
    trained = train(rebinding, plan_for(rebinding, [2, 2]), tmp_path)
    assert_same_weights(trained.weights, plain_loop(rebinding, 12), 1e-9)  # averaged SGD steps are one larger step


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_forward_pass_may_write_to_its_weights(dtype, tmp_path):
    spec = spec_of(habits.mixed, args={"clamps": True, "dtype": dtype}, epochs=3, sync=SYNCHRONOUS)
    gains = [value for name, value in train(spec, plan_for(spec, [1]), tmp_path).weights.items() if "gain" in name]
    free = spec_of(habits.mixed, args={"dtype": dtype}, epochs=3)
    assert torch.cat(gains).max() < 1.05 < max(unit.gain.max() for unit in plain_loop(free, 4).model.units)


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [("schedule-free", "SGDScheduleFree keeps its own copy of"), ("nothing", "optimizes none of the model's")],
)
def test_an_optimizer_that_would_train_wrongly_is_refused_by_name(optimizer, words, tmp_path):
    spec = spec_of(habits.mixed, args={"optimizer": optimizer})
    outcome = attempt_outcome(spec, plan_for(spec, [1, 1]), tmp_path)
    assert outcome.reason == "Refused" and words in outcome.message
