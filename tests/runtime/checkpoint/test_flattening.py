"""Optimizer state through JSON and a safetensors file, and back."""

import enum
import json
from collections import deque, namedtuple

import numpy as np
import pytest
import safetensors.torch
import torch

from hetpipe.checkpoint.flattening import flatten, unflatten
from hetpipe.checkpoint.tensor_files import TensorFile
from hetpipe_core.errors import HetPipeError

Pair = namedtuple("Pair", "first second")
Mode = enum.IntEnum("Mode", "FAST SLOW")


def stored_and_read(value):
    tensors = {}
    text = json.dumps(flatten(value, "key", tensors), allow_nan=False)
    return unflatten(json.loads(text), safetensors.torch.load(b"".join(TensorFile.of(tensors).blocks())))


@pytest.mark.parametrize(
    "value",
    [
        {"a": [torch.ones(2), (1, float("inf"), None)], "tensor": "text", "b": {"c": torch.zeros(())}},
        {1: torch.ones(1), "1": torch.zeros(1), (2, None): True, 0.5: {}},
        {"a/b": torch.ones(1), "a": {"b": torch.zeros(1)}},
        [np.arange(3), np.float32(0.5), np.float64(2), np.int64(3), np.bool_(True)],
        [deque([torch.ones(1)], 3), {1}, frozenset([2]), torch.Size([2, 3]), Pair(1, [2]), Mode.SLOW],
        [torch.bfloat16, torch.device("cpu"), b"\x00\xff", 1 + 2j, 2**80],
    ],
)
def test_values_keep_their_types(value):
    assert repr(stored_and_read(value)) == repr(value)


def test_a_generator_goes_on_where_it_was():
    generator = torch.Generator().manual_seed(3)
    assert torch.equal(torch.rand(2, generator=stored_and_read(generator)), torch.rand(2, generator=generator))


def test_a_quantized_optimizers_state_is_stored_as_it_is():
    state = pytest.importorskip("torchao.optim.subclass_8bit").OptimState8bit.zeros((2, 256))
    state.copy_(torch.randn(2, 256))
    restored = stored_and_read({"exp_avg": state})["exp_avg"]
    assert type(restored) is type(state) and torch.equal(restored.dequantize(), state.dequantize())


def test_what_could_not_be_read_back_is_refused_by_name():
    with pytest.raises(HetPipeError, match="key/a is a builtin_function"):
        flatten({"a": print}, "key", {})
    with pytest.raises(HetPipeError, match="Local, which cannot be found"):
        flatten(namedtuple("Local", "a")(1), "key", {})


def test_a_checkpoint_can_name_no_function_to_call():
    with pytest.raises(HetPipeError, match="cannot be found"):
        unflatten({"enum": ["builtins:print", "text"]}, {})
