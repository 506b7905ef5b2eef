"""What cannot be preserved is refused by name."""

import copy
import inspect
import itertools
from contextlib import nullcontext

import pytest
import torch
from torch import nn

from hetpipe.splitting import Unsplittable, check_split, open_stage
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.task import Task
from hetpipe_core.errors import HetPipeError
from tests.models import WIDTH, adamw, classifier, classify, opaque, points, unsplittable
from tests.runtime.splitting.pipelines import (
    CPU,
    DIVISIONS,
    assert_runs_as_eager,
    batch_of,
    open_stages,
    spec_of,
    task_from,
)
from tests.runtime.splitting.test_every_cut import assert_equal_at_every_cut

REFUSED_BY_BOTH = [
    ("python_randomness", "Python's random module"),
    ("numpy_randomness", "numpy.random"),
    ("own_numpy_generator", "model.generator"),
    ("own_torch_generator", "torch.Generator"),
    ("step_counter", "changes model.steps"),
    ("counter_in_a_closure", "changes steps"),
    ("carried_tensor", "changes model.carried"),
    ("hook_on_a_tied_parameter", "model.0.weight has a backward hook, and several layers use it"),
    ("gradient_penalty", "takes gradients inside the loss"),
    ("parameter_changed", "changes the parameter weight"),
]
REFUSED_BY_EXPORT = [
    ("branch_on_data", "depends on the values in a tensor"),
    ("through_numpy", "hands a tensor to NumPy"),
    ("tensor_hook", "hook on a tensor's gradient"),
    ("module_hook", "model.head has a backward hook"),
    ("function_given_code", "autograd.Function Apply"),
]


@pytest.mark.parametrize("name", [name for name, _ in REFUSED_BY_EXPORT])
def test_blocks_keep_what_export_refuses(name):
    task = task_from(getattr(unsplittable, name))
    splitter = Splitter(task, 0, "blocks")
    assert splitter.layers.names == ["first", "head"]
    for indices in ([0, 1, 2], [3], [4], [5]):
        assert_equal_at_every_cut(splitter, "train", batch_of(task, indices))


@pytest.mark.parametrize("division", DIVISIONS)
def test_a_hook_on_a_parameter_fires_in_its_stage(division):
    task, stages = task_from(unsplittable.parameter_hook), open_stages(unsplittable.parameter_hook, [1], division)
    assert_runs_as_eager(stages, task, "train", batch_of(task, [0, 1, 2]))


@pytest.mark.parametrize(
    ("division", "name", "cause"),
    [
        *((division, *case) for case in REFUSED_BY_BOTH for division in DIVISIONS),
        *(("operators", *case) for case in REFUSED_BY_EXPORT),
    ],
)
def test_a_refusal_names_the_cause_the_line_and_the_way_out(division, name, cause, capsys):
    function = getattr(unsplittable, name)
    task = task_from(function)
    with pytest.raises(Unsplittable, match=cause) as refusal:
        Splitter(task, 0, division)
    lines = str(refusal.value).splitlines()
    assert inspect.getsourcefile(function) in lines[1]
    assert lines[1].endswith("# here")
    assert "stagesPerWorker: 1" in lines[-1]
    assert capsys.readouterr() == ("", "")

    stage = open_stage(task, spec_of(function), first_layer=0, last_layer=0, layer_count=1, whole=True, device=CPU)
    graph, inputs = stage.admit("train", batch_of(task, [0, 1, 2]))
    stage.run("train", graph, inputs)["mean"].backward()
    assert all(weight.grad.any() for weight in stage.trainable.values())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("memory_from_the_second_call", "another loss .* keeps model.previous"),
        ("growing_list", "changes model.history"),
        ("unseeded_generator", "another (loss|gradient)"),
        ("merged_for_evaluation", "another loss than its own code does in eval mode"),
        ("inference_block", "another gradient of first.weight"),
    ],
)
def test_the_comparison_catches_what_export_cannot_see(name, cause):
    function = getattr(unsplittable, name)
    splitter = Splitter(task_from(function), 0)
    with pytest.raises(Unsplittable, match=cause):
        check_split(splitter, spec_of(function))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("memory_from_the_second_call", "changes model.previous"),
        ("growing_list", "changes model.history"),
        ("unseeded_generator", "takes another path"),
        ("merged_for_evaluation", "switching between train and eval mode uses weight"),
        ("results_left_in_an_object", "takes another path"),
    ],
)
def test_blocks_refuse_state_that_stages_would_not_share(name, cause):
    function = getattr(unsplittable, name)
    with pytest.raises(Unsplittable, match=cause):
        check_split(Splitter(task_from(function), 0, "blocks"), spec_of(function))


