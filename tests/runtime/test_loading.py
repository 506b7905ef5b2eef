import dataclasses

import pytest
import torch
from torch.utils.data import ChainDataset

from hetpipe.loading import load_task
from hetpipe_core.errors import HetPipeError
from tests.runtime import tasks
from tests.runtime.harness import spec_of


def echo(annotated: float, optional: float | None = None, defaulted=0.5, count: int = 1, flag=0.0):
    return dataclasses.replace(tasks.mlp(), data=[annotated, optional, defaulted, count, flag])


def test_a_whole_number_reaches_a_float_parameter_as_a_float():
    args = {"annotated": 1, "optional": 2, "defaulted": 3, "count": 4, "flag": True}
    assert repr(load_task(spec_of(echo, args=args)).data) == "[1.0, 2.0, 3.0, 4, True]"


WRONG = {
    "Task.model must be a torch.nn.Module": {"model": print},
    "Task.model has no trainable parameters": {"model": torch.nn.ReLU()},
    "Task.loss must be a function": {"loss": None},
    "Task.data must be a map-style data set": {"data": iter([])},
    "Task.eval_data is empty": {"eval_data": []},
    "Task.weights must be the path": {"weights": {}},
    "Task.initialize must be a function": {"initialize": "xavier"},
    "Task.sampler must be a function": {"sampler": [0, 1]},
    "Task.log must be a function": {"log": "log.txt"},
    "Task.sampler gives indices": {"sampler": print, "data": ChainDataset([])},
}


def wrong(words):
    return dataclasses.replace(tasks.mlp(), **WRONG[words])


@pytest.mark.parametrize("words", WRONG)
def test_a_wrong_field_is_named(words):
    with pytest.raises(HetPipeError, match=words):
        load_task(spec_of(wrong, args={"words": words}))


def streaming():
    return dataclasses.replace(tasks.mlp(), data=ChainDataset([]), eval_data=ChainDataset([]))


def test_a_stream_needs_no_length():
    assert isinstance(load_task(spec_of(streaming)).data, ChainDataset)
