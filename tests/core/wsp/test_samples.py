from hypothesis import given, settings
from hypothesis import strategies as st

from hetpipe_core.api.job import JobSpec
from hetpipe_core.wsp.samples import SampleSchedule, total_samples


@st.composite
def batch_sizes(draw, mean):
    sizes = [mean] * draw(st.integers(1, 5))
    for _ in range(draw(st.integers(0, 8))):
        giver, taker = (draw(st.integers(0, len(sizes) - 1)) for _ in range(2))
        if sizes[giver] > 1:
            sizes[giver] -= 1
            sizes[taker] += 1
    return tuple(sizes)


@settings(max_examples=300)
@given(st.integers(1, 70), st.integers(1, 6), st.integers(1, 60), st.data())
def test_every_sample_is_dealt_once_whatever_the_plans(epoch_size, batch_size, minibatches, data):
    spec = JobSpec(task="a:b", batch_size=batch_size, minibatches=minibatches)
    total, dealt, count = total_samples(spec, epoch_size), [], 0
    while len(dealt) < total:  # each round is an attempt under a new plan
        sizes, length = data.draw(batch_sizes(batch_size)), data.draw(st.integers(1, 4))
        per_wave = batch_size * data.draw(st.integers(1, length * len(sizes)))
        deal = SampleSchedule(epoch_size, len(dealt), total, sizes, length, per_wave)
        assert deal.wave(deal.waves - 1).stop == total and deal.wave(deal.waves).size == 0
        for wave in range(data.draw(st.integers(1, deal.waves))):
            blocks = []
            for worker, size in enumerate(sizes):
                for p in range(wave * length + 1, (wave + 1) * length + 1):
                    block = deal.minibatch(worker, p)
                    assert 0 <= block.size <= size
                    blocks += [block] * bool(block.size)
            assert len(blocks) == deal.minibatches_in(deal.wave(wave))
            if 1 < min(sizes) < max(sizes) and deal.wave(wave).size > 1:
                assert min(block.size for block in blocks) >= 2
            assert len({offset // epoch_size for block in blocks for offset in (block.offset, block.stop - 1)}) == 1
            dealt += sorted(offset for block in blocks for offset in range(block.offset, block.stop))
            count += len(blocks)
            assert deal.waves_to(len(dealt)) == wave + 1
    assert dealt == list(range(total))
    assert count == minibatches


def test_unequal_batches_leave_no_sample_alone_at_an_epochs_end():
    deal = SampleSchedule(104, 0, 104, (48, 16), 1, 64)
    assert [deal.minibatch(worker, 2).size for worker in (0, 1)] == [38, 2]


def test_one_worker_gets_a_plain_loops_batches():
    deal = SampleSchedule(65, 0, 130, (32,), 2, 64)
    assert [deal.minibatch(0, p).size for p in range(1, 9)] == [32, 32, 1, 0, 32, 32, 1, 0]