@pytest.mark.parametrize(
    ("base", "error", "agrees"),
    [(torch.bfloat16, 0.02, True), (torch.bfloat16, 0.2, False), (torch.float32, 0.02, False)],
)
def test_an_adapters_gradient_is_compared_at_the_precision_of_its_base(base, error, agrees):
    class Unsteady(torch.autograd.Function):
        """Like attention on a card, it gives another gradient each time."""

        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            return gradient * next(factors)

    model = opaque.Stack(through=lambda blocks, x: blocks(Unsteady.apply(x).to(base)).float())
    model.blocks.to(base).requires_grad_(False)
    factors = itertools.cycle([1, 1 + error])
    data = [(x.float(), label) for x, label in points()]
    splitter = Splitter(Task(model=model, data=data, loss=classify, optimizer=adamw), 0, "blocks")
    with nullcontext() if agrees else pytest.raises(Unsplittable, match=r"another gradient of embed\.weight"):
        check_split(splitter, spec_of(opaque.stack))


@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize(
    ("function", "name"), [(unsplittable.moving_teacher, "teacher.0"), (unsplittable.clipping_in_a_hook, "1")]
)
def test_an_optimizer_that_reaches_other_weights_keeps_the_model_whole(function, name, division):
    task = task_from(function)
    before = copy.deepcopy(task.model.state_dict())
    with pytest.raises(Unsplittable, match=rf"its optimizer, or a hook on it, uses {name}.weight.*\n.*# here"):
        check_split(Splitter(task, 0, division), spec_of(function))
    torch.testing.assert_close(task.model.state_dict(), before, rtol=0, atol=0)


def test_a_buffer_that_only_some_batches_change_is_refused():
    class Rare(nn.Linear):
        def forward(self, x):
            if x.shape[0] == 1:
                self.seen += 1
            return super().forward(x)

    model = Rare(WIDTH, 3)
    model.register_buffer("seen", torch.zeros(()))
    splitter = Splitter(task := classifier(model), 0)
    with pytest.raises(Unsplittable, match="changes the buffer seen"):
        splitter.graph("train", batch_of(task, [0]), "fp32", CPU)


def on_the_same_memory():
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)).double()
    model[1].weight.data = model[0].weight.data
    return classifier(model)


@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: classifier(nn.LazyLinear(3)), "weight has no shape yet"),
        (lambda: classifier(nn.Linear(WIDTH, 3, device="meta")), "on the meta device"),
        (on_the_same_memory, "1.weight and 0.weight are two parameters on the same memory"),
        (lambda: classifier(nn.Linear(WIDTH, 3), loss=lambda model, batch: model(batch[0])), r"shape \(2, 3\)"),
        (lambda: classifier(nn.Linear(WIDTH, 3), loss=lambda model, batch: {"loss": 1}), "Task.loss .* not dict"),
    ],
)
def test_a_faulty_task_is_not_taken_for_an_unsplittable_one(make, message, division):
    with pytest.raises(HetPipeError, match=message) as error:
        Splitter(make(), 0, division)
    assert not isinstance(error.value, Unsplittable)


def loaded_in_8_bits():
    from bitsandbytes.nn import Linear8bitLt

    base = [Linear8bitLt(WIDTH, WIDTH, bias=False, has_fp16_weights=False).to(CPU) for _ in range(2)]
    data = [(x.float(), label) for x, label in points()]
    return Task(model=nn.Sequential(*base, nn.Linear(WIDTH, 3)), data=data, loss=classify, optimizer=adamw)


@pytest.mark.filterwarnings("ignore:MatMul8bitLt")
def test_8_bit_layers_of_bitsandbytes_keep_the_model_whole():
    task, spec = task_from(loaded_in_8_bits), spec_of(loaded_in_8_bits)
    before = copy.deepcopy(task.model.state_dict())
    for division in DIVISIONS:
        with pytest.raises(Unsplittable, match=r"0\.weight is an Int8Params.*\n.*frozenPrecision: int8"):
            Splitter(task, 0, division)
    stage = open_stage(task, spec, first_layer=0, last_layer=0, layer_count=1, whole=True, device=CPU)
    stage.run("train", *stage.admit("train", batch_of(task, [0, 1, 2])))["mean"].backward()
    torch.testing.assert_close(stage.tensors.stored(stage.owned), dict(before), rtol=0, atol=0)
