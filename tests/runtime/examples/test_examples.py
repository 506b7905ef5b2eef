import gzip
import hashlib
import math
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from hetpipe.data.batches import load_batch
from hetpipe.examples import byte_gpt, fashion_mnist, finetune_gpt2
from hetpipe.loading import load_task
from hetpipe_core.api.manifest import load_job
from hetpipe_core.errors import HetPipeError
from tests.runtime.harness import plan_for, spec_of, train

EXAMPLES = Path(__file__).parents[3] / "examples"


def test_the_quick_start_holds_out_whole_files_and_starts_from_chance():
    training, held_out = byte_gpt.source_files()
    assert held_out and set(training).isdisjoint(held_out)
    task = load_task(load_job(EXAMPLES / "quickstart.yaml").spec)
    assert task.model.head.weight is task.model.tokens.weight
    batch = load_batch(task, task.eval_data, range(8), 0)
    assert task.loss(task.model, batch).item() == pytest.approx(math.log(256), abs=0.1)


def test_the_byte_gpt_cannot_see_ahead():
    model, text = byte_gpt.ByteGPT(), torch.randint(255, (1, 20))
    changed = torch.cat([text[:, :10], text[:, 10:] + 1], 1)
    torch.testing.assert_close(model(changed)[:, :10], model(text)[:, :10])


def idx_files(folder):
    folder.mkdir()
    for name in fashion_mnist.PUBLISHED_MD5:
        shape = (3, 28, 28) if "images" in name else (3,)
        header = bytes([0, 0, 8, len(shape)]) + b"".join(size.to_bytes(4, "big") for size in shape)
        (folder / name).write_bytes(gzip.compress(header + bytes([7]) * math.prod(shape)))
    return folder


def test_fashion_mnist_is_downloaded_once_and_only_with_the_right_checksums(tmp_path, monkeypatch):
    source = idx_files(tmp_path / "source")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(fashion_mnist, "DEBIAN_FOLDER", tmp_path / "absent")
    monkeypatch.setattr(fashion_mnist, "SOURCE", source.as_uri())
    with pytest.raises(HetPipeError, match=r"checksum is not the published one; set spec\.args\.folder"):
        fashion_mnist.task()
    assert not list(tmp_path.glob("cache/**/*.gz"))

    checksums = {path.name: hashlib.md5(path.read_bytes()).hexdigest() for path in source.iterdir()}
    monkeypatch.setattr(fashion_mnist, "PUBLISHED_MD5", checksums)
    fashion_mnist.task()
    source.rename(tmp_path / "gone")
    image, label = fashion_mnist.task().data[2]
    assert (image.shape, int(image.max()), int(label)) == ((28, 28), 7, 7)


@pytest.mark.parametrize(
    "content", [None, b"", b"not gzip", gzip.compress(bytes([0, 0, 8, 1, 0, 0, 0, 9, 1]), mtime=0)]
)
def test_a_bad_fashion_mnist_folder_is_named(content, tmp_path):
    if content is not None:
        (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(content)
    with pytest.raises(HetPipeError, match=r"train-images-idx3-ubyte\.gz: .*spec\.args\.folder"):
        fashion_mnist.task(str(tmp_path))


@pytest.mark.skipif(not fashion_mnist.DEBIAN_FOLDER.is_dir(), reason="needs Debian's dataset-fashion-mnist")
def test_the_real_fashion_mnist():
    task = load_task(load_job(EXAMPLES / "fashion-mnist.yaml").spec)
    assert task.data.tensors[1].bincount().tolist() == [6000] * 10
    assert len(task.eval_data) == 10_000
    assert 0 <= task.metrics(task.model, load_batch(task, task.eval_data, range(16), 0))["accuracy"] <= 1


def test_from_pretrained_opens_a_fine_tuned_model(tmp_path):
    import transformers

    base, out = tmp_path / "base", tmp_path / "out"
    words = {word: number for number, word in enumerate(["<|endoftext|>", *"abc"])}
    transformers.GPT2Tokenizer(vocab=words, merges=[]).save_pretrained(base)
    config = transformers.GPT2Config(n_embd=8, n_layer=1, n_head=2, vocab_size=4, bos_token_id=0, eos_token_id=0)
    transformers.GPT2LMHeadModel(config).save_pretrained(base)
    (text := tmp_path / "text").write_text("abc" * 200)
    with pytest.raises(HetPipeError, match="600 tokens"):
        finetune_gpt2.task(str(base), str(text))

    spec = spec_of(finetune_gpt2.task, args={"model": str(base), "text": str(text), "context": 6, "lr": 0.02}, epochs=2)
    summary = train(spec, plan_for(spec, [1]), out).summary
    model = transformers.AutoModelForCausalLM.from_pretrained(out)
    tokens = transformers.AutoTokenizer.from_pretrained(out)("abcabc", return_tensors="pt")["input_ids"]
    assert summary["evalLoss"] < 0.5
    assert finetune_gpt2.loss(model, tokens).item() == pytest.approx(summary["evalLoss"], rel=1e-4)
    assert model.state_dict().keys() == load_file(out / "model.safetensors").keys()
