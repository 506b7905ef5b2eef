"""The inventory and the profile for a job, as this machine can provide them."""

import contextlib
import sys
from pathlib import Path

from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.profile import CPU, Profile
from hetpipe_core.gpus import Inventory, local_inventory, read_inventory
from hetpipe_core.planner import load_profile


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


def measure_here(spec: JobSpec) -> Profile:
    """On one card of each usable model if the job is for GPUs. Otherwise, or if there is none, on a CPU core."""
    import torch

    from hetpipe.profiling import measure_profile

    cards = _local_gpus(spec).gpus if spec.devices.kind == "gpu" else []
    devices = {card.product or CPU: card.resource or CPU for card in reversed(cards) if card.free} or {CPU: CPU}
    with contextlib.redirect_stdout(sys.stderr):  # the task may print
        first, *others = (measure_profile(spec, torch.device(device), name) for name, device in devices.items())
    for other in others:
        first = first.model_copy(update={"seconds": first.seconds | other.seconds, "cards": first.cards | other.cards})
    return first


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
