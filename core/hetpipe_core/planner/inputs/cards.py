"""How fast and how large each kind of device is: measured where the profile says, else estimated."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.profile import CPU, CardProfile, Profile, PushProfile
from hetpipe_core.gpus.specifications import SPECIFICATIONS, Specification, look_up, name_words
from hetpipe_core.planner.inputs.pushes import estimated_pushes, slower_pushes
from hetpipe_core.planner.inputs.sizes import MIB, Sizes, Vector

GPU_TIME_FACTOR = 1.05
"""Training on GPUs takes this much longer than its layers did alone. Fitted; see docs/planner.md."""
PASS_SECONDS = 0.001
"""What the runtime adds to each pass of a stage, whatever its size. Fitted; see docs/planner.md."""
WSP_STEP_FACTOR = 1.5
"""For a profile that did not time them: clipping and stashing go over the weights half as often as the optimizer."""
HEADROOM = 0.08
"""The share of a card left free for fragmentation and kernels' scratch space."""
CONTEXT_MIB = 512
DEFAULT_SLOWDOWN = 4.0
ASSUMED_MEMORY_MIB = 8192
REPORTED_SHARE = 0.93
"""Drivers report up to 7% less than a card's nominal memory."""
_MOST_FOR_A_CUT = 0.9
"""Of the time of the smallest batch, which includes one stage's fixed cost."""
_UNTIMED = CardProfile.model_construct()
_ONE_CORE = Specification("one CPU core", 0, 0.06, None, 10)
_UNNAMED = next(row for row in SPECIFICATIONS if row.alias == "V100-16")


class Seconds(NamedTuple):
    """Running sums over the layers."""

    forward: Vector
    backward: Vector
    step: Vector
    """The optimizer's."""


@dataclass(eq=False)
class CardModel:
    """One kind of device, as the planner sees it."""

    product: str | None
    memory_mib: int
    context_bytes: float
    room_bytes: float
    """What a stage's tensors may take."""
    slowdown: float
    measured: dict[int, Vector]
    """By batch size: the running sums of forward and backward times, as two rows."""
    step: Vector
    on_cpu: bool
    uses_ram: bool
    """Whether its tensors take their node's RAM."""
    step_copies: float
    """The optimizer's temporary tensors, as a multiple of a stage's trainable weights."""
    has_step_bytes: bool
    """Whether the profile's figures for the temporary tensors of single layers hold for this device."""
    whole_error: str | None
    """Why it cannot be a worker by itself."""
    pushes: PushProfile
    cut_seconds: float = 0.0
    """What a stage spends on a minibatch whatever its layers are. `measured` leaves it out."""
    cut_factor: float = 1.0
    """On `measured`, in a worker of several stages."""
    stash_share: float = 0.0
    """What stashing a version of the weights adds to `step`, as a share of it."""
    clip_factor: float = 1.0
    """`step` over the optimizer's own time."""
    jitter: float = 0.0
    ram_bytes: float = math.inf
    """What a stage's weights may add to its pod's RAM."""
    _seconds: dict[float, Seconds] = field(default_factory=dict)

    @property
    def pass_seconds(self) -> float:
        return PASS_SECONDS * self.slowdown + self.cut_seconds / 2

    @property
    def knows_cuts(self) -> bool:
        """Whether the profile found what a cut costs it. If not, pipelines look faster than they are."""
        return self.cut_seconds > 0 or self.cut_factor > 1

    def slowed(self, factor: float) -> "CardModel":
        """The same card, found to take this many times as long for everything."""
        return replace(
            self,
            measured={batch: sums * factor for batch, sums in self.measured.items()},
            step=self.step * factor,
            pushes=slower_pushes(self.pushes, factor),
            cut_seconds=self.cut_seconds * factor,
            _seconds={},
        )

    def seconds(self, batch: float) -> Seconds:
        if batch not in self._seconds:
            forward, backward = _at_batch(self.measured, batch, self.on_cpu)
            self._seconds[batch] = Seconds(forward, backward, self.step)
        return self._seconds[batch]

    def speed(self, batch: int) -> float:
        """Samples a second through all layers."""
        seconds = self.seconds(batch)
        return batch / (seconds.forward.item(-1) + seconds.backward.item(-1) + self.cut_seconds)


def _total(sums: Vector) -> float:
    return float(sums[:, -1].sum())


def _at_batch(measured: dict[int, Vector], batch: float, on_cpu: bool = False) -> Vector:
    """The layers' times at any batch size: linear between measured sizes, and below them the fixed part stays.

    Above them it stays too on a CPU. A GPU is saturated there, so its times are taken to be proportional.
    """
    sizes = sorted(measured)
    above = bisect_left(sizes, batch)
    if len(sizes) == 1 or (above == len(sizes) and not on_cpu):
        return measured[sizes[-1]] * (batch / sizes[-1])
    if above == len(sizes):
        low, high = sizes[-2:]
        share = _total(measured[low]) / _total(measured[high])
        per_sample = min(max((1 - share) / (high - low), 0.5 / high), 1 / high)
        return measured[high] * (1 + per_sample * (batch - high))
    low, high = sizes[max(above, 1) - 1], sizes[max(above, 1)]
    interpolated = measured[low] + (measured[high] - measured[low]) * ((batch - low) / (high - low))
    if batch >= low:
        return interpolated
    share = _total(interpolated) / _total(measured[low])
    return measured[low] * min(1.0, max(batch / low, share))


