"""Made-up clusters and models."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.profile import CardProfile, Layer, Profile
from hetpipe_core.gpus import Gpus, Host, Inventory
from hetpipe_core.planner import load_profile

MB = 10**6
WITH_BATCH_NORM = ("resnet50", "resnet101", "densenet121", "inception_v3")


def published_profile(data: Path, model: str) -> Profile:
    """With what HetPipe's own profiler would add about microbatches."""
    profile = load_profile(data / "profiles" / "layers" / f"{model}.json")
    return profile.model_copy(update={"indivisible": "it has batch norm" if model in WITH_BATCH_NORM else None})


def job(batch_size: int, **fields: Any) -> JobSpec:
    """Unless it says otherwise, it averages uncompressed steps, under which the planner aims at speed alone."""
    sync = {"merge": "average", "compression": "none", **fields.pop("sync", {})}
    return JobSpec.model_validate({"task": "model:task", "batchSize": batch_size, "sync": sync, **fields})


def cluster(nodes: Sequence[tuple[str | None, int | None, int]], ram_mib: int = 2**20) -> Inventory:
    """Each node as its product, the MiB of a card, and the number of cards."""
    names = [f"node-{index:03}" for index in range(len(nodes))]
    return Inventory(
        gpus=[
            Gpus(node=name, product=product, memory_mib=mib, resource="nvidia.com/gpu", free=count, total=count)
            for name, (product, mib, count) in zip(names, nodes, strict=True)
        ],
        hosts=[Host(node=name, cpu_millis=64_000, ram_mib=ram_mib) for name in names],
    )


def small_case(seed: int) -> tuple[JobSpec, Inventory, Profile]:
    """Two to five cards of up to three models, and up to eight uneven layers. Memory, links or neither may bind."""
    draw = random.Random(seed)
    count, batch = draw.randint(3, 8), draw.choice([1, 2, 3, 4, 6])
    layers = [
        Layer(
            name=f"layer{index}",
            parameter_bytes=4 * int(draw.uniform(0.5, 10) ** 2 * MB / 2),
            output_bytes=int(draw.uniform(0.5, 4) ** 2 * MB),
            stored_bytes=int(draw.uniform(20, 600) * MB / batch),
        )
        for index in range(count)
    ]
    whole_mib = sum(5 * layer.parameter_bytes + batch * (layer.stored_bytes or 0) for layer in layers) / 2**20
    work = [draw.uniform(0.002, 0.03) for _ in layers]
    seconds, memory = {}, {}
    for product in "ABC":
        slowness = draw.choice([1, 1.2, 2, 3, 8])
        times = [each * slowness * draw.uniform(0.8, 1.25) for each in work]
        seconds[product] = {size: [(t * (0.5 + size), 2 * t * (0.5 + size)) for t in times] for size in (1, 8)}
        memory[product] = int(whole_mib * draw.choice([0.5, 0.7, 1, 1.5, 4]))
    nodes, left = [], draw.choice([2, 3, 3, 4, 4, 4, 4, 5])
    while left:
        product, cards = draw.choice("ABC"), draw.randint(1, min(left, 3))
        nodes.append((product, memory[product], cards))
        left -= cards
    spec = job(
        batch,
        network={"betweenNodesGbps": draw.choice([0.5, 2, 10, 100]), "withinNodeGbps": draw.choice([20, 100])},
        sync={"mode": draw.choice(["wsp", "wsp", "wsp", "synchronous"]), "clockDistance": draw.choice([0, 0, 1])},
    )
    cards = {product: CardProfile(optimizer_seconds=draw.uniform(0, 0.02)) for product in seconds}
    return spec, cluster(nodes), Profile(model=f"case-{seed}", layers=layers, seconds=seconds, cards=cards)
