import enum
import threading
from collections import OrderedDict, defaultdict, deque, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import PackedSequence, pack_sequence

from hetpipe.data.batches import leaves
from hetpipe.data.wire import decode_batch, encode_batch
from hetpipe_core.errors import HetPipeError
from tests.runtime.data.jobs import through_json


def sent(batch):
    encoded, tensors = encode_batch(batch)
    return decode_batch(through_json(encoded), [tensor.clone() for tensor in tensors])


class Kind(enum.Enum):
    TEXT = 1


@dataclass(frozen=True, slots=True)
class Slotted:
    x: object


@pytest.mark.parametrize(
    "batch",
    [
        (1, [2.5, float("nan"), None, True], {"a": "text", 3: b"\xff", (1, 2): {4}}, ["tensor", 0]),
        OrderedDict(b=torch.arange(3), a=SimpleNamespace(x=torch.Size([2]), y=torch.int8, z=slice(1, None))),
        [np.arange(6, dtype=np.uint16).reshape(2, 3).T, np.float32(2), np.array(["a", "bc"]), np.zeros((0, 2))],
        [np.array([[1], None], dtype=object), np.array(3), range(4), torch.device("cpu"), defaultdict(None, a=1)],
        Slotted([Kind.TEXT, torch.eye(2).to_sparse()]),
        pack_sequence([torch.ones(2), torch.ones(1)]),
    ],
)
def test_a_batch_keeps_its_build(batch):
    assert repr(sent(batch)) == repr(batch)
    assert isinstance(sent(batch), PackedSequence) == isinstance(batch, PackedSequence)


def test_local_classes_keep_their_methods_and_none_of_their_code_runs():
    calls = []

    class Own:
        def __init__(self):
            calls.append("init")
            self.x = self.same = torch.ones(2)

        def __setstate__(self, state):
            calls.append("setstate")

        def total(self):
            return self.x.sum()

    pair = sent(namedtuple("LocalPair", "own other")(Own(), 1))
    assert (type(pair.own), pair.own.total(), pair.other, calls) == (Own, 2, 1, ["init"])
    assert pair.own.x is pair.own.same


def test_a_class_that_the_receiver_lacks_keeps_its_data():
    encoded, tensors = encode_batch(namedtuple("Unheard", "x")(Slotted(torch.ones(1))))
    encoded[2][1], encoded[3][0][2][1] = "Unknown", "Unknown"
    assert decode_batch(encoded, tensors).x.x.tolist() == [1]


def test_a_batch_encoding_stays_one():
    transformers = pytest.importorskip("transformers")
    batch = sent(transformers.BatchEncoding({"input_ids": torch.ones(2, 3)}))
    assert isinstance(batch, transformers.BatchEncoding)
    assert batch.to("cpu").input_ids.shape == (2, 3)


@pytest.mark.parametrize("exotic", [threading.Lock(), print, lambda: 0, deque([1]), torch.nn.ReLU(), 1j])
def test_an_exotic_leaf_raises_by_name_only_when_it_is_used(exotic):
    batch = sent({"x": torch.ones(1), "odd": [exotic]})
    assert list(leaves(batch)) == ["batch['x']", "batch['odd'][0]"]
    for use in (len, bool, str, lambda leaf: leaf.size, lambda leaf: leaf == 1):
        with pytest.raises(HetPipeError, match=r"batch\['odd'\]\[0\] is a "):
            use(batch["odd"][0])


def test_a_cycle_is_cut():
    batch = {"x": 1}
    batch["self"] = batch
    assert "stayed on the first stage" in repr(sent(batch)["self"])
