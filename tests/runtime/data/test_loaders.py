import os
import select
import signal
import threading
import time
import traceback
from collections import namedtuple

import pytest
import torch

from hetpipe.data.feed import evaluation_feed
from hetpipe.data.loaders import loader_stacks
from tests.runtime.data.jobs import Job, ids_of, plan_of, spec_of, task_of
from tests.runtime.data.test_feed import Rows


def feed_of(row, size=40, on_card=False, collate=None, **fields):
    spec = spec_of(**fields)
    return evaluation_feed(
        task_of([], eval_data=Rows(size, row), collate=collate), spec, plan_of(spec, [4]), 0, on_card
    )


def test_a_stage_on_a_card_prefetches_without_touching_its_own_generators():
    before = torch.get_rng_state()
    feed = feed_of(lambda _: os.getpid(), on_card=True)
    (loader,) = set(ids_of(next(feed)))
    assert loader != os.getpid()
    assert torch.equal(torch.get_rng_state(), before)
    feed.close()
    with pytest.raises(ProcessLookupError):
        os.kill(loader, 0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_prefetched_batches_are_pinned():
    assert all(one.parts[0].batch.is_pinned() for one in feed_of(float, on_card=True))


def test_data_that_cannot_be_loaded_in_a_fork_is_loaded_by_the_stage():
    stage = os.getpid()
    feed = feed_of(lambda index: {stage: index}[os.getpid()], on_card=True)
    assert [value for one in feed for value in ids_of(one)] == list(range(40))


def test_loaders_change_no_sample_and_no_noise():
    def ids(loaders):
        spec = spec_of(loaderProcesses=loaders)
        return Job(lambda: task_of(Rows(50, lambda i: i + torch.rand(()))), spec).attempt(plan_of(spec, [4, 3])).ids

    assert ids(3) == ids(0)


def test_a_batch_keeps_its_local_class_layouts_and_shared_tensors():
    Batch = namedtuple("Batch", "image same strided empty flag text")
    image = torch.randn(4, 3, 200, 200).to(torch.bfloat16, memory_format=torch.channels_last)
    sent = Batch(image, image, torch.arange(12).view(3, 4)[1:, ::2], torch.zeros(0, 2), torch.tensor(True), ["a"])
    batch = next(feed_of(int, collate=lambda _: sent, loaderProcesses=1)).parts[0].batch
    assert type(batch) is Batch
    assert batch.image is batch.same
    assert (batch.image.stride(), batch.text) == (image.stride(), ["a"])
    torch.testing.assert_close(batch[:-1], sent[:-1], rtol=0, atol=0)


def test_loaders_do_not_share_the_offset_of_an_open_file(tmp_path):
    (tmp_path / "rows").write_bytes(bytes(range(40)))
    with (tmp_path / "rows").open("rb", buffering=0) as file:

        def row(index):
            file.seek(index)
            time.sleep(0.002)
            return file.read(1)[0]

        assert [value for one in feed_of(row, loaderProcesses=3) for value in ids_of(one)] == list(range(40))


def test_an_error_keeps_its_traceback_even_if_it_cannot_be_pickled():
    class Odd(Exception):
        pass

    def row(_):
        raise Odd("no luck")

    text = "".join(traceback.format_exception(next(feed_of(row, loaderProcesses=1)).error))
    assert 'raise Odd("no luck")' in text


def test_a_killed_loader_is_reported_with_its_sample():
    feed = feed_of(lambda index: os.kill(os.getpid(), signal.SIGKILL) if index == 9 else index, loaderProcesses=1)
    with pytest.raises(RuntimeError, match=r"died while loading index 9 of Task\.eval_data"):
        list(feed)


def test_a_hanging_sample_is_named_with_its_line():
    def hanging_row(index):
        time.sleep(1000 * (index == 6))
        return index

    feed = feed_of(hanging_row, loaderProcesses=1)
    next(feed)
    while "in hanging_row" not in (report := loader_stacks()) or "index 6" not in report:
        time.sleep(0.01)
    assert f'"{__file__}", line {hanging_row.__code__.co_firstlineno + 1}' in report.splitlines()[-1]
    assert "pytest" not in report
    feed.close()
    assert loader_stacks() == ""


def test_a_hanging_loader_dies_with_its_stage():
    alive, held = os.pipe()
    if not (stage := os.fork()):
        try:
            feed = feed_of(lambda index: time.sleep(1000) if index > 3 else index, loaderProcesses=2)
            next(feed)
            os.write(held, b"!")
            threading.Event().wait()
        finally:
            os._exit(1)
    os.close(held)
    assert os.read(alive, 1) == b"!"
    os.kill(stage, signal.SIGKILL)
    os.waitpid(stage, 0)
    assert select.select([alive], [], [], 30)[0]
    assert os.read(alive, 1) == b""
    os.close(alive)
