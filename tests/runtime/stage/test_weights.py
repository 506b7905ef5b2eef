from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from hetpipe.stage.flat import FlatIndex, shaped_views
from hetpipe.stage.gradients import GradientSum
from hetpipe.stage.weights import Weights, refusing_writes
from hetpipe_core.errors import HetPipeError


def convolution():
    torch.manual_seed(0)
    return dict(nn.Conv2d(3, 5, 2).to(memory_format=torch.channels_last).named_parameters())


def test_every_version_keeps_channels_last_and_is_aligned():
    parameters = {"odd": nn.Parameter(torch.ones(4)[1:]), **convolution()}
    weights = Weights(parameters, torch.float32, "predicted", stash=True)
    for version in (weights.masters, weights.checkout(), weights.checkout(ahead=2)):
        assert version["weight"].is_contiguous(memory_format=torch.channels_last)
        assert [tensor.data_ptr() % 16 for tensor in version.values()] == [0] * 3


@given(edges=st.lists(st.integers(0, 65), min_size=4, max_size=4, unique=True).map(sorted))
@pytest.mark.parametrize("at_once", [3, 1000])
def test_a_rebase_replaces_the_base_of_its_spans_alone(at_once, edges):
    weights = Weights(convolution(), torch.float64)
    whole, index = FlatIndex(weights.masters, [(0, 65)]), FlatIndex(weights.masters, [edges[:2], edges[2:]])
    expected, base = whole.pack(weights.masters) + 1, index.pack(weights.masters)
    torch._foreach_add_(list(weights.masters.values()), 1)
    with patch("hetpipe.stage.flat.BATCH_VALUES", at_once):
        weights.rebase(index, base, base + 10)
    expected[edges[0] : edges[1]] += 10
    expected[edges[2] : edges[3]] += 10
    torch.testing.assert_close(weights.masters, shaped_views(expected, weights.masters))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_backward_pass_recomputes_with_its_own_version_after_later_steps(dtype):
    weight = nn.Parameter(torch.tensor([3.0], dtype=dtype))
    weights, gradients = Weights({"w": weight}, torch.float32, stash=True), GradientSum({"w": weight}, torch.float32)
    weights.use(version := weights.checkout())
    loss = weight * weight + checkpoint(lambda x: x * weight * weight, torch.ones(1), use_reentrant=False)
    with weights.updating(), torch.no_grad():
        weight += 100
    weights.use(version)
    loss.backward()
    assert gradients.take()["w"].tolist() == [12] and weights.masters["w"].tolist() == [103]


def test_a_write_to_a_stashed_copy_is_refused_by_name():
    parameters = convolution()
    with pytest.raises(HetPipeError, match="changes the parameter bias"), refusing_writes(parameters):
        parameters["bias"].data.clamp_(min=0)
