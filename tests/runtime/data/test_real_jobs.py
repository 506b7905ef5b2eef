"""Streams and samplers in real processes. The model's weights count how often each sample was trained."""

import dataclasses
import random

import pytest
import torch
from torch import nn

import hetpipe
from tests.runtime import tasks
from tests.runtime.data.test_streams import Both, Plain, files_of
from tests.runtime.harness import assert_same_weights, plain_loop, plan_for, spec_of, train

SIZES = [9, 70, 25, 16]
SUMMED = {"sync": {"merge": "sum", "weightVersion": "newest"}, "clipNorm": 0}


class Counts(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Embedding(sum(SIZES), 1), nn.Embedding(sum(SIZES), 1)
        for table in self.children():
            nn.init.zeros_(table.weight)

    def forward(self, ids):
        return self.first(ids).sum() + self.second(ids).sum()


def counting(kind, folder=None):
    fields = {}
    if kind == "parquet":
        import datasets

        data = datasets.load_dataset("parquet", data_files=f"{folder}/*.parquet", split="train", streaming=True)
        fields["collate"] = lambda rows: torch.tensor([row["id"] for row in rows])
    elif kind == "sampler":
        data = range(sum(SIZES))
        fields["sampler"] = lambda epoch: random.Random(epoch).sample(data, len(data))
    else:
        data = Both(files_of(SIZES))
    return hetpipe.Task(
        model=Counts(),
        data=data,
        loss=lambda model, ids: -model(ids),
        optimizer=lambda named: torch.optim.SGD([parameter for _, parameter in named], 1.0),
        **fields,
    )


@pytest.mark.parametrize("kind", ["own", pytest.param("sampler", marks=pytest.mark.slow), "parquet"])
def test_each_sample_is_trained_once_across_workers_a_resume_and_another_plan(tmp_path, kind):
    if kind == "parquet":
        arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
        pytest.importorskip("datasets")
        for number, rows in enumerate(files_of(SIZES)):
            parquet.write_table(arrow.table({"id": list(rows)}), tmp_path / f"{number}.parquet", row_group_size=7)
    fields = {"args": {"kind": kind, "folder": str(tmp_path)}, "loaderProcesses": int(kind == "parquet"), **SUMMED}
    spec = spec_of(counting, minibatches=10, **fields)
    counts = train(spec, plan_for(spec, [1, 1], wave_length=2, servers=1), tmp_path / "out").weights["first.weight"]
    assert counts.flatten().long().bincount().tolist() == [80, 40]

    spec = spec_of(counting, epochs=2, **fields)
    workers = [1, 1] if kind == "parquet" else [2, 1]
    result = train(spec, plan_for(spec, workers, in_flight=2, batch_sizes=[5, 3], servers=1), tmp_path / "out")
    assert [table.unique().tolist() for table in result.weights.values()] == [[2], [2]]
    assert result.summary["samples"] == 240


def streamed_mlp():
    task = tasks.mlp()
    data, eval_data = (Plain(lambda rows=rows: zip(*rows.tensors, strict=True)) for rows in (task.data, task.eval_data))
    return dataclasses.replace(task, data=data, eval_data=eval_data, scheduler=None)


def unscheduled_mlp():
    return dataclasses.replace(tasks.mlp(), scheduler=None)


def test_a_stream_of_unknown_length_gives_a_plain_loops_weights_in_synchronous_mode(tmp_path):
    fields = {"epochs": 2, "shuffle": False, "sync": {"mode": "synchronous"}}
    spec = spec_of(streamed_mlp, **fields)
    result = train(spec, plan_for(spec, [2, 1], wave_length=2, batch_sizes=[5, 3], servers=1), tmp_path)
    expected = plain_loop(spec_of(unscheduled_mlp, **fields), 16)
    assert_same_weights(result.weights, expected)
    assert result.summary["evalLoss"] == pytest.approx(expected.loss(expected.model, expected.eval_data.tensors).item())