class CardCatalogue:
    """Makes one `CardModel` for each product and memory, and notes what it had to guess."""

    def __init__(
        self,
        spec: JobSpec,
        profile: Profile,
        sizes: Sizes,
        products: list[str | None],
        extra_headroom: float,
        stages_per_card: int = 1,
    ) -> None:
        self._stages_per_card = stages_per_card
        self._spec, self._profile, self._sizes = spec, profile, sizes
        self._headroom = HEADROOM + extra_headroom
        self._known = [row for product in dict.fromkeys(products) if (row := look_up(product))]
        self._cards: dict[tuple[str | None, int | None], CardModel] = {}
        self._guesses: dict[str, dict[str, None]] = {}

    def notes(self) -> list[str]:
        return [f"{', '.join(products)}: {guess}." for guess, products in self._guesses.items()]

    def card(self, product: str | None, memory_mib: int | None) -> CardModel:
        if (product, memory_mib) not in self._cards:
            self._cards[product, memory_mib] = self._make(product, memory_mib)
        return self._cards[product, memory_mib]

    def _make(self, product: str | None, memory_mib: int | None) -> CardModel:
        kind = self._spec.devices.kind
        if kind == "emulated" and CPU in self._profile.seconds:
            source, scale, slowdown = self._emulate(product)
        else:
            source, scale = self._estimate(CPU if kind == "cpu" else product)
            scale, slowdown = scale * (GPU_TIME_FACTOR * self._stages_per_card if kind == "gpu" else 1), 1.0
        memory_mib = memory_mib or self._memory(product)
        context = min(CONTEXT_MIB, memory_mib / 8) * MIB if kind == "gpu" else 0
        found = self._profile.cards.get(self._source(product) or "") if kind == "gpu" else None
        timed, timed_scale = self._timed_card(source, scale, slowdown)
        measured = {batch: sums * scale for batch, sums in self._measured(source).items()}
        cut_seconds = min(timed.cut_seconds * timed_scale, _MOST_FOR_A_CUT * min(map(_total, measured.values())))
        measured = {batch: sums * (1 - cut_seconds / _total(sums)) for batch, sums in measured.items()}
        clip_factor, stash_share = self._beside_the_optimizer(timed)
        step = self._sizes.trainable / max(self._sizes.trainable[-1], 1) * self._step_seconds(source) * scale
        known = look_up(product)
        step_copies, has_step_bytes = self._step_memory(source)
        return CardModel(
            product=product,
            memory_mib=memory_mib,
            context_bytes=context,
            room_bytes=self._room(product, memory_mib, context, found.free_mib if found else None),
            slowdown=slowdown,
            measured=measured,
            step=step * clip_factor,
            on_cpu=kind != "gpu",
            uses_ram=kind != "gpu" or bool(known and known.unified_memory),
            step_copies=step_copies,
            has_step_bytes=has_step_bytes,
            whole_error=found.whole_error if found else None,
            pushes=self._pushes(product, source, timed, timed_scale, slowdown),
            cut_seconds=cut_seconds,
            cut_factor=timed.cut_factor,
            stash_share=stash_share,
            clip_factor=clip_factor,
            jitter=timed.jitter,
        )

    def _timed_card(self, source: str, scale: float, slowdown: float) -> tuple[CardProfile, float]:
        """What was timed beside the layers, and what to multiply it by. A core's overheads say nothing of a GPU's."""
        kind, cards = self._spec.devices.kind, self._profile.cards
        if kind == "emulated" and CPU in self._profile.seconds:
            return cards.get(CPU, _UNTIMED), slowdown
        return _UNTIMED if kind == "gpu" and source == CPU else cards.get(source, _UNTIMED), scale

    def _pushes(
        self, product: str | None, source: str, timed: CardProfile, scale: float, slowdown: float
    ) -> PushProfile:
        if self._spec.devices.kind != "gpu":
            on_a_core = estimated_pushes(_ONE_CORE, on_cpu=True)
            return slower_pushes(timed.pushes, scale) if timed.pushes else slower_pushes(on_a_core, slowdown)
        if timed.pushes and self._source(product):
            return slower_pushes(timed.pushes, self._stages_per_card)
        row = look_up(product) or look_up(source) or _UNNAMED
        return slower_pushes(estimated_pushes(row, on_cpu=False), self._stages_per_card)

    def _beside_the_optimizer(self, timed: CardProfile) -> tuple[float, float]:
        """`CardModel.clip_factor` and `stash_share`."""
        if timed.clip_seconds is None or not timed.optimizer_seconds:
            return WSP_STEP_FACTOR if self._spec.sync.mode == "wsp" else 1.0, 0.0
        step = timed.optimizer_seconds + timed.clip_seconds
        return step / timed.optimizer_seconds, timed.stash_seconds / step

    def _room(self, product: str | None, memory_mib: int, context_bytes: float, free_mib: int | None) -> float:
        room = memory_mib * MIB * (1 - self._headroom) - context_bytes
        if free_mib is None:
            return room
        if free_mib * MIB + context_bytes < 0.9 * memory_mib * MIB:
            self._note(product, f"only {free_mib:,} of {memory_mib:,} MiB were free when it was profiled")
        return min(room, free_mib * MIB * (1 - self._headroom))

    def _step_memory(self, source: str) -> tuple[float, bool]:
        """Unless it was measured on one, an optimizer on a GPU is taken to step all its tensors at once."""
        measured = any(layer.peak_bytes is not None for layer in self._profile.layers)
        found = self._profile.cards.get(source) if measured else None
        if self._spec.devices.kind == "gpu" and (found is None or source == CPU):
            return min(1.0, self._profile.optimizer_copies), False
        return found.step_copies if found else 0.0, True

    def _estimate(self, product: str | None) -> tuple[str, float]:
        """Whose times to take, and what to multiply them by."""
        if source := self._source(product):
            return source, 1.0
        sources = sorted(self._profile.seconds)
        sources = [name for name in sources if name != CPU] or sources
        wanted = _ONE_CORE if product == CPU else look_up(product)
        if wanted is None:
            slowest = max(sources, key=self._whole_seconds)
            if slowest != CPU and not self._known:
                self._note(product, f"speed unknown, so the estimate is that of the profile's {slowest!r}")
                return slowest, 1.0
            wanted = self._stand_in(product)
        speed = self._speed(wanted)
        source = min(sources, key=lambda name: (not look_up(name), abs(math.log(self._source_speed(name) / speed))))
        guess = "" if source == CPU or look_up(source) else f" (taken for a {_UNNAMED.product})"
        self._note(product, f"not measured; the estimate scales the times of {source!r}{guess} by specifications")
        return source, self._source_speed(source) / speed

    def _emulate(self, product: str | None) -> tuple[str, float, float]:
        source = self._source(product)
        if source is not None:
            ratio = self._whole_seconds(source) / self._whole_seconds(CPU)
            return (source, 1.0, ratio) if ratio >= 1 else (CPU, 1.0, 1.0)
        own = self._speed(look_up(product) or self._stand_in(product))
        fastest = max(map(self._speed, self._known), default=own)
        slowdown = round((self._spec.devices.slowdown or DEFAULT_SLOWDOWN) * fastest / own, 3)
        return CPU, slowdown, slowdown

    def _source(self, product: str | None) -> str | None:
        """The name under which the profile has this very card."""
        if product is None or product in self._profile.seconds:
            return product
        row = look_up(product)
        names = [name_words(product)]
        if row and row.alias and name_words(row.product) == names[0]:
            names.append(name_words(row.alias))
        return next((name for words in names for name in self._profile.seconds if name_words(name) == words), None)

    def _stand_in(self, product: str | None) -> Specification:
        row = min(self._known or SPECIFICATIONS, key=self._speed)
        self._note(product, f"speed unknown, so the estimate is that of a {row.product}")
        return row

    def _memory(self, product: str | None) -> int:
        found = self._profile.cards.get(self._source(product) or "")
        if found and found.memory_mib and self._spec.devices.kind == "gpu":
            return found.memory_mib
        row = look_up(product)
        mib = int(row.memory_gib * 1024 * REPORTED_SHARE) if row and row.memory_gib else ASSUMED_MEMORY_MIB
        self._note(product, f"no memory label, so the estimate is {mib:,} MiB")
        return mib

    def _step_seconds(self, source: str) -> float:
        """Unmeasured, a step is taken to read and write each of its tensors once at the memory's speed."""
        found = self._profile.cards.get(source)
        if found and found.optimizer_seconds is not None:
            return found.optimizer_seconds
        moved = 2 * (2 + self._profile.optimizer_copies) * float(self._sizes.trainable[-1])
        return moved / (self._source_row(source).memory_gb_per_second * 1e9)

    def _measured(self, source: str) -> dict[int, Vector]:
        by_batch = self._profile.seconds[source]
        return {batch: np.cumsum([(0.0, 0.0), *pairs], axis=0).T.copy() for batch, pairs in by_batch.items()}

    def _whole_seconds(self, source: str) -> float:
        return _total(_at_batch(self._measured(source), self._spec.batch_size))

    def _source_row(self, source: str) -> Specification:
        return _ONE_CORE if source == CPU else look_up(source) or _UNNAMED

    def _source_speed(self, source: str) -> float:
        return self._speed(self._source_row(source))

    def _speed(self, row: Specification) -> float:
        return row.speed(self._spec.precision)

    def _note(self, product: str | None, text: str) -> None:
        self._guesses.setdefault(text, {})[product or "Cards without a product label"] = None
