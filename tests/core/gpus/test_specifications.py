import csv

import pytest

from hetpipe_core.gpus.specifications import SPECIFICATIONS, look_up


def test_every_card_finds_itself():
    assert [look_up(row.product) for row in SPECIFICATIONS] == SPECIFICATIONS


def test_the_figures_are_the_reference_ones(shared):
    for row in csv.DictReader((shared / "profiles" / "gpus.csv").read_text().splitlines()):
        found, devices = look_up(row["product"]), 2 if row["product"].endswith("MI250") else 1
        assert found.fp32_tflops * devices == pytest.approx(float(row["fp32_tflops"]))
        assert found.memory_gb_per_second * devices == float(row["memory_gb_per_s"])
        assert found.memory_gib * 1024 * devices == int(row["memory_mib"])


@pytest.mark.parametrize(
    ("name", "product"),
    [
        ("nvidia-tesla-t4", "Tesla-T4"),
        ("l4", "NVIDIA-L4"),
        ("NVIDIA GeForce RTX 3090", "NVIDIA-GeForce-RTX-3090"),
        ("TITAN-RTX", "NVIDIA-TITAN-RTX"),
        ("nvidia-tesla-a100", "NVIDIA-A100-PCIE-40GB"),
        ("nvidia-a100-80gb", "NVIDIA-A100-80GB-PCIe"),
        ("NVIDIA-A10G", "NVIDIA-A10"),
        ("NVIDIA-GeForce-RTX-3080-Ti", "NVIDIA-GeForce-RTX-3080"),
        ("Quadro-P2000", None),
        ("NVIDIA-TITAN-Xp", None),
        ("nvidia-rtx-pro-6000", "NVIDIA-RTX-PRO-6000-Blackwell-Server-Edition"),
        (
            "NVIDIA-RTX-PRO-6000-Blackwell-Max-Q-Workstation-Edition",
            "NVIDIA-RTX-PRO-6000-Blackwell-Workstation-Edition",
        ),
        ("NVIDIA-RTX-PRO-2000-Blackwell", None),
        ("NVIDIA-B300-SXM6-AC", "NVIDIA-B300"),
        ("NVIDIA-GeForce-RTX-4070-SUPER", "NVIDIA-GeForce-RTX-4070"),
        ("", None),
    ],
)
def test_other_spellings_find_their_card(name, product):
    assert (look_up(name) and look_up(name).product) == product


def test_a_mig_slice_is_a_share_of_its_card():
    whole, part = look_up("NVIDIA-A100-80GB-PCIe"), look_up("NVIDIA-A100-80GB-PCIe-MIG-2g.20gb")
    assert part.memory_gib == 20
    assert part.fp32_tflops == pytest.approx(whole.fp32_tflops * 2 / 7)
    assert part.memory_gb_per_second == whole.memory_gb_per_second / 4


@pytest.mark.parametrize(
    ("name", "board", "compute", "memory"),
    [
        ("NVIDIA-A10-6Q", "NVIDIA-A10", 1 / 4, 1 / 4),
        ("GRID T4-16Q", "Tesla-T4", 1, 1),
        ("GRID-A100DX-40C", "NVIDIA-A100-SXM4-80GB", 1 / 2, 1 / 2),
        ("GRID-A100D-2-20C", "NVIDIA-A100-80GB-PCIe", 2 / 7, 1 / 4),
        ("NVIDIA-RTX6000-Ada-24Q", "NVIDIA-RTX-6000-Ada-Generation", 1 / 2, 1 / 2),
    ],
)
def test_a_vgpu_slice_is_a_share_of_its_card(name, board, compute, memory):
    whole, part = look_up(board), look_up(name)
    assert part.fp32_tflops == pytest.approx(whole.fp32_tflops * compute)
    assert (part.memory_gib, part.bf16) == (whole.memory_gib * memory, whole.bf16)
