"""The cards in this machine, and whether this build of torch can train on them."""

import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch

from hetpipe_core.api.job import Precision
from hetpipe_core.errors import HetPipeError

MIB = 2**20
_OTHER_IMAGE = "give this card another image with spec.devices.overrides"


class UnusableDevice(HetPipeError):
    """The job can go on without this card."""


class LocalCard(NamedTuple):
    index: int  # type: ignore[assignment]
    product: str
    memory_mib: int


@dataclass(frozen=True)
class Build:
    """What torch was compiled for."""

    version: str
    cuda: str | None = None
    rocm: str | None = None
    architectures: tuple[str, ...] = ()


@dataclass(frozen=True)
class CardFacts:
    product: str
    architecture: str
    """As compilers name it: sm_86, or gfx90a."""
    memory_mib: int


def product_label(name: str) -> str:
    """A card's name as GPU feature discovery writes it in a node's label."""
    return "-".join(re.sub(r"[^A-Za-z0-9\-_. ]", "", name).split())


def local_cards() -> list[LocalCard]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # check_card explains a bad driver or card
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        return [LocalCard(index, (card := _facts(index)).product, card.memory_mib) for index in range(count)]


def check_card(device: torch.device, precision: Precision, memory_mib: int | None = None) -> None:
    """Raise UnusableDevice unless the card can train at this precision with `memory_mib` in use."""
    if device.type == "cpu":
        return
    build = Build(torch.__version__, torch.version.cuda, torch.version.hip)
    if build.cuda is None and build.rocm is None:
        raise UnusableDevice(why_no_card(build, ""))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            torch.cuda.init()
            card = _facts(device.index or 0)
    except (RuntimeError, AssertionError) as error:
        raise UnusableDevice(why_no_card(build, str(error))) from None
    build = Build(build.version, build.cuda, build.rocm, tuple(torch.cuda.get_arch_list()))
    if reason := why_unusable(build, card, precision, memory_mib):
        raise UnusableDevice(reason)
    try:
        ones = torch.ones(8, 8, device=device)
        (ones @ ones).sum().item()
    except RuntimeError as error:
        raise UnusableDevice(f"{card.product} failed a first small computation: {_first_line(str(error))}") from None


def why_no_card(build: Build, error: str) -> str:
    """Explains a failure to start CUDA or ROCm."""
    if build.cuda is None and build.rocm is None:
        return (
            f"torch {build.version} is built without CUDA or ROCm; install a build for your cards, "
            "or set spec.devices.kind to cpu"
        )
    platform = f"ROCm {build.rocm}" if build.rocm else f"CUDA {build.cuda}"
    if re.search("too old|insufficient|forward compatibility|unsupported display driver", error):
        return f"the driver is too old for torch {build.version}, built for {platform}; update it, or {_OTHER_IMAGE}"
    return (
        f"torch {build.version}, built for {platform}, finds no card ({_first_line(error)}); "
        f"check the driver, or if the card is another maker's, {_OTHER_IMAGE}"
    )


def why_unusable(build: Build, card: CardFacts, precision: Precision, memory_mib: int | None) -> str | None:
    if build.architectures and not any(_runs(built, card.architecture) for built in build.architectures):
        return (
            f"{card.product} is {card.architecture}, and torch {build.version} has code only for "
            f"{', '.join(build.architectures)}; {_OTHER_IMAGE}"
        )
    if precision == "bf16" and (capability := _capability(card.architecture)) and capability < (8, 0):
        return f"{card.product} ({card.architecture}) has no bf16; set spec.precision to fp16 or fp32 to use it"
    if memory_mib is not None and card.memory_mib < memory_mib:
        return (
            f"{card.product} has {card.memory_mib} MiB, and its stage was planned to need {memory_mib} MiB; "
            "correct the node's memory label, or leave the card out with spec.devices.products"
        )
    return None


def _runs(built: str, card: str) -> bool:
    code, own = _capability(built), _capability(card)
    if code is None or own is None:
        generic = re.fullmatch(r"(gfx\d+)-(\d-)?generic", built)
        return card.startswith(generic[1]) if generic else built.partition(":")[0] == card
    if built.endswith("a"):  # uses features of that one chip
        return code == own
    if built.startswith("compute_") and not built.endswith("f"):  # PTX, which the driver compiles for later cards
        return code <= own
    return code[0] == own[0] and code <= own


def _capability(architecture: str) -> tuple[int, int] | None:
    found = re.fullmatch(r"(?:sm|compute)_(\d+)(\d)[af]?", architecture)
    return (int(found[1]), int(found[2])) if found else None


def _facts(index: int) -> CardFacts:
    card = torch.cuda.get_device_properties(index)
    architecture = card.gcnArchName.partition(":")[0] if torch.version.hip else f"sm_{card.major}{card.minor}"
    return CardFacts(product_label(card.name), architecture, card.total_memory // MIB)


def _first_line(text: str) -> str:
    return text.strip().partition("\n")[0][:200]
