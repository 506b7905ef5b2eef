"""Vendors' peak figures, for estimating the speed of a card that was not measured."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from hetpipe_core.api.job import Precision


class Specification(NamedTuple):
    """One product. Its memory is the nominal size, and the usual one where there are several."""

    product: str
    memory_gib: float
    fp32_tflops: float
    tensor_tflops: float | None
    """At 16 bits, dense."""
    memory_gb_per_second: float
    alias: str | None = None
    """Its name in the Sailor project's profiles."""
    bf16: bool = True
    """NVIDIA's cards have it from Ampere on."""
    unified_memory: bool = False
    """It has no memory of its own, and shares its node's RAM."""

    def speed(self, precision: Precision = "fp32") -> float:
        """Relative to other cards. Training is bound partly by arithmetic and partly by memory, so both count."""
        tflops = self.fp32_tflops
        if precision != "fp32" and self.tensor_tflops is not None:
            tflops = self.tensor_tflops / (2 if "GeForce" in self.product else 1)  # halved by 32-bit accumulation
        return math.sqrt(tflops * self.memory_gb_per_second)


_BEFORE_AMPERE = [
    Specification("NVIDIA-TITAN-V", 12, 14.9, 110, 653),
    Specification("NVIDIA-TITAN-RTX", 24, 16.3, 130.5, 672, "Titan-RTX"),
    Specification("NVIDIA-GeForce-GTX-1080-Ti", 11, 11.3, None, 484),
    Specification("NVIDIA-GeForce-RTX-2060", 6, 6.45, 51.6, 336),
    Specification("NVIDIA-GeForce-RTX-2070", 8, 7.47, 59.7, 448),
    Specification("NVIDIA-GeForce-RTX-2080-Ti", 11, 13.45, 107.6, 616, "RTX-2080"),
    Specification("Quadro-P4000", 8, 5.3, None, 243),
    Specification("Quadro-RTX-6000", 24, 16.3, 130.5, 672),
    Specification("Quadro-RTX-8000", 48, 16.3, 130.5, 672),
    Specification("Tesla-P100-PCIE-16GB", 16, 9.3, None, 732),
    Specification("Tesla-V100-PCIE-16GB", 16, 14, 112, 900),
    Specification("Tesla-V100-PCIE-32GB", 32, 14, 112, 900),
    Specification("Tesla-V100-SXM2-16GB", 16, 15.7, 125, 900, "V100-16"),
    Specification("Tesla-V100-SXM2-32GB", 32, 15.7, 125, 900),
    Specification("Tesla-T4", 16, 8.1, 65, 320),
]
SPECIFICATIONS = [
    *(row._replace(bf16=False) for row in _BEFORE_AMPERE),
    Specification("NVIDIA-GeForce-RTX-3050", 6, 6.77, 27.1, 168),
    Specification("NVIDIA-GeForce-RTX-3060", 12, 12.74, 51, 360),
    Specification("NVIDIA-GeForce-RTX-3060-Ti", 8, 16.2, 64.8, 448),
    Specification("NVIDIA-GeForce-RTX-3070", 8, 20.3, 81.3, 448),
    Specification("NVIDIA-GeForce-RTX-3080", 10, 29.8, 119, 760),
    Specification("NVIDIA-GeForce-RTX-3090", 24, 35.6, 142, 936, "RTX-3090"),
    Specification("NVIDIA-GeForce-RTX-4060", 8, 15.1, 60, 272),
    Specification("NVIDIA-GeForce-RTX-4060-Ti", 8, 22.1, 88, 288),
    Specification("NVIDIA-GeForce-RTX-4070", 12, 29.1, 117, 504),
    Specification("NVIDIA-GeForce-RTX-4070-Ti", 12, 40.1, 160, 504),
    Specification("NVIDIA-GeForce-RTX-4080", 16, 48.7, 195, 717),
    Specification("NVIDIA-GeForce-RTX-4090", 24, 82.6, 330, 1008),
    Specification("NVIDIA-GeForce-RTX-5060", 8, 19.2, 77, 448),
    Specification("NVIDIA-GeForce-RTX-5060-Ti", 8, 23.7, 95, 448),
    Specification("NVIDIA-GeForce-RTX-5070", 12, 31, 123, 672),
    Specification("NVIDIA-GeForce-RTX-5070-Ti", 16, 44.4, 176, 896),
    Specification("NVIDIA-GeForce-RTX-5080", 16, 56.3, 225, 960),
    Specification("NVIDIA-GeForce-RTX-5090", 32, 104.8, 419, 1792),
    Specification("NVIDIA-RTX-A2000", 6, 7.99, 32, 288),
    Specification("NVIDIA-RTX-A4000", 16, 19.2, 76.7, 448),
    Specification("NVIDIA-RTX-A4500", 20, 23.7, 94.6, 640),
    Specification("NVIDIA-RTX-A5000", 24, 27.8, 111.1, 768),
    Specification("NVIDIA-RTX-A6000", 48, 38.7, 154.8, 768),
    Specification("NVIDIA-RTX-2000-Ada-Generation", 16, 12, 48, 224),
    Specification("NVIDIA-RTX-4000-Ada-Generation", 20, 26.7, 106.9, 360),
    Specification("NVIDIA-RTX-4500-Ada-Generation", 24, 39.6, 159, 432),
    Specification("NVIDIA-RTX-5000-Ada-Generation", 32, 65.3, 261, 576),
    Specification("NVIDIA-RTX-6000-Ada-Generation", 48, 91.1, 364, 960),
    Specification("NVIDIA-RTX-PRO-4000-Blackwell", 24, 46.9, 188, 672),
    Specification("NVIDIA-RTX-PRO-4500-Blackwell", 32, 54.9, 220, 896),
    Specification("NVIDIA-RTX-PRO-5000-Blackwell", 48, 73.7, 295, 1344),
    Specification("NVIDIA-RTX-PRO-6000-Blackwell-Server-Edition", 96, 120, 480, 1597),
    Specification("NVIDIA-RTX-PRO-6000-Blackwell-Workstation-Edition", 96, 125, 500, 1792),
    Specification("NVIDIA-A10", 24, 31.2, 125, 600),
    Specification("NVIDIA-A30", 24, 10.3, 165, 933),
    Specification("NVIDIA-A40", 48, 37.4, 149.7, 696),
    Specification("NVIDIA-A100-PCIE-40GB", 40, 19.5, 312, 1555),
    Specification("NVIDIA-A100-SXM4-40GB", 40, 19.5, 312, 1555, "A100-40"),
    Specification("NVIDIA-A100-80GB-PCIe", 80, 19.5, 312, 1935),
    Specification("NVIDIA-A100-SXM4-80GB", 80, 19.5, 312, 2039, "A100-80"),
    Specification("NVIDIA-L4", 24, 30.3, 121, 300),
    Specification("NVIDIA-L20", 48, 59.8, 119.5, 864),
    Specification("NVIDIA-L40", 48, 90.5, 181, 864),
    Specification("NVIDIA-L40S", 48, 91.6, 362, 864),
    Specification("NVIDIA-H100-PCIe", 80, 51.2, 756, 2000),
    Specification("NVIDIA-H100-NVL", 94, 60, 835, 3900),
    Specification("NVIDIA-H100-80GB-HBM3", 80, 67, 989, 3350),
    Specification("NVIDIA-H200", 141, 67, 989, 4800),
    Specification("NVIDIA-GH200-120GB", 96, 67, 989, 4000, "GH-96"),
    Specification("NVIDIA-B200", 180, 75, 2250, 8000),
    Specification("NVIDIA-B300", 270, 75, 2250, 8000),
    Specification("NVIDIA-GB200", 186, 80, 2500, 8000),
    Specification("NVIDIA-GB300", 279, 80, 2500, 8000),
    Specification("NVIDIA-GB10", 128, 31, 125, 273, unified_memory=True),
    Specification("AMD_Instinct_MI210", 64, 22.6, 181, 1638),
    Specification("AMD_Instinct_MI250", 64, 22.65, 181.05, 1638.5),  # one of a card's two devices
    Specification("AMD_Instinct_MI300X_OAM", 192, 163.4, 1307.4, 5300),
]

