"""Blocks run as they are written, and dividing a model reads none of its weights."""

import dataclasses
import functools
from unittest.mock import patch

import pytest
import torch
from torch.nn import functional as F

from hetpipe.examples import byte_gpt
from hetpipe.splitting import Unsplittable, check_split
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.weights.model_tensors import ModelTensors
from tests.models import WIDTH, classifier, classify, huggingface, opaque
from tests.runtime.splitting.pipelines import (
    CPU,
    assert_runs_as_eager,
    batch_of,
    open_stages,
    run,
    spec_of,
    state_of,
    task_from,
)
from tests.runtime.splitting.test_every_cut import assert_equal_at_every_cut

STACK = ["embed", "blocks.0", "blocks.1", "blocks.2", "blocks.3", "head"]


@pytest.mark.parametrize(
    ("function", "args", "layers"),
    [
        (opaque.branching, {}, STACK),
        (opaque.foreign_kernel, {}, STACK),
        (opaque.rare_skip, {}, STACK),
        (opaque.complex_positions, {}, STACK),
        (opaque.checkpointed, {}, STACK),
        (opaque.checkpointed, {"reentrant": True}, STACK),
        (opaque.checkpointed_in_pairs, {}, ["embed", "blocks.0..1", "blocks.2", "blocks.3", "head"]),
        (opaque.penalties_on_attributes, {}, STACK),
        (opaque.skips_in_a_list, {}, STACK),
        (opaque.packed_lstm, {}, ["embed", "layers.0", "layers.1", "head"]),
    ],
)
def test_what_export_cannot_follow_is_cut_all_the_same(function, args, layers):
    task = task_from(function, **args)
    splitter = Splitter(task, 0, "blocks")
    assert splitter.layers.names == layers
    check_split(splitter, spec_of(function))
    stages = open_stages(function, range(1, len(layers)), args=args)
    for indices in ([2, 3, 4, 5, 6], [7], [8]):
        assert_runs_as_eager(stages, task, "train", batch_of(task, indices))


@pytest.mark.parametrize("function", [opaque.qlora, opaque.int8_base])
def test_quantised_layers_run_on_their_own_kernels(function):
    task, stages = task_from(function), open_stages(function, [2, 3])
    check_split(Splitter(task, 0, "blocks"), spec_of(function))
    for purpose in ("train", "evaluate"):
        assert_runs_as_eager(stages, task, purpose, batch_of(task, [0, 1, 2]), 0)


def test_attention_gets_the_arguments_that_it_gets_in_eager_mode():
    def attention_calls(forward):
        def attend(query, key, value, attn_mask=None, is_causal=False, **others):
            calls.append((is_causal, attn_mask))
            return real(query, key, value, attn_mask=attn_mask, is_causal=is_causal, **others)

        calls, real = [], F.scaled_dot_product_attention
        with patch.object(F, "scaled_dot_product_attention", attend):
            forward()
        return calls

    task, stages = task_from(huggingface.llama), open_stages(huggingface.llama, [1, 2])
    run(stages, "train", unpadded := batch_of(task, [3, 3]))
    assert attention_calls(lambda: run(stages, "train", unpadded)) == [(True, None)] * 2
    padded = batch_of(task, [0, 1, 2, 3])
    expected = attention_calls(lambda: task.loss(task.model, padded))
    assert all(mask.dim() == 4 for _, mask in expected)
    torch.testing.assert_close(attention_calls(lambda: run(stages, "train", padded)), expected)


def test_one_activation_crosses_each_cut_of_a_transformer():
    task = task_from(huggingface.gpt2)
    splitter = Splitter(task, 0, "blocks")
    assert splitter.layers.names[2:] == ["transformer.h.0", "transformer.h.1", "transformer.ln_f..lm_head"]
    assert splitter.ties == {"transformer.wte.weight": [0, 4]}
    graph = splitter.graph("train", batch := batch_of(task, [0, 1, 2]), "fp32", CPU)
    for layer in (1, 2, 3):
        sent = graph.segment(0, layer, CPU)(graph.inputs(batch, CPU))
        (hidden,) = [value for value in sent[1:] if value.is_floating_point()]
        assert hidden.shape == (*batch["input_ids"].shape, 8)
        assert hidden.nbytes <= graph.traffic(layer, sent).crossing < 2 * hidden.nbytes


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_saves_memory_on_a_stage(reentrant):
    def kept_bytes(function, **args):
        task, (first, middle, _) = task_from(function, **args), open_stages(function, [1, 5], args=args)
        graph, inputs = first.admit("train", batch := batch_of(task, range(20)))
        inputs, kept = first.run("train", graph, inputs), {}
        middle.prepare("train", graph, lambda: batch)

        def note(tensor):
            if tensor.shape[:1] == (20,):
                kept[tensor.data_ptr()] = tensor
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            middle.run("train", graph, inputs)
        return sum(tensor.nbytes for tensor in kept.values())

    assert 0 < kept_bytes(opaque.checkpointed, reentrant=reentrant) < kept_bytes(opaque.stack) / 3


