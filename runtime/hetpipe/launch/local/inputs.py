"""The inventory, the profile and the plan for a job, as this machine can provide them."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.profile import CPU, CardProfile, Division, Profile
from hetpipe_core.gpus import Inventory, local_inventory, read_inventory
from hetpipe_core.planner import NoPlanError, load_profile, make_plan

CONTEXT_MIB = 512
"""What each further process on a card takes by starting CUDA."""


def job_inputs(spec: JobSpec, nodes: Path | None = None, profile: Path | None = None) -> tuple[Inventory, Profile]:
    """Without `nodes`, this machine: a GPU stage's `resource` is then its torch device, such as cuda:1.

    Without `profile`, the model is measured here, so the task must be importable.
    """
    inventory = read_inventory(nodes, spec) if nodes else this_machine(spec)
    return inventory, load_profile(profile) if profile else measure_here(spec)


def this_machine(spec: JobSpec) -> Inventory:
    if spec.devices.kind == "cpu":
        return local_inventory(spec)
    if spec.devices.kind == "emulated":
        raise HetPipeError("spec.devices.kind is emulated, which needs GPUs to imitate; name them with --nodes FILE")
    inventory = _local_gpus(spec)
    if not inventory.gpus:
        raise HetPipeError(
            "spec.devices.kind is gpu, and torch finds no GPU on this machine; "
            "set it to cpu, or emulate a cluster's GPUs with --nodes FILE"
        )
    return inventory


def measure_here(spec: JobSpec, division: Division | None = None) -> Profile:
    """On one card of each usable model if the job is for GPUs. Otherwise, or if there is none, on a CPU core."""
    import torch

    from hetpipe.profiling import measure_profile

    cards = _local_gpus(spec).gpus if spec.devices.kind == "gpu" else []
    devices = {card.product or CPU: card.resource or CPU for card in reversed(cards) if card.free} or {CPU: CPU}
    with contextlib.redirect_stdout(sys.stderr):  # the task may print
        profiles = [measure_profile(spec, torch.device(device), name, division) for name, device in devices.items()]
    if len({profile.division for profile in profiles}) > 1 and division != "operators":
        return measure_here(spec, "operators")
    # A card on which the model stays whole decides for all, and the others' times are summed to suit it.
    first = min(profiles, key=lambda profile: len(profile.layers))
    seconds, measured = dict(first.seconds), dict(first.cards)
    for profile in profiles:
        seconds |= profile.seconds if len(profile.layers) == len(first.layers) else _as_one_layer(profile)
        measured |= profile.cards
    notices = list(dict.fromkeys(notice for profile in profiles for notice in profile.notices))
    merged = first.model_copy(update={"seconds": seconds, "cards": measured, "notices": notices})
    return shared_by(merged, spec.devices.stages_per_card)


def shared_by(profile: Profile, stages: int | None) -> Profile:
    """The profile with one stage's part of each card's memory, when this many share a card."""
    return profile.model_copy(update={"cards": {name: _share(card, stages) for name, card in profile.cards.items()}})


def plan_here(
    spec: JobSpec,
    inventory: Inventory,
    measure: Callable[[JobSpec, Division | None], Profile] = measure_here,
    **options: Any,
) -> Plan:
    """Profiles the job and plans it. If whole blocks allow no plan, it profiles again with cuts inside them.

    `options` are those of `make_plan`.
    """
    try:
        return make_plan(spec, inventory, measure(spec, None), **options)
    except NoPlanError as refusal:
        if not refusal.finer_cuts_may_help:
            raise
        finer = measure(spec, "operators")
        if finer.unsplittable:
            raise
    return make_plan(spec, inventory, finer, **options)


def _as_one_layer(profile: Profile) -> dict[str, dict[int, list[tuple[float, float]]]]:
    def total(layers: list[tuple[float, float]]) -> tuple[float, float]:
        return sum(forward for forward, _ in layers), sum(backward for _, backward in layers)

    return {
        product: {size: [total(layers)] for size, layers in by_size.items()}
        for product, by_size in profile.seconds.items()
    }


def _share(card: CardProfile, stages: int | None) -> CardProfile:
    if not stages or card.memory_mib is None or card.free_mib is None:
        return card
    free_mib = max(0, card.free_mib - (stages - 1) * CONTEXT_MIB)
    return card.model_copy(update={"memory_mib": card.memory_mib // stages, "free_mib": free_mib // stages})


def _local_gpus(spec: JobSpec) -> Inventory:
    import torch

    from hetpipe.devices import UnusableDevice, check_card, local_cards

    inventory = local_inventory(spec, [(f"cuda:{card.index}", card.product, card.memory_mib) for card in local_cards()])
    gpus = []
    for entry in inventory.gpus:
        try:
            if entry.free and entry.resource:
                check_card(torch.device(entry.resource), spec.precision)
            gpus.append(entry)
        except UnusableDevice as error:
            gpus.append(entry.model_copy(update={"free": 0, "reason": str(error)}))
    return inventory.model_copy(update={"gpus": gpus})
