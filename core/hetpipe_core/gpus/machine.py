"""This machine as an inventory."""

import os
from collections.abc import Iterable

from hetpipe_core.api.job import JobSpec
from hetpipe_core.gpus.inventory import Gpus, Host, Inventory, only_allowed

LOCAL_NODE = "local"


def local_inventory(spec: JobSpec | None = None, cards: Iterable[tuple[str, str, int | None]] = ()) -> Inventory:
    """Each card is a torch device such as cuda:0, its product and its MiB. The device becomes the stage's resource.

    With `devices.stagesPerCard`, a card counts as that many devices, each with an equal part of its memory.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ram_mib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2**20
    shares = (spec and spec.devices.stages_per_card) or 1
    gpus = []
    for device, product, mib in cards:
        share_mib = mib and max(1, mib // shares)
        entry = Gpus(node=LOCAL_NODE, product=product, memory_mib=share_mib, resource=device, free=shares, total=shares)
        gpus.append(only_allowed(entry, spec))
    host = Host(node=LOCAL_NODE, cpu_millis=cores * 1000, ram_mib=ram_mib, pods=2**16, local=True)
    return Inventory(gpus=gpus, hosts=[host])
