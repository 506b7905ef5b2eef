"""Models whose blocks cannot be exported, or cannot even run without their weights."""

import tempfile

import torch
import transformers
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence
from torch.utils.checkpoint import checkpoint, checkpoint_sequential

import hetpipe
from tests.models import WIDTH, adamw, classifier, classify, huggingface, points, sentences, task_of


class Residual(nn.Module):
    def __init__(self, inside):
        super().__init__()
        self.up, self.down, self.inside = nn.Linear(WIDTH, 4 * WIDTH), nn.Linear(4 * WIDTH, WIDTH), inside

    def forward(self, x):
        return x + self.down(self.inside(self.up(x)))


class Stack(nn.Module):
    """`through(blocks, x)` is the code around the blocks."""

    def __init__(self, inside=torch.tanh, through=lambda blocks, x: blocks(x)):
        super().__init__()
        self.embed = nn.Linear(WIDTH, WIDTH)
        self.blocks = nn.Sequential(*(Residual(inside) for _ in range(4)))
        self.head, self.through = nn.Linear(WIDTH, 3), through

    def forward(self, x):
        return self.head(self.through(self.blocks, self.embed(x)))


def stack():
    return classifier(Stack())


def branching():
    return classifier(Stack(lambda x: x.tanh() if x.sum() > 0 else x.sin() / float(x.detach().numpy().max())))


def foreign_kernel():
    """Like a CUDA-only kernel on a CPU, it fails in a dry run."""

    def inside(x):
        assert not torch._C._len_torch_dispatch_stack(), "no such kernel"
        return x.tanh()

    return classifier(Stack(inside))


def rare_skip():
    """Only a batch of one reads the embedding again."""

    def through(blocks, x):
        y = blocks(x)
        return y + x if len(y) == 1 else y

    return classifier(Stack(through=through))


def complex_positions():
    def through(blocks, x):
        turn = torch.polar(x.detach().abs(), x).conj()
        order = x.sort(1).indices.numpy()
        for block in blocks:
            x = block((x * turn).real)
        return x * torch.vmap(torch.softmax, (0, None))(x, 0) + float(order[0, 0])

    return classifier(Stack(through=through))


def checkpointed(reentrant=False):
    def through(blocks, x):
        for block in blocks:
            x = checkpoint(block, x, use_reentrant=reentrant)
        return x

    return classifier(Stack(nn.Dropout(0.3), through))


def checkpointed_in_pairs():
    return classifier(Stack(through=lambda blocks, x: checkpoint_sequential(blocks, 2, x, use_reentrant=False)))


class Penalised(Residual):
    def forward(self, x):
        x = super().forward(x)
        self.penalty = x.square().mean()
        return x


def penalties_on_attributes():
    model = Stack()
    model.blocks = nn.Sequential(*(Penalised(torch.tanh) for _ in range(4)))
    return classifier(model, loss=lambda model, batch: classify(model, batch) + sum(b.penalty for b in model.blocks))


class Skipping(Residual):
    def forward(self, x, skips):
        skips.append(x := super().forward(x + skips[len(skips) // 2]))
        return x


def skips_in_a_list():
    def through(blocks, x):
        skips = [x]
        for block in blocks:
            x = block(x, skips) * all(weight.requires_grad for weight in blocks.parameters())
        return x

    model = Stack(through=through)
    model.blocks = nn.Sequential(*(Skipping(torch.tanh) for _ in range(4)))
    return classifier(model)


class Packed(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(32, WIDTH), nn.Linear(WIDTH, 32)
        self.layers = nn.ModuleList(nn.LSTM(WIDTH, WIDTH, batch_first=True) for _ in range(2))

    def forward(self, tokens):
        x = pack_padded_sequence(self.embed(tokens), (tokens != 0).sum(1).cpu(), batch_first=True, enforce_sorted=False)
        for layer in self.layers:
            x, _ = layer(x)
        return self.head(pad_packed_sequence(x, batch_first=True)[0])


def packed_lstm():
    def loss(model, tokens):
        return nn.functional.cross_entropy(model(tokens).transpose(1, 2), tokens, ignore_index=0)

    return task_of(Packed(), sentences(), loss, collate=lambda lines: pad_sequence(lines, batch_first=True))


def qlora(**fields):
    import peft

    sizes = huggingface.SMALL | {"hidden_size": 64, "intermediate_size": 64}
    with tempfile.TemporaryDirectory() as folder:
        transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, **huggingface.TOKENS)).save_pretrained(folder)
        nf4 = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
        base = transformers.AutoModelForCausalLM.from_pretrained(folder, quantization_config=nf4, device_map="cpu")
    model = peft.get_peft_model(
        base, peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"], init_lora_weights=False)
    )

    def loss(model, batch):
        return model(**batch).loss

    return hetpipe.Task(model=model, data=sentences(24), loss=loss, optimizer=adamw, collate=huggingface.pad, **fields)


def int8_base(**fields):
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    model = Stack()
    quantize_(model.blocks[:3].requires_grad_(False), Int8WeightOnlyConfig())
    data = [(x.float(), label) for x, label in points()]
    return hetpipe.Task(model=model, data=data, loss=classify, optimizer=adamw, **fields)
