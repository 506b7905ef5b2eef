import random

import pytest
import torch

from hetpipe.merging.codec import add_decoded, encode, encoded_bytes, stands_for_finite

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))]
LARGEST = {"int4": 7, "int8": 127}
pytestmark = pytest.mark.parametrize("compression", LARGEST)


def samples(count=60):
    """Of any length, with magnitudes that differ widely from block to block and within one."""
    chance = random.Random(0)
    torch.manual_seed(0)
    for _ in range(count):
        size = chance.choice([0, 1, 127, 128, 129, chance.randrange(5000)])
        levels = 10.0 ** torch.randint(-25, 25, (size // 64 + 1,), dtype=torch.float64).repeat_interleave(64)[:size]
        yield (torch.randn(size) ** chance.choice([1, 3]) * levels).to(chance.choice([torch.float32, torch.float64]))


def decoded(encoded, like, compression):
    return add_decoded(torch.zeros_like(like), encoded, compression)


@pytest.mark.parametrize("device", DEVICES)
def test_what_arrives_and_what_stays_add_up_exactly_and_half_a_step_stays_at_most(compression, device):
    for values in samples():
        unsent = values.to(device, copy=True)
        encoded = encode(unsent, compression).cpu()
        assert len(encoded) == encoded_bytes(len(values), compression)
        assert torch.equal(decoded(encoded, values, compression) + unsent.cpu(), values)
        for block, error in zip(values.split(64), unsent.cpu().split(64), strict=True):
            assert not len(block) or error.abs().max() <= 0.505 * block.abs().max() / LARGEST[compression]


def test_errors_that_are_fed_back_do_not_pile_up(compression):
    """Rounded by itself, the small value would never arrive."""
    step = torch.tensor([1.0, 0.001] * 64, dtype=torch.float64)
    unsent, arrived = torch.zeros_like(step), torch.zeros_like(step)
    for _ in range(300):
        add_decoded(arrived, encode(unsent.add_(step), compression), compression)
    torch.testing.assert_close(arrived, 300 * step, rtol=0, atol=0.55 / LARGEST[compression])


def test_a_factor_multiplies_what_is_added(compression):
    values = torch.linspace(-1, 1, 300)
    encoded = encode(values.clone(), compression)
    expected = 1 + 3 * decoded(encoded, values, compression)
    torch.testing.assert_close(add_decoded(torch.ones(300), encoded, compression, 3), expected)


@pytest.mark.parametrize("device", DEVICES)
def test_zeros_stay_zeros_in_whole_blocks_and_beside_other_values(compression, device):
    for values in samples():
        values[: len(values) // 3] = 0
        values[::5] = 0
        unsent = values.to(device, copy=True)
        arrived = decoded(encode(unsent, compression).cpu(), values, compression)
        assert not arrived[values == 0].any()
        assert not unsent.cpu()[values == 0].any()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_a_value_that_is_not_finite_arrives_so(compression, bad, device):
    assert stands_for_finite(encode(torch.full((300,), 1e38, device=device), compression), 300)
    for position in (0, 70, 255, 299):
        values = torch.ones(300)
        values[position] = bad
        encoded = encode(values.to(device, copy=True), compression).cpu()
        assert not stands_for_finite(encoded, 300)
        assert not decoded(encoded, values, compression)[position].isfinite()


def test_bytes_for_another_length_are_refused(compression):
    with pytest.raises(ValueError, match="256 values take"):
        add_decoded(torch.zeros(256), encode(torch.ones(128), compression), compression)