def hooked():
    model = opaque.Stack()
    model.calls = []
    for block in model.blocks:
        block.register_forward_hook(lambda module, inputs, output: model.calls.append("block") or output / 2)
        block.up.register_full_backward_hook(lambda module, inputs, outputs: (3 * inputs[0],))
        block.down.weight.register_hook(torch.tril)
    return classifier(model)


def test_hooks_on_and_inside_blocks_fire_once():
    task, stages = task_from(hooked), open_stages(hooked, [2, 4])
    assert_runs_as_eager(stages, task, "train", batch_of(task, [0, 1, 2]))
    assert [len(stage._splitter.task.model.calls) for stage in stages] == [1, 2, 1]


def graphs_compiled(monkeypatch):
    def backend(graph, _):
        graphs.append(graph.code)
        return graph.forward

    graphs = []
    torch._dynamo.reset()
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    return graphs


def compiled(part):
    task = opaque.stack()
    if part == "model":
        return dataclasses.replace(task, model=torch.compile(task.model))
    for index, block in enumerate(task.model.blocks):
        task.model.blocks[index] = torch.compile(block)
    return task


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (compiled, {"starts": [2, 4], "args": {"part": "model"}}),
        (compiled, {"starts": [2, 4], "args": {"part": "blocks"}}),
        (opaque.stack, {"starts": [2, 4], "compile": True}),
        (opaque.stack, {"starts": [], "compile": True}),
        (opaque.stack, {"starts": [2], "compile": True, "division": "operators"}),
    ],
)
def test_stages_run_compiled_code(function, options, monkeypatch):
    graphs = graphs_compiled(monkeypatch)
    task, stages = task_from(function, **options.get("args", {})), open_stages(function, **options)
    run(stages, "evaluate", batch := batch_of(task, [0, 1, 2]))
    assert any("tanh" in code for code in graphs)
    assert_runs_as_eager(stages, task, "train", batch)


def test_a_model_is_divided_without_any_of_its_weights():
    task = task_from(huggingface.t5)
    expected = Splitter(task, 0, "blocks").layers
    tensors = ModelTensors(task.model)
    for name in tensors.trainable:
        tensors.release(name)
    splitter = Splitter(task, 0, "blocks")
    assert splitter.layers == expected
    graph = splitter.graph("train", batch := batch_of(task, [0, 1, 2]), "fp32", CPU)
    inputs = graph.inputs(batch, CPU)
    for layer in range(len(expected.names) - 1):
        inputs = splitter.skip(graph, layer, inputs, CPU)
    assert (*batch["input_ids"].shape, 8) in [value.shape for value in inputs[1:] if value.requires_grad]


@pytest.mark.parametrize("division", ["blocks", "operators"])
def test_alike_layers_have_one_signature(division):
    task = task_from(byte_gpt.task, width=8)
    splitter = Splitter(task, 0, division)
    graph = splitter.graph("train", batch_of(task, [0, 1]), "fp32", CPU)
    signatures = {name: graph.signature(layer) for layer, name in enumerate(splitter.layers.names)}
    suffix = "" if division == "blocks" else ".mlp"
    assert signatures[f"blocks.1{suffix}"] == signatures[f"blocks.2{suffix}"] != signatures["tokens"]


def reads_a_weight_out_of_turn():
    model = opaque.Stack(through=lambda blocks, x: blocks(x) if len(x) > 1 else blocks[0](blocks(x)))
    return classifier(model)


def test_a_batch_that_needs_another_stages_weight_is_refused_by_name():
    task, stages = task_from(reads_a_weight_out_of_turn), open_stages(reads_a_weight_out_of_turn, [3])
    with pytest.raises(Unsplittable, match=r"for this batch it uses blocks\.0\.up\.weight at another point"):
        run(stages, "train", batch_of(task, [0]))