_BRANDS = {"nvidia", "geforce", "tesla", "quadro", "amd", "instinct", "shared"}
_GENERATIONS = {"ada", "blackwell"}
"""They reuse the numbers of earlier cards."""
_SPELLINGS = {"a10g": "a10", "pro": "blackwell"}
_MIG = re.compile(r"(.*)[-_ ]mig[-_ ](?:\dc\.)?([1-7])g\.(\d{1,3})gb.*", re.IGNORECASE)
_VGPU = re.compile(r"(?:(?:grid|nvidia)[-_ ])?(.+?)(?:-([1-7]))?-([1-9]\d{0,2})[acq]", re.IGNORECASE)
"""A board, the MIG slices behind it if any, and the GiB of the slice, as in GRID-A100D-2-20C."""
_VGPU_BOARDS = {
    "v100d": "V100-PCIE-32GB",
    "v100x": "V100-SXM2-16GB",
    "v100dx": "V100-SXM2-32GB",
    "a100x": "A100-SXM4-40GB",
    "a100d": "A100-80GB-PCIe",
    "a100dx": "A100-SXM4-80GB",
    "h100l": "H100-NVL",
    "h100xm": "H100-80GB-HBM3",
    "h200x": "H200",
    "b200x": "B200",
}
_FOUR_SLICES = ("A30", "RTX-PRO")
"""The cards whose MIG mode has four slices, and not seven."""


