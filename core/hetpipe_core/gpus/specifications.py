"""Vendors' peak figures, for estimating the speed of a card that was not measured."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from hetpipe_core.api.job import Precision


class Specification(NamedTuple):
    product: str
    memory_gib: float
    fp32_tflops: float
    tensor_tflops: float | None
    """At 16 bits, dense."""
    memory_gb_per_second: float
    alias: str | None = None
    """Its name in the Sailor project's profiles."""

    def speed(self, precision: Precision = "fp32") -> float:
        """Relative to other cards. Training is bound partly by arithmetic and partly by memory, so both count."""
        tflops = self.fp32_tflops
        if precision != "fp32" and self.tensor_tflops is not None:
            tflops = self.tensor_tflops / (2 if "GeForce" in self.product else 1)  # halved by 32-bit accumulation
        return math.sqrt(tflops * self.memory_gb_per_second)


SPECIFICATIONS = [
    Specification("NVIDIA-TITAN-V", 12, 14.9, 110, 653),
    Specification("NVIDIA-TITAN-RTX", 24, 16.3, 130.5, 672, "Titan-RTX"),
    Specification("NVIDIA-GeForce-RTX-2060", 6, 6.45, 51.6, 336),
    Specification("Quadro-P4000", 8, 5.3, None, 243),
    Specification("NVIDIA-GeForce-GTX-1080-Ti", 11, 11.3, None, 484),
    Specification("NVIDIA-GeForce-RTX-2080-Ti", 11, 13.45, 107.6, 616, "RTX-2080"),
    Specification("NVIDIA-GeForce-RTX-3080", 10, 29.8, 119, 760),
    Specification("NVIDIA-GeForce-RTX-3090", 24, 35.6, 142, 936, "RTX-3090"),
    Specification("NVIDIA-GeForce-RTX-4090", 24, 82.6, 330, 1008),
    Specification("NVIDIA-GeForce-RTX-5090", 32, 104.8, 419, 1792),
    Specification("Quadro-RTX-6000", 24, 16.3, 130.5, 672),
    Specification("NVIDIA-RTX-A4000", 16, 19.2, 76.7, 448),
    Specification("NVIDIA-RTX-A5000", 24, 27.8, 111.1, 768),
    Specification("NVIDIA-RTX-A6000", 48, 38.7, 154.8, 768),
    Specification("NVIDIA-RTX-6000-Ada-Generation", 48, 91.1, 364, 960),
    Specification("Tesla-P100-PCIE-16GB", 16, 9.3, None, 732),
    Specification("Tesla-V100-PCIE-16GB", 16, 14, 112, 900),
    Specification("Tesla-V100-SXM2-16GB", 16, 15.7, 125, 900, "V100-16"),
    Specification("Tesla-V100-SXM2-32GB", 32, 15.7, 125, 900),
    Specification("Tesla-T4", 16, 8.1, 65, 320),
    Specification("NVIDIA-A10", 24, 31.2, 125, 600),
    Specification("NVIDIA-A30", 24, 10.3, 165, 933),
    Specification("NVIDIA-A40", 48, 37.4, 149.7, 696),
    Specification("NVIDIA-A100-PCIE-40GB", 40, 19.5, 312, 1555),
    Specification("NVIDIA-A100-SXM4-40GB", 40, 19.5, 312, 1555, "A100-40"),
    Specification("NVIDIA-A100-80GB-PCIe", 80, 19.5, 312, 1935),
    Specification("NVIDIA-A100-SXM4-80GB", 80, 19.5, 312, 2039, "A100-80"),
    Specification("NVIDIA-L4", 24, 30.3, 121, 300),
    Specification("NVIDIA-L40S", 48, 91.6, 362, 864),
    Specification("NVIDIA-H100-PCIe", 80, 51.2, 756, 2000),
    Specification("NVIDIA-H100-80GB-HBM3", 80, 67, 989, 3350),
    Specification("NVIDIA-H200", 141, 67, 989, 4800),
    Specification("NVIDIA-GH200-120GB", 96, 67, 989, 4000, "GH-96"),
    Specification("AMD_Instinct_MI210", 64, 22.6, 181, 1638),
    Specification("AMD_Instinct_MI250", 64, 22.65, 181.05, 1638.5),  # one of a card's two devices
    Specification("AMD_Instinct_MI300X_OAM", 192, 163.4, 1307.4, 5300),
]

_BRANDS = {"nvidia", "geforce", "tesla", "quadro", "amd", "instinct", "shared"}
_GENERATIONS = {"ada", "blackwell"}
"""They reuse the numbers of earlier cards."""
_SPELLINGS = {"a10g": "a10"}
_MIG = re.compile(r"(.*)[-_ ]mig[-_ ](?:\dc\.)?([1-7])g\.(\d{1,3})gb.*", re.IGNORECASE)


def name_words(product: str) -> frozenset[str]:
    """What is left of a name without the differences between drivers, labellers and clouds."""
    return frozenset(_SPELLINGS.get(word, word) for word in re.findall(r"[a-z0-9]+", product.lower())) - _BRANDS


@lru_cache(maxsize=1024)
def look_up(product: str | None) -> Specification | None:
    """The card of this name, else the closest variant. Of equally close ones, the slowest and smallest."""
    if mig := _MIG.fullmatch(product or ""):
        whole = look_up(mig[1])
        return whole and _slice(whole, int(mig[2]), int(mig[3]))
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


def _slice(whole: Specification, slices: int, memory_gib: int) -> Specification:
    compute = min(1, slices / (4 if whole.product.endswith("A30") else 7))
    return Specification(
        f"{whole.product}-MIG-{slices}g.{memory_gib}gb",
        memory_gib,
        whole.fp32_tflops * compute,
        whole.tensor_tflops and whole.tensor_tflops * compute,
        whole.memory_gb_per_second * min(1, max(memory_gib, 1) / whole.memory_gib),
    )
