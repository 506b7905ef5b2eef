"""Ordinary PyTorch that export alone gets wrong or rejects, and that must be cut all the same."""

import math

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from hetpipe.splitting import Unsplittable, check_split
from hetpipe.splitting.cut.splitter import Splitter
from tests.models import WIDTH, classifier, plain
from tests.models.unsplittable import Around
from tests.runtime.splitting.pipelines import DIVISIONS, spec_of


@torch.library.custom_op("hetpipe_tests::sign", mutates_args=())
def sign(x: torch.Tensor) -> torch.Tensor:
    return x.sign()


sign.register_fake(torch.empty_like)
sign.register_autograd(lambda ctx, gradient: gradient / 2)


def gradients_turned_on_again(model, x):
    with torch.no_grad():
        constant = 3 * x
        with torch.enable_grad():
            return model.extra(x) + constant


def running_sum(model, x):
    total = torch.tensor(0.0, dtype=x.dtype)
    total += x.sum()
    return x * total


def kept_for_this_call(model, x):
    model.attention = x.softmax(1)
    return x * model.attention


def table_made_once(model, x):
    if model.extra.table is None:
        model.extra.table = torch.arange(WIDTH).cos()
    return x + model.extra.table


def changed_behind_autograd(model, x):
    result = x * model.extra.scale
    model.extra.scale.data.mul_(0.5)
    return result


def teacher_outside_the_model():
    teacher = nn.Linear(WIDTH, WIDTH).double()
    return lambda model, x: x + teacher(x)


IDIOMS = {
    "an operator with its own backward": lambda model, x: sign(x),
    "reentrant checkpoint": lambda model, x: checkpoint(model.extra, x, use_reentrant=True),
    "torch.cond": lambda model, x: torch.cond(x.sum() > 0, torch.sin, torch.cos, (x,)),
    "a number taken from a tensor": lambda model, x: x * x.max().item(),
    "arithmetic on sizes": lambda model, x: x / math.sqrt(x.shape[0]) * x.shape[0] ** 0.3,
    "a boolean mask": lambda model, x: x + x[x > x.min()].mean(),
    "complex values": lambda model, x: torch.fft.irfft(torch.fft.rfft(x) * model.extra(x)[:, :4]),
    "a distribution": lambda model, x: torch.distributions.Normal(x, x.exp()).rsample(),
    "a teacher outside the model": teacher_outside_the_model(),
    **{
        middle.__name__: middle
        for middle in (
            gradients_turned_on_again,
            running_sum,
            kept_for_this_call,
            table_made_once,
            changed_behind_autograd,
        )
    },
}


@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize("name", IDIOMS)
def test_idiom(name, division):
    extra = nn.Linear(WIDTH, WIDTH)
    extra.register_buffer("table", None, persistent=False)
    extra.register_buffer("scale", torch.ones(WIDTH))
    task = classifier(Around(IDIOMS[name], extra=extra))
    if (name, division) == ("table_made_once", "blocks"):
        with pytest.raises(Unsplittable, match="more in its first call"):
            Splitter(task, 0, division)
        return
    splitter = Splitter(task, 0, division)
    assert len(splitter.layers.names) >= 2
    check_split(splitter, spec_of(plain.sharing))
    assert extra.table is None
    assert extra.scale.eq(1).all()
