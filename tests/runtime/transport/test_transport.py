"""Messages over real Gloo groups."""

import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

import pytest
import torch
import torch.distributed as dist

from hetpipe.failures import Failure
from hetpipe.protocol import Activations, Batch, Carried, Stop
from hetpipe.transport.buffers import MOST_SPARES, SMALLEST_BYTES, Buffers
from hetpipe.transport.link import Lane, Link, LinkClosed
from hetpipe.transport.mesh import gloo_device
from hetpipe.transport.wire import FRAME_BYTES, TensorSpec
from hetpipe_core.wsp.samples import SampleRange


def linked():
    store = dist.HashStore()

    def connect(me):
        options = dist.ProcessGroupGloo._Options()
        options._devices = [gloo_device("127.0.0.1")]
        lanes = [Lane(dist.ProcessGroupGloo(dist.PrefixStore(str(s), store), int(s != me), 2, options)) for s in (0, 1)]
        return Link(str(1 - me), lanes[me], lanes[1 - me], torch.device("cpu"), lambda *_: None)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(connect, (0, 1)))


@pytest.fixture(scope="module")
def ends():
    """The sending end of a link, and the queue in which its messages arrive at the other."""
    near, far = linked()
    arrived = SimpleQueue()

    def deliver(message):
        if isinstance(message, Stop):
            raise StopIteration
        arrived.put(message)

    threading.Thread(target=near.send_forever, daemon=True).start()
    with ThreadPoolExecutor(1) as pool:
        receiving = pool.submit(far.receive_forever, deliver, None, True)
        yield near, arrived
        near.send(Stop())
        near.flush()
        assert isinstance(receiving.exception(), StopIteration)


TENSORS = {
    "scalars": [torch.tensor(2.5), torch.tensor(True), torch.tensor(3)],
    "empty": [torch.empty(0, 3), torch.ones(1), torch.empty(0, dtype=torch.bool)],
    "odd sizes of each type": [
        torch.arange(7).to(t) for t in (torch.int8, torch.bfloat16, torch.float64, torch.cfloat)
    ],
    "not contiguous": [
        torch.rand(300, 400).T,
        torch.rand(5).expand(3, 5),
        torch.rand(9, 4)[::2, 1:2],
        torch.rand(4)[::9],
    ],
    "conjugate": [torch.rand(3, dtype=torch.cfloat).conj()],
    "large between small": [torch.rand(3), torch.rand(FRAME_BYTES), torch.rand(5), torch.rand(FRAME_BYTES) > 0.5],
    "in reused buffers": [torch.rand(3, SMALLEST_BYTES).bfloat16(), torch.rand(SMALLEST_BYTES + 1) > 0.5],
    "so many that the header outgrows a frame": [torch.full((9,), float(index)) for index in range(5000)],
}


@pytest.mark.parametrize("case", TENSORS)
def test_tensors_arrive_unchanged_and_in_order(ends, case):
    link, arrived = ends
    for number in range(3):
        link.send(Batch(tree={"number": number, "text": 'é\n"', "limit": float("inf")}, tensors=TENSORS[case]))
    for number in range(3):
        message = arrived.get(timeout=60)
        assert message.tree == {"number": number, "text": 'é\n"', "limit": float("inf")}
        for received, sent in zip(message.tensors, TENSORS[case], strict=True):
            assert received.dtype == sent.dtype and torch.equal(received, sent)


def test_a_message_arrives_with_its_types_even_if_the_link_makes_it(ends):
    link, arrived = ends
    values = [1, 1.0, True, None, b"\0\xff", float("-inf")]
    carried = [Carried(value=value) for value in values]
    link.send(lambda: Activations(samples=SampleRange(3, 4), minibatch_offset=3, values=carried))
    message = arrived.get(timeout=60)
    assert (type(message), message.samples.stop, message.sender) == (Activations, 7, "0")
    assert repr([each.value for each in message.values]) == repr(values)


def test_closing_a_link_ends_every_wait_on_it_although_the_peer_never_answers():
    near, far = linked()
    near.send(Batch(tree=None, tensors=[torch.zeros(FRAME_BYTES)]))
    with ThreadPoolExecutor(3) as pool:
        waits = [pool.submit(near.send_forever), pool.submit(near.receive_forever, print, None, False)]
        waits.append(pool.submit(near.flush))
        assert not wait(waits, timeout=0.2).done
        near.close()
        assert [type(each.exception(60)) for each in waits] == [LinkClosed] * 3
    with pytest.raises(Failure, match="lost the connection to 0"):
        far.receive_forever(print, None, False)


def large(values=SMALLEST_BYTES // 4):
    return TensorSpec("torch.float32", [2, values // 2], None, False)


def test_a_buffer_is_reused_only_when_nothing_holds_its_memory():
    buffers = Buffers()
    first = buffers.lend(large()).fill_(3)
    address, weight = first.data_ptr(), torch.ones((), requires_grad=True)
    loss = (first.requires_grad_()[1] * weight).mean()
    del first
    second = buffers.lend(large()).fill_(5)
    loss.backward()
    assert weight.grad == 3 and second.data_ptr() != address
    del loss
    assert buffers.lend(large()).data_ptr() == address


def test_spare_buffers_do_not_pile_up_when_sizes_vary():
    buffers, draw = Buffers(), random.Random(0)
    for _ in range(30):
        layouts = [large(2 * draw.randrange(SMALLEST_BYTES // 8, SMALLEST_BYTES)) for _ in range(4)]
        assert [list(tensor.shape) for tensor in list(map(buffers.lend, layouts))] == [each.shape for each in layouts]
    assert len(buffers._spares) == MOST_SPARES


def test_gloos_polling_thread_preempts_nobody_and_its_maker_keeps_its_policy():
    threads, policy = set(Path("/proc/self/task").iterdir()), os.sched_getscheduler(0)
    _device = gloo_device("127.0.0.1")
    added = set(Path("/proc/self/task").iterdir()) - threads
    policies = set()
    for thread in added:
        with suppress(ProcessLookupError):
            policies.add(os.sched_getscheduler(int(thread.name)))
    assert os.SCHED_BATCH in policies
    assert os.sched_getscheduler(0) == policy


def test_a_sandbox_may_refuse_the_policy(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    assert isinstance(gloo_device("127.0.0.1"), dist.ProcessGroupGloo.Device)
