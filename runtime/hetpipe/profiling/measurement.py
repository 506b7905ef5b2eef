"""Fills in a profile for one division of the model: its sizes and times, and the verdicts of the checks."""

from collections.abc import Sequence
from typing import Any

import torch

from hetpipe.data.facts import describe_data
from hetpipe.devices import MIB
from hetpipe.profiling import rehearsal
from hetpipe.profiling.layered import LayeredModel
from hetpipe.profiling.optimizer_cost import optimizer_cost, why_unmergeable
from hetpipe.profiling.push_cost import push_cost
from hetpipe.profiling.samples import survey
from hetpipe.profiling.sizes import Ownership, describe_layers, find_ties, with_ties_crossing
from hetpipe.profiling.times import rest_of
from hetpipe.profiling.walk import LayerCost, Use, Walk, scaled
from hetpipe.profiling.whole import Times, run_whole, sizes_that_fit
from hetpipe.splitting.checks.microbatches import why_indivisible
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.stage.weights import master_dtype
from hetpipe.task import Task
from hetpipe.weights.origins import notices_of
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.profile import PROFILE_VERSION, CardProfile, Profile

CPU_CHECK_SECONDS = 45
"""If checking microbatches would take a CPU core longer, that is left to the first stage."""
_CHECKED_SAMPLES = 9
"""The check runs three samples as a whole and in parts, and recomputes."""
_CHECKED_VALUES_A_SECOND = 2e7
"""It also loads each weight several times."""
_ENDLESS = 2**53

_ESTIMATED = "some layers are too slow to run in full on a CPU core, so their times are scaled up from parts of them"
_NOT_COMPILED = "spec.compile is set, but the profile is of uncompiled layers, which are usually slower and larger"


class Profiler:
    def __init__(self, task: Task, spec: JobSpec, device: torch.device, product: str, startup_bytes: int) -> None:
        self.task, self.spec, self.device, self.product = task, spec, device, product
        self.startup_bytes = startup_bytes
        self._card_sizes = _card_sizes(device)
        self._data = describe_data(task, spec)
        self._batches = survey(task, spec)

    def profile(self, model: LayeredModel) -> Profile:
        state = PythonState(self.task)
        try:
            profile, seconds_to_check = self._measure(model)
        finally:
            state.restore()
        return self._checked(profile, model, seconds_to_check)

    def _measure(self, model: LayeredModel) -> tuple[Profile, float]:
        spec, batches = self.spec, self._batches
        uses: dict[Use, dict[int, Any]] = {"time": batches.typical}
        if batches.longest is not None:
            uses["memory"] = batches.longest
        walk = Walk(model, spec, uses)
        walk.graph.check_variety(batches.outlines, self._minibatches())
        costs = walk.measure()
        seconds = self._seconds(costs)
        fitting = {size: walk.first["time"][size] for size in sizes_that_fit(model, costs, seconds)}
        whole = run_whole(model, spec, fitting, seconds)
        seconds = whole.seconds

        ownership, trainable = Ownership(model, walk.graph), model.tensors.trainable
        weights = [{name: trainable[name] for name in owned if name in trainable} for owned in ownership.owned]
        optimizer = optimizer_cost(self.task, weights, self.device, rest_of(spec))
        layers = describe_layers(model, walk.graph, ownership, costs, spec.batch_size)
        layers = [
            layer.model_copy(update={"step_bytes": n}) for layer, n in zip(layers, optimizer.step_bytes, strict=True)
        ]
        card = CardProfile(
            **self._card_sizes,
            optimizer_seconds=optimizer.seconds,
            step_copies=optimizer.step_copies,
            whole_error=whole.whole_error,
            cut_seconds=whole.cut_seconds,
            cut_factor=whole.cut_factor,
            jitter=whole.jitter,
            pushes=push_cost(trainable.values(), self.device, rest_of(spec)),
            clip_seconds=optimizer.clip_seconds,
            stash_seconds=optimizer.stash_seconds,
        )
        ties, in_blocks = find_ties(model), model.splitter is not None and model.splitter.division == "blocks"
        notices = [
            *self._data.notices,
            *notices_of(self.task.model),
            *(model.splitter.notices if model.splitter else []),
        ]
        notices += [_ESTIMATED] * any(cost.estimated for cost in costs) + [_NOT_COMPILED] * bool(spec.compile)
        profile = Profile(
            format_version=PROFILE_VERSION if in_blocks else 1,
            division="blocks" if in_blocks else "operators",
            model=spec.task,
            layers=layers if in_blocks else with_ties_crossing(layers, ties),
            ties=ties,
            sized_samples=spec.batch_size,
            seconds={self.product: seconds},
            cards={self.product: card},
            value_bytes=master_dtype(self.task.model).itemsize,
            optimizer_copies=optimizer.copies,
            unmergeable=why_unmergeable(self.task, weights, self.device),
            samples=self._data.size,
            startup_mib=self.startup_bytes // MIB,
            notices=notices,
        )
        kinds = {signature: layer for layer, signature in enumerate(walk.signatures)}.values()
        smallest = min(seconds)
        values = sum(model.tensors.tensors[name].numel() for layer in kinds for name in ownership.reads[layer])
        passes = sum(sum(seconds[smallest][layer]) for layer in kinds) / smallest
        return profile, _CHECKED_SAMPLES * passes + values / _CHECKED_VALUES_A_SECOND

    def _checked(self, profile: Profile, model: LayeredModel, seconds_to_check: float) -> Profile:
        spec, verdicts = self.spec, {}
        stored = sum(each.fixed + rehearsal.SAMPLES * each.per_sample for each in map(profile.stored, profile.layers))
        small = model.weight_bytes() <= rehearsal.WEIGHT_BYTES and stored <= rehearsal.ACTIVATION_BYTES
        notices = [*profile.notices, *(rehearsal.rehearse(model, spec) if small else [])]
        if spec.plan.microbatches is None and (self.device.type != "cpu" or seconds_to_check <= CPU_CHECK_SECONDS):
            verdicts = {"microbatches_checked": True, "indivisible": why_indivisible(self.task, spec, self.device)}
        return profile.model_copy(update={**verdicts, "notices": list(dict.fromkeys(notices))})

    def _seconds(self, costs: Sequence[LayerCost]) -> Times:
        """A size that does not fit a card is left out. One that was too much for a CPU core is scaled."""
        sizes = set(costs[-1].seconds)
        if self.device.type == "cpu":
            sizes |= {size for size in self._batches.typical if size > max(sizes)}

        def at(cost: LayerCost, size: int, direction: int) -> float:
            return scaled({measured: pair[direction] for measured, pair in cost.seconds.items()}, size)

        return {size: [(at(cost, size, 0), at(cost, size, 1)) for cost in costs] for size in sorted(sizes)}

    def _minibatches(self) -> int:
        spec = self.spec
        return spec.minibatches or (spec.epochs or 1) * (self._data.size or _ENDLESS) // spec.batch_size


def _card_sizes(device: torch.device) -> dict[str, Any]:
    if device.type != "cuda":
        return {}
    torch.cuda.empty_cache()
    # Weights that the task has put on the card already are part of what will be planned.
    free = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return {"memory_mib": torch.cuda.get_device_properties(device).total_memory // MIB, "free_mib": free // MIB}
