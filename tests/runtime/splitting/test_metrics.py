"""A metric never keeps a model whole."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch

from hetpipe.splitting import check_split
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.run import joint_metrics
from tests.models import classifier, huggingface, opaque, plain, points, sentences
from tests.runtime.splitting.pipelines import DIVISIONS, assert_runs_as_eager, batch_of, open_stages, spec_of, task_from


def through_numpy(model, batch):
    scores = model(batch[0].to(next(model.parameters()).device))
    return {"accuracy": np.mean(scores.cpu().numpy().argmax(1) == batch[1].cpu().numpy()), "top": float(scores.max())}


METRICS = {
    "numpy": through_numpy,
    "two passes": lambda model, batch: {"sum": sum(float(model(x).sum()) for x in (batch[0], -batch[0]))},
    "a weight": lambda model, batch: {"norm": float(model(batch[0]).sum()) + float(model.first.weight.norm())},
    "a part": lambda model, batch: {"part": float(model.twice(batch[0]).sum())},
}


def measured(name):
    return classifier(plain.Sharing(), eval_data=points(), metrics=METRICS[name])


@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize("name", METRICS)
def test_any_metric_is_computed_by_cut_stages(name, division):
    task, stages = task_from(measured, name=name), open_stages(measured, [2, 5], division, args={"name": name})
    for purpose in ("metrics", "train", "metrics"):
        assert_runs_as_eager(stages, task, purpose, batch_of(task, [0, 1, 2]))
    is_joint = stages[0].is_joint("metrics", stages[0].admit("metrics", batch_of(task, [0]))[0])
    assert is_joint == (division == "operators" or name in ("two passes", "a weight"))


def test_a_metric_that_cannot_be_repeated_gets_a_notice():
    clock = itertools.count()

    def metrics(model, batch):
        return {"noise": model(batch[0]).sum().long().item() + next(clock)}

    splitter = Splitter(classifier(plain.Sharing(), eval_data=points(), metrics=metrics), 0, "blocks")
    check_split(splitter, spec_of(measured))
    assert splitter.notices == ["the metric 'noise' had another value when the model was cut than when it was whole"]


def continuation(model, batch):
    tokens = model.generate(input_ids=batch["input_ids"][:, :3], max_new_tokens=3, min_new_tokens=3, do_sample=False)
    return {"tokens": (tokens * torch.arange(6)).double().mean()}


def generating(base="gpt2"):
    if base == "qlora":
        return opaque.qlora(eval_data=sentences(8), metrics=continuation)
    task = getattr(huggingface, base)()
    return dataclasses.replace(task, eval_data=sentences(8), metrics=continuation)


@pytest.mark.parametrize("base", ["gpt2", "qlora"])
def test_generating_borrows_weights_and_keeps_none(base, monkeypatch):
    monkeypatch.setattr(joint_metrics, "KEPT_BYTES", 0)
    task, stages = task_from(generating, base=base), open_stages(generating, [2, 3], args={"base": base})
    splitter = Splitter(task, 0, "blocks")
    check_split(splitter, spec_of(generating))
    assert "the last stage runs it" in splitter.notices[0]
    assert_runs_as_eager(stages, task, "metrics", batch_of(task, [0, 1, 2]))
    tensors = stages[-1].tensors
    assert all("without its values" in repr(tensors.current(name)) for name in stages[-1].foreign)


def twice_on_int8():
    return opaque.int8_base(metrics=METRICS["two passes"])


def test_a_tensor_subclass_is_lent_as_it_is_stored():
    task, stages = task_from(twice_on_int8), open_stages(twice_on_int8, [2, 4])
    assert_runs_as_eager(stages, task, "metrics", batch_of(task, [0, 1, 2]), 0)
