"""The Newton-Schulz steps against an SVD."""

import random

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from hetpipe.merging.isotropic import isotropic, make_isotropic
from hetpipe_core.wsp.merge import reshaping_bytes, reshaping_flops

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=needs_gpu)]


def random_matrix(seed):
    """Of any rank and scale, with singular values that span a factor of 30. Also gives U, S and V."""
    choose = random.Random(seed)
    torch.manual_seed(seed)
    rows, columns = choose.randint(2, 70), choose.randint(2, 70)
    rank = choose.choice([1, choose.randint(1, min(rows, columns)), min(rows, columns)])
    left, right = (torch.linalg.qr(torch.randn(side, rank)).Q for side in (rows, columns))
    values = 10 ** choose.uniform(-9, 3) * 30 ** torch.rand(rank)
    return left * values @ right.T, left, values, right


def assert_isotropic(result, left, values, right):
    wanted = values.mean() * left @ right.T
    assert torch.linalg.matrix_norm(result - wanted, 2) < 0.2 * values.mean()
    assert (result - left @ left.T @ result).norm() < 0.03 * result.norm(), "it has directions that the steps lacked"


@pytest.mark.parametrize("device", DEVICES)
def test_a_matrix_gets_the_mean_of_its_singular_values_within_its_rank(device):
    whole = 0
    for seed in range(200):
        matrix, *parts = random_matrix(seed)
        result = matrix.to(device, copy=True)
        make_isotropic([result])
        result = result.cpu()
        for side in (0, 1):
            assert (result.norm(dim=side) <= 2.01 * matrix.norm(dim=side)).all()
        if not (result == matrix).all(0).any() and not (result == matrix).all(1).any():
            assert_isotropic(result, *parts)
            assert result.norm().item() <= 1.0001 * matrix.norm().item()
            whole += 1
    assert whole > 150


def test_the_half_precision_of_cards_gives_the_same():
    for seed in range(60):
        matrix, left, values, right = random_matrix(seed)
        if len(left) > len(right):
            matrix, left, right = matrix.T, right, left
        assert_isotropic(isotropic(matrix[None], torch.float16)[0], left, values, right)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("shape", [(50, 8), (8, 50), (12, 12)])
def test_weights_that_did_not_move_stay_still(shape, device):
    torch.manual_seed(0)
    step, still = torch.randn(shape, device=device), torch.zeros(shape, device=device)
    step[::3], step[:, 1] = 0, 0
    step *= torch.rand_like(step) < 0.7
    zeros = step == 0
    make_isotropic([step, still])
    assert torch.equal(step == 0, zeros)
    assert not still.any()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("rows", [48, 256])
def test_rows_without_a_gradient_decay_as_the_optimizer_has_it(rows, turned, device):
    """A table of positions, of which short texts use only the first."""
    torch.manual_seed(0)
    table = torch.nn.Parameter(0.1 * torch.randn(rows, 96, device=device))
    start, optimizer = table.detach().clone(), torch.optim.AdamW([table], 1e-2, weight_decay=0.1)
    (table[:16] * torch.randn(16, 96, device=device)).sum().backward()
    optimizer.step()
    own = table.detach() - start
    step = own.clone()
    make_isotropic([step.T if turned else step], factor=2)
    assert own[16:].any() and torch.equal(step[16:], own[16:])
    assert not torch.allclose(step[:16], own[:16], rtol=0.1)


def test_each_of_a_layers_fused_experts_is_a_matrix_of_its_own():
    torch.manual_seed(0)
    experts = torch.randn(3, 64, 1) * torch.randn(3, 1, 96) + torch.randn(3, 64, 96)
    alone = [expert.clone() for expert in experts]
    make_isotropic([experts], factor=2)
    make_isotropic(alone, factor=2)
    torch.testing.assert_close(experts, torch.stack(alone))


def test_neither_company_nor_layout_changes_a_result():
    torch.manual_seed(0)
    convolution = torch.randn(6, 4, 3, 3, dtype=torch.float64).to(memory_format=torch.channels_last)
    steps = [torch.randn(6, 36), 1e-4 * torch.randn(36, 6), torch.randn(6, 72)[:, ::2], convolution]
    steps += [torch.randn(6, 6), torch.randn(90, 6), torch.randn(20, 2, 3), torch.randn(6, 4000), torch.randn(4000, 6)]
    alone = [step.flatten(1).contiguous().clone() for step in steps]
    for matrix in alone:
        make_isotropic([matrix])
    make_isotropic(steps)
    for step, matrix in zip(steps, alone, strict=True):
        assert (step.flatten(1) - matrix).norm() < 1e-4 * matrix.norm()


@pytest.mark.parametrize("shape", [(), (5,), (1, 5), (5, 1), (1, 4, 3), (0, 4)])
def test_what_has_one_direction_stays_as_it_is(shape):
    step = torch.randn(shape)
    before = step.clone()
    make_isotropic([step], factor=2)
    assert torch.equal(step, before)


@pytest.mark.parametrize(("shape", "gain"), [((20, 30), 2), ((30, 16), 2), ((4, 30), 2**0.5), ((3, 2, 2), 3**0.25)])
def test_a_matrix_with_few_directions_gets_less_of_the_factor(shape, gain):
    torch.manual_seed(0)
    plain = torch.randn(shape).sign()  # as Adam's steps, with no short row or column
    lengthened = plain.clone()
    make_isotropic([plain])
    make_isotropic([lengthened], factor=2)
    torch.testing.assert_close(lengthened, gain * plain)


def test_a_step_that_is_not_finite_is_neither_hidden_nor_spread():
    broken, sound = torch.randn(2, 4, 6)
    broken[1, 2] = torch.inf
    make_isotropic([broken, sound])
    assert not broken.isfinite().all()
    assert sound.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_the_planners_count_of_operations_is_exact(dtype):
    with FlopCounterMode(display=False) as counter:
        isotropic(torch.empty(1, 4096, 14336, device="meta"), dtype)
    assert counter.get_total_flops() == reshaping_flops(14336, 4096, half=dtype == torch.float16)


@needs_gpu
def test_a_large_matrix_on_a_card_stays_within_the_planners_memory_and_never_waits():
    torch.manual_seed(0)
    step = 1e-4 * torch.randn(14336, 4096, device="cuda") * torch.logspace(0, -1, 4096, device="cuda")
    make_isotropic([torch.randn(64, 64, device="cuda")])  # cuBLAS takes its workspace
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    torch.cuda.set_sync_debug_mode("error")
    try:
        make_isotropic([step])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.cuda.max_memory_allocated() - before <= 1.05 * reshaping_bytes(14336, 4096, step.numel())
    values = torch.linalg.eigvalsh(step.T @ step).sqrt()
    assert values.max() < 1.4 * values.min()