def test_a_value_arrives_laid_out_as_it_was():
    model = torch.nn.Sequential(*(torch.nn.Conv2d(3, 3, 1) for _ in range(2))).to(memory_format=torch.channels_last)
    layouts = []
    model[1].register_forward_pre_hook(lambda module, inputs: layouts.append(inputs[0].stride()))
    task = dataclasses.replace(classifier(model), data=torch.randn(4, 3, 2, 2).double(), loss=lambda m, x: m(x).mean())
    batch = batch_of(task, [0, 1]).contiguous(memory_format=torch.channels_last)
    assert_equal_at_every_cut(Splitter(task, 0, "blocks"), "train", batch)
    assert layouts[-3:] == [batch.stride()] * 3


class Reporting(opaque.Residual):
    """Leaves a Python number behind, in one of several ways."""

    def __init__(self, way, shared):
        super().__init__(torch.tanh)
        self.way, self.shared = way, shared
        if way == "attribute":
            self.spread = 0.0

    def forward(self, x):
        if self.way == "shared":
            x = x * self.shared["factor"]
            self.shared["factor"] = 1 + 1 / len(x)
        else:
            self.spread = x.std().item()
        return super().forward(x)


def numbers_left_behind(way):
    def loss(model, batch):
        shared["factor"] = 1.0
        return classify(model, batch) * (1 + getattr(model.blocks[0], "spread", 0.0))

    model, shared = opaque.Stack(), {"factor": 1.0}
    model.blocks = torch.nn.Sequential(*(Reporting(way, shared) for _ in range(4)))
    return classifier(model, loss=loss)


@pytest.mark.parametrize("way", ["attribute", "new attribute", "shared"])
def test_a_number_that_a_block_leaves_behind_reaches_later_stages(way):
    task, stages = task_from(numbers_left_behind, way=way), open_stages(numbers_left_behind, [2, 4], args={"way": way})
    for indices in ([2, 3, 4], [5, 6]):
        assert_runs_as_eager(stages, task, "train", batch_of(task, indices))


class Caching(opaque.Residual):
    def forward(self, x):
        if getattr(self, "rows", 0) < len(x):
            self.rows, self.table = len(x), torch.arange(len(x))[:, None].cos()
        return super().forward(x + self.table[: len(x)])


def test_a_block_that_only_notes_the_size_of_its_cache_stays_whole():
    model = opaque.Stack()
    model.blocks = torch.nn.Sequential(*(Caching(torch.tanh) for _ in range(4)))
    task = classifier(model)
    graph = Splitter(task, 0, "blocks").graph("train", batch_of(task, [0, 1]), "fp32", CPU)
    assert [block.path for block in graph.course.blocks] == STACK


class Remembering(opaque.Residual):
    def __init__(self):
        super().__init__(torch.tanh)
        self.register_buffer("lone", torch.zeros(WIDTH))

    def forward(self, x):
        if len(x) == 1:
            self.lone = x[0].detach().clone()
        return super().forward(x)


def rare_assignment():
    model = opaque.Stack()
    model.blocks = torch.nn.Sequential(*(Remembering() for _ in range(4)))
    return classifier(model)


def test_a_buffer_that_only_a_later_batch_assigns_is_saved_as_it_is_now():
    task, stages = task_from(rare_assignment), open_stages(rare_assignment, [2])
    run(stages, "train", batch_of(task, [3]))
    task.loss(task.model, batch_of(task, [3]))
    torch.testing.assert_close(state_of(stages), task.model.state_dict())


def forgiving_loss():
    def loss(model, batch):
        try:
            return classify(model, batch)
        except BaseException:
            return torch.zeros(())

    return classifier(opaque.Stack(), loss=loss)


def test_a_loss_that_catches_everything_is_cut_all_the_same():
    task = task_from(forgiving_loss)
    assert_runs_as_eager(open_stages(forgiving_loss, [2, 4]), task, "train", batch_of(task, [0, 1, 2]))


def test_an_evaluation_does_not_cut_off_the_gradients_behind_4_bit_layers():
    task, stages = task_from(opaque.qlora), open_stages(opaque.qlora, [2])
    run(stages, "evaluate", batch := batch_of(task, [0, 1, 2]))
    assert_runs_as_eager(stages, task, "train", batch, 0)
