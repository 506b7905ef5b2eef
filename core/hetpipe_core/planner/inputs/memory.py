"""What a stage keeps on its device.

Its weights, their gradients and the optimizer's state are always there. Activations and the optimizer's temporary
tensors come on top at different times, so a stage has two peaks: one in a pass and one in a step. A push that reshapes
or encodes follows the step, and has the room of the gradients too.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import resolve_sync
from hetpipe_core.formats.profile import Profile
from hetpipe_core.planner.inputs.cards import CardModel
from hetpipe_core.planner.inputs.pushes import PushModel
from hetpipe_core.planner.inputs.sizes import SHORT_MODEL, Bytes, Linear, Positions, Sizes, StageBytes, Vector
from hetpipe_core.wsp.rules import Rules


class StageRole(NamedTuple):
    """All about a stage's place in its pipeline that changes its memory."""

    copies: float
    """Of its trainable weights: with their gradients, the optimizer's state and any stashed versions."""
    held: int = 1
    """The passes whose activations it keeps."""
    queued: int = 0
    """The inputs that may have arrived."""
    stashed: int = 0
    """Of `copies`: the versions of its weights that held minibatches use. They have the model's own types."""
    drains: bool = True
    """Whether the pipeline is empty during an optimizer step."""
    pushes: bool = False
    """Whether it reshapes or encodes its pushes."""


class MemoryModel:
    """Tells how much of its device a stage needs, and how many samples a pass can then have."""

    def __init__(
        self, spec: JobSpec, profile: Profile, sizes: Sizes, pushes: PushModel, plan_version: int, ram: Vector
    ) -> None:
        """`ram` is `RamModel.by_position`."""
        self._ram, self._pushes = ram, pushes
        self._sizes, self._sync = sizes, resolve_sync(spec, 1, 1, plan_version)
        self._for_release_1 = plan_version == 1
        self.ema_copies = int(spec.ema is not None)
        """In an elastic attempt every worker keeps the average."""
        self.least_copies = 2 + profile.optimizer_copies + self.ema_copies
        self._maps_weights = spec.devices.kind == "cpu" and not self._for_release_1
        self.roles = cache(self._roles)
        self.most_samples = cache(self._most_samples)
        self._small_tables = lru_cache(maxsize=512)(self._small_table)

    def _roles(self, stages: int, in_flight: int, exchanging: bool, parts_per_step: int = 1) -> list[StageRole]:
        """With several `parts_per_step`, the worker splits its minibatches and `in_flight` does not apply."""
        if parts_per_step == 1:
            roles = [self._unsplit_role(stage, stages, in_flight, exchanging) for stage in range(stages)]
        else:
            rules = Rules(1, 1, microbatches=parts_per_step)
            held = [rules.held(stage, stages) for stage in range(stages)]
            roles = [StageRole(self.least_copies, held[stage], held[max(stage - 1, 0)]) for stage in range(stages)]
        pushes = exchanging and (self._pushes.reshapes or self._pushes.encodes)
        return [role._replace(pushes=pushes) for role in roles]

    def _unsplit_role(self, stage: int, stages: int, in_flight: int, exchanging: bool) -> StageRole:
        held = Rules(in_flight, in_flight).held(stage, stages)
        copies, synchronous = self.least_copies, self._sync.mode == "synchronous"
        if self._for_release_1 and (synchronous or exchanging):
            copies += 1  # the gradient's accumulator, or the weights at the start of the wave
        if synchronous or in_flight == 1:
            return StageRole(copies, held, in_flight)
        stashed = held if stage < stages - 1 else 0
        if stashed:
            copies += stashed + (self._sync.weight_version == "predicted")
        if stage > 0 and self._sync.weight_version == "uniform":
            copies += in_flight
        return StageRole(copies, held, in_flight, stashed=stashed, drains=False)

    def device_bytes(
        self, card: CardModel, role: StageRole, recompute: bool, samples: int, start: int, end: int
    ) -> float:
        peaks = self._peaks(card, role, recompute, self._sizes.of_stage(start, end), self._mapped(start, end))
        return float(max(fixed + samples * per_sample for fixed, per_sample in peaks))

    def _most_samples(self, card: CardModel, role: StageRole, recompute: bool, start: int, end: int) -> float:
        """The largest pass with which this stage fits. It is below 1 if none does."""
        if self._ram.item(end) - self._ram.item(start) > card.ram_bytes:
            return 0.0
        peaks = self._peaks(card, role, recompute, self._sizes.of_stage(start, end), self._mapped(start, end))
        return float(_samples_within(card.room_bytes, peaks))

    def most_samples_table(self, card: CardModel, role: StageRole, recompute: bool, positions: Positions) -> Vector:
        """`most_samples` from a row's position to a column's."""
        if len(positions) <= SHORT_MODEL + 1:
            return self._small_tables(card, role, recompute, positions.tobytes())
        return self._table(card, role, recompute, positions)

    def _small_table(self, card: CardModel, role: StageRole, recompute: bool, positions: bytes) -> Vector:
        return self._table(card, role, recompute, np.frombuffer(positions, np.intp))

    def _table(self, card: CardModel, role: StageRole, recompute: bool, positions: Positions) -> Vector:
        starts = positions[:, None]
        stages, mapped = self._sizes.of_all_stages(positions), self._mapped(starts, positions)
        most = _samples_within(card.room_bytes, self._peaks(card, role, recompute, stages, mapped))
        has_ram = self._ram[positions] - self._ram[starts] <= card.ram_bytes
        return np.where(has_ram & (positions > starts), most, 0)

    def _mapped(self, start: int | Positions, end: int | Positions) -> Bytes:
        return self._sizes.mapped[end] - self._sizes.mapped[start] if self._maps_weights else 0.0

    def _peaks(
        self, card: CardModel, role: StageRole, recompute: bool, stage: StageBytes, mapped: Bytes
    ) -> list[Linear]:
        tied_copies = 1 + (1 if role.drains else role.queued)  # the gradient, and the weight for each step in flight
        weights = stage.frozen - mapped + role.copies * stage.trainable
        weights = weights + max(role.stashed, 1) * stage.casts + tied_copies * stage.tied
        weights = weights - role.stashed * 2 * stage.narrow  # a 16-bit weight is stashed only as its cast

        other_passes = 0 if recompute else role.held - 1
        kept_inputs = role.queued + (role.held if recompute else 0)
        waiting = Linear(
            other_passes * stage.stored.fixed + (role.queued + role.held) * stage.inputs.fixed + stage.outputs.fixed,
            other_passes * stage.stored.per_sample + kept_inputs * stage.inputs.per_sample + stage.outputs.per_sample,
        )
        in_a_pass = Linear(weights + waiting.fixed + stage.peak.fixed, waiting.per_sample + stage.peak.per_sample)
        if self._for_release_1:
            return [in_a_pass]

        temporary = card.step_copies * stage.trainable
        if card.has_step_bytes:
            temporary = np.maximum(temporary, stage.largest_step)
        if role.pushes:
            pushing = self._pushes.temporary_bytes(stage.largest_matrix, stage.largest_side, stage.trainable)
            temporary = np.maximum(temporary, pushing - stage.trainable)
        if role.drains:
            return [in_a_pass, Linear(weights + temporary, 0.0)]
        return [in_a_pass, Linear(weights + temporary + waiting.fixed, waiting.per_sample)]


def _samples_within(room: float, peaks: list[Linear]) -> Bytes:
    most: Bytes = 2.0**53
    for fixed, per_sample in peaks:
        most = np.minimum(most, (room - fixed) / np.maximum(per_sample, 1e-9))
    return most
