import pytest
import torch

from hetpipe.devices import (
    Build,
    CardFacts,
    UnusableDevice,
    check_card,
    local_cards,
    product_label,
    why_no_card,
    why_unusable,
)

CUDA_12 = Build("2.9.0+cu126", "12.6", None, ("sm_50", "sm_60", "sm_70", "sm_75", "sm_80", "sm_86", "sm_90"))
CUDA_13 = Build("2.9.0+cu130", "13.0", None, ("sm_75", "sm_80", "sm_86", "sm_90a", "sm_100", "compute_100"))
ROCM = Build("2.9.0+rocm6.4", None, "6.4", ("gfx90a:xnack-", "gfx942", "gfx11-generic"))


@pytest.mark.parametrize(
    ("build", "architecture", "precision", "reason"),
    [
        (CUDA_12, "sm_61", "fp32", None),
        (CUDA_12, "sm_70", "fp16", None),
        (CUDA_12, "sm_89", "bf16", None),
        (CUDA_12, "sm_75", "bf16", "has no bf16; set spec.precision to fp16"),
        (CUDA_12, "sm_120", "fp32", "has code only for sm_50"),
        (CUDA_13, "sm_61", "fp32", "spec.devices.overrides"),
        (CUDA_13, "sm_70", "fp32", "is sm_70, and torch 2.9.0+cu130"),
        (CUDA_13, "sm_90", "bf16", None),
        (CUDA_13, "sm_120", "bf16", None),
        (ROCM, "gfx90a", "bf16", None),
        (ROCM, "gfx1100", "fp32", None),
        (ROCM, "gfx906", "fp32", "is gfx906"),
    ],
)
def test_which_builds_run_which_cards(build, architecture, precision, reason):
    found = why_unusable(build, CardFacts("card", architecture, 8192), precision, None)
    assert found is None if reason is None else reason in found


def test_a_card_must_have_the_planned_memory():
    card = CardFacts("Tesla-T4", "sm_75", 15_000)
    assert why_unusable(CUDA_12, card, "fp32", 15_000) is None
    assert "has 15000 MiB, and its stage was planned to need 15001 MiB" in why_unusable(CUDA_12, card, "fp32", 15_001)


@pytest.mark.parametrize(
    ("build", "error", "reason"),
    [
        (Build("2.9.0+cpu"), "", "built without CUDA or ROCm"),
        (CUDA_13, "The NVIDIA driver on your system is too old (found version 12040).", "too old for torch"),
        (CUDA_13, "CUDA driver version is insufficient for CUDA runtime version", "built for CUDA 13.0; update it"),
        (ROCM, "No HIP GPUs are available\nmore", "ROCm 6.4, finds no card (No HIP GPUs are available)"),
    ],
)
def test_why_torch_sees_no_card(build, error, reason):
    assert reason in why_no_card(build, error)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("NVIDIA GeForce RTX 2060", "NVIDIA-GeForce-RTX-2060"),
        ("Tesla V100-SXM2-16GB", "Tesla-V100-SXM2-16GB"),
        ("NVIDIA TITAN X (Pascal)", "NVIDIA-TITAN-X-Pascal"),
    ],
)
def test_products_are_named_as_in_node_labels(name, label):
    assert product_label(name) == label


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu():
    assert local_cards() == []
    with pytest.raises(UnusableDevice, match="torch"):
        check_card(torch.device("cuda", 0), "fp32")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_with_a_gpu():
    card = local_cards()[0]
    check_card(torch.device("cuda", card.index), "fp32", card.memory_mib)
    with pytest.raises(UnusableDevice, match="planned to need"):
        check_card(torch.device("cuda", card.index), "fp32", card.memory_mib + 1)
