"""Every kind of model, trained by real processes."""

import pytest

from hetpipe.data.batches import load_batch
from hetpipe.loading import load_task
from hetpipe.splitting.objective import call_objective
from tests.models import huggingface, plain
from tests.runtime.harness import assert_same_weights, plain_loop, plan_for, spec_of, train

SYNCHRONOUS = {"mode": "synchronous"}


def name_of(value):
    return getattr(value, "__name__", "")


@pytest.mark.parametrize(
    ("function", "workers"),
    [
        (plain.sharing, [[1, 5], 1]),  # the first stage is wholly frozen, and its unused parameters get no gradient
        (plain.crossings, [4]),
        (plain.in_place, [3]),
        (plain.padded_text, [2, 1]),
        (plain.baked, [3]),
        (plain.detour, [3]),
        (plain.experts, [3]),
        (huggingface.gpt2, [2, 1]),
        (huggingface.lora, [2]),
        (huggingface.llama, [2]),
        (huggingface.bert, [2]),
        (huggingface.t5, [2]),
        (huggingface.vit, [2]),
    ],
    ids=name_of,
)
@pytest.mark.parametrize(
    "layout",
    [
        pytest.param({"division": "blocks", "microbatches": 2}, id="blocks in microbatches"),
        pytest.param({"division": "operators"}, id="operators", marks=pytest.mark.slow),
    ],
)
def test_synchronous_mode_equals_a_plain_loop(function, workers, layout, tmp_path):
    """Most have 25 samples, so that each epoch ends on a minibatch of one."""
    spec = spec_of(function, epochs=2, shuffle=False, sync=SYNCHRONOUS)
    plan = plan_for(spec, workers, in_flight=2, **layout)
    trained = train(spec, plan, tmp_path)
    assert_same_weights(trained.weights, plain_loop(spec, plan.sync.samples_per_wave))


@pytest.mark.parametrize("function", [plain.statistics, huggingface.resnet], ids=name_of)
def test_batch_statistics_equal_a_plain_loop_with_the_same_minibatches(function, tmp_path):
    spec = spec_of(function, epochs=2, sync=SYNCHRONOUS)
    trained = train(spec, plan_for(spec, [3], division="blocks"), tmp_path)
    assert_same_weights(trained.weights, plain_loop(spec, spec.batch_size))


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (plain.sharing, {}),
        (plain.crossings, {}),
        (plain.in_place, {}),
        (plain.padded_text, {}),
        (plain.baked, {}),
        (plain.statistics, {"dropout": 0.1}),
        (plain.experts, {}),
        (huggingface.lora, {}),
        *(
            pytest.param(getattr(huggingface, name), {}, marks=pytest.mark.slow)
            for name in ["gpt2", "llama", "bert", "t5", "resnet", "vit"]
        ),
    ],
    ids=name_of,
)
def test_wsp_trains(function, args, tmp_path):
    spec = spec_of(function, args=args, epochs=12)
    trained = train(spec, plan_for(spec, [2, 1], in_flight=2, division="blocks"), tmp_path)
    task = load_task(spec)
    before = loss_on_all_data(task)
    task.model.load_state_dict(trained.weights)
    assert loss_on_all_data(task) < 0.95 * before


def loss_on_all_data(task):
    task.model.eval()
    return call_objective(task, "evaluate", load_batch(task, task.data, range(len(task.data)), 0))["mean"].item()
