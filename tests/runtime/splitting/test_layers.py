import torch
from torch import nn
from torch.utils.data import TensorDataset

from hetpipe.examples import byte_gpt, fashion_mnist
from hetpipe.splitting.cut.splitter import Splitter
from tests.models import WIDTH, classifier, classify, opaque, task_of
from tests.runtime.splitting.pipelines import CPU, batch_of, task_from


def names(task):
    return Splitter(task, 0).layers.names


def test_a_transformer_is_cut_only_where_one_activation_crosses():
    blocks = [f"blocks.{index}.{part}" for index in range(4) for part in ("attention_norm..mix", "mlp")]
    assert names(task_from(byte_gpt.task, width=8)) == [
        "tokens",
        "positions",
        *blocks[:-1],
        "blocks.3.mlp.0..norm",
        "head",
    ]


def test_a_convolution_keeps_its_norm_and_its_pooling():
    images = TensorDataset(torch.randn(4, 1, 28, 28, dtype=torch.float64), torch.arange(4))
    task = task_of(fashion_mnist.cnn(2), images, classify)
    splitter = Splitter(task, 0)
    assert splitter.layers.names == ["0", "1", "2", "4", "6"]
    graph = splitter.graph("train", batch_of(task, [0, 1]), "fp32", CPU)
    assert [int(size) for size in graph.entering(1)[-1].meta["val"].shape] == [2, 2, 14, 14]


class Looped(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        for _ in range(3):
            x = self.block(x).tanh()
        return x


def test_a_frozen_norm_in_eval_mode_leaves_stored_layer_numbers_as_they_were():
    def residual_net(mode):
        model = opaque.Stack()
        for block in model.blocks:
            block.inside = nn.BatchNorm1d(4 * WIDTH).requires_grad_(False).train(mode)
        return classifier(model)

    assert Splitter(residual_net(False), 0).layers == Splitter(residual_net(True), 0).layers


def test_each_call_of_a_shared_module_is_a_layer():
    assert names(classifier(Looped())) == ["block", "block#2", "block#3"]
