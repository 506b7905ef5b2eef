"""The order of NCCL transfers, played by real Gloo groups in threads."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch.distributed as dist

from hetpipe.transport.link import RECEIVER, SENDER, Lane
from hetpipe.transport.nccl import check_cards
from hetpipe.transport.turns import Turns
from hetpipe_core.errors import HetPipeError

STAGES, TRANSFERS = 4, 25


def test_each_stage_is_in_one_transfer_at_a_time_and_both_ends_are_in_it_together():
    store, locks = dist.HashStore(), [threading.Lock() for _ in range(STAGES)]
    lanes = [(stage, other) for stage in range(STAGES) for other in (stage - 1, stage + 1) if 0 <= other < STAGES]
    meetings = {lane: threading.Barrier(2, timeout=60) for lane in lanes}
    inside, most = [0] * STAGES, [0] * STAGES

    def run(ends, rank):
        options = dist.ProcessGroupGloo._Options()
        options._devices = [dist.ProcessGroupGloo.create_device(hostname="127.0.0.1")]
        gloo, me = dist.ProcessGroupGloo(dist.PrefixStore(str(ends), store), rank, 2, options), ends[rank]
        lane, draw = Lane(gloo, turns=Turns(locks[me], earlier=me == min(ends))), random.Random(f"{ends}{rank}")
        for _ in range(TRANSFERS):
            time.sleep(draw.random() / 500)
            with lane.turn(rank):
                inside[me] += 1
                meetings[ends].wait()  # as a transfer does, it blocks until the other end has begun
                most[me] = max(most[me], inside[me])
                inside[me] -= 1

    with ThreadPoolExecutor(2 * len(lanes)) as pool:
        for future in [pool.submit(run, lane, rank) for lane in lanes for rank in (SENDER, RECEIVER)]:
            future.result()
    assert most == [1] * STAGES


@pytest.mark.parametrize(
    ("other", "words"),
    [({"maker": "AMD", "uuid": "b"}, "by NVIDIA and stage-0-1 one by AMD"), ({"uuid": "a"}, "share one card")],
)
def test_nccl_is_refused_between_makers_and_within_one_card(other, words):
    card = {"maker": "NVIDIA", "uuid": "a"}
    check_cards({"stage-0-0": card, "stage-0-1": card | {"uuid": "b"}})
    with pytest.raises(HetPipeError, match=words):
        check_cards({"stage-0-0": card, "stage-0-1": card | other})