def name_words(product: str) -> frozenset[str]:
    """What is left of a name without the differences between drivers, labellers and clouds."""
    return frozenset(_SPELLINGS.get(word, word) for word in re.findall(r"[a-z0-9]+", product.lower())) - _BRANDS


@lru_cache(maxsize=1024)
def look_up(product: str | None) -> Specification | None:
    """The card of this name, else the closest variant. Of equally close ones, the slowest and smallest."""
    if mig := _MIG.fullmatch(product or ""):
        whole = look_up(mig[1])
        return whole and _part(whole, f"{whole.product}-MIG-{mig[2]}g.{mig[3]}gb", int(mig[3]), int(mig[2]))
    if vgpu := _VGPU.fullmatch(product or ""):
        board = _VGPU_BOARDS.get(vgpu[1].lower()) or re.sub("(?i)^rtx", "RTX-", vgpu[1])
        whole = look_up(board)
        return whole and _part(whole, vgpu[0], int(vgpu[3]), int(vgpu[2] or 0))
    words = name_words(product or "")
    related = []
    for row in SPECIFICATIONS:
        known = name_words(row.product)
        if words == known or (row.alias and words == name_words(row.alias)):
            return row
        model = next((word for word in re.findall(r"[a-z0-9]+", row.product.lower()) if not word.isalpha()), None)
        if model in words and words & _GENERATIONS == known & _GENERATIONS:
            related.append((-len(words & known), row.speed(), row.memory_gib, row))
    return min(related, key=lambda entry: entry[:3])[3] if related else None


def _part(whole: Specification, product: str, memory_gib: int, mig_slices: int) -> Specification:
    """A MIG or vGPU slice. One without MIG takes turns with its neighbours, and is sure only of its memory's share."""
    memory_share = compute_share = min(1, max(memory_gib, 1) / whole.memory_gib)
    if mig_slices:
        compute_share = min(1, mig_slices / (4 if any(name in whole.product for name in _FOUR_SLICES) else 7))
    return whole._replace(
        product=product,
        memory_gib=memory_gib,
        fp32_tflops=whole.fp32_tflops * compute_share,
        tensor_tflops=whole.tensor_tflops and whole.tensor_tflops * compute_share,
        memory_gb_per_second=whole.memory_gb_per_second * memory_share,
        alias=None,
    )
