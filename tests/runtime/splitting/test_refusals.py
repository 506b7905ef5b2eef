"""What cannot be preserved is refused by name."""

import inspect

import pytest
import torch
from torch import nn

from hetpipe.splitting import Unsplittable, check_split, open_stage
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe_core.errors import HetPipeError
from tests.models import WIDTH, classifier, plain, points, unsplittable
from tests.runtime.splitting.pipelines import CPU, batch_of, spec_of, task_from


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("branch_on_data", "depends on the values in a tensor"),
        ("through_numpy", "hands a tensor to NumPy"),
        ("python_randomness", "Python's random module"),
        ("numpy_randomness", "numpy.random"),
        ("own_numpy_generator", "model.generator"),
        ("own_torch_generator", "torch.Generator"),
        ("step_counter", "changes model.steps"),
        ("counter_in_a_closure", "changes steps"),
        ("carried_tensor", "changes model.carried"),
        ("tensor_hook", "hook on a tensor's gradient"),
        ("module_hook", "model.head has a backward hook"),
        ("parameter_hook", "model.first.weight has a backward hook"),
        ("gradient_penalty", "takes gradients inside the loss"),
        ("function_given_code", "autograd.Function Apply"),
        ("parameter_changed", "changes the parameter weight"),
    ],
)
def test_export_names_the_cause_the_line_and_the_way_out(name, cause, capsys):
    function = getattr(unsplittable, name)
    task = task_from(function)
    with pytest.raises(Unsplittable, match=cause) as refusal:
        Splitter(task, 0)
    lines = str(refusal.value).splitlines()
    assert inspect.getsourcefile(function) in lines[1]
    assert lines[1].endswith("# here")
    assert "stagesPerWorker: 1" in lines[-1]
    assert capsys.readouterr() == ("", "")

    stage = open_stage(task, spec_of(function), first_layer=0, last_layer=0, layer_count=1, whole=True, device=CPU)
    graph, inputs = stage.admit("train", batch_of(task, [0, 1, 2]))
    stage.run("train", graph, stage.trainable, inputs)["mean"].backward()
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
    ("metrics", "cause"),
    [
        (
            lambda model, batch: {"sum": sum(float(model(x).sum()) for x in (batch[0], -batch[0]))},
            "calls the model again",
        ),
        (
            lambda model, batch: {"norm": float(model(batch[0]).sum()) + float(model.head.weight.norm())},
            "another metric 'norm'",
        ),
        (lambda model, batch: {"part": float(model.head(batch[0]).sum())}, "depends on the values"),
    ],
)
def test_metrics_that_need_more_than_one_output_must_be_exportable(metrics, cause):
    splitter = Splitter(classifier(plain.Detour(), eval_data=points(), metrics=metrics), 0)
    with pytest.raises(Unsplittable, match=cause):
        check_split(splitter, spec_of(plain.detour))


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
def test_a_faulty_task_is_not_taken_for_an_unsplittable_one(make, message):
    with pytest.raises(HetPipeError, match=message) as error:
        Splitter(make(), 0)
    assert not isinstance(error.value, Unsplittable)
