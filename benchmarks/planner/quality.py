"""How much of their cards' speed the plans for realistic jobs are predicted to get."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.planner.cases import cluster, job, published_profile
from benchmarks.planner.language_models import REFERENCE_CARD, language_model
from benchmarks.planner.timing import EIGHT_MODELS
from hetpipe_core.api.job import JobSpec, Sync
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.profile import Profile
from hetpipe_core.gpus import Inventory, read_inventory
from hetpipe_core.planner import NoPlanError, make_plan
from hetpipe_core.planner.inputs.problem import Problem

Case = tuple[JobSpec, Inventory, Profile]
SYNCHRONOUS: dict[str, Any] = {"sync": {"mode": "synchronous", "waveLength": 8}}


def published_cases(data: Path) -> dict[str, Case]:
    """Published profiles on the paper's 16 cards, and on 64 cards of eight models."""
    clusters = {
        16: read_inventory(data / "nodes" / "four-types.yaml"),
        64: cluster([(product, mib, 4) for product, mib in EIGHT_MODELS.items()] * 2),
    }
    rows = [
        (16, "vgg16", 32, {}),
        (16, "vgg16", 128, {}),
        (16, "resnet101", 64, {}),
        (16, "densenet121", 64, {}),
        (16, "inception_v3", 128, {}),
        (16, "resnet50", 128, SYNCHRONOUS),
        (16, "opt-350m", 2, {}),
        (16, "opt-350m", 2, SYNCHRONOUS),
        (16, "gpt-neo-2.7b", 1, {}),
        (64, "opt-350m", 4, {}),
        (64, "gpt-neo-2.7b", 2, {}),
    ]
    return {
        f"{model}, batch {batch}{', synchronous' * bool(fields)}, {gpus} cards": (
            job(batch, **fields),
            clusters[gpus],
            published_profile(data, model),
        )
        for gpus, model, batch, fields in rows
    }


def large_cases(data: Path) -> dict[str, Case]:
    four = cluster([(REFERENCE_CARD, 24576, 4)], ram_mib=128 * 1024)
    papers = read_inventory(data / "nodes" / "four-types.yaml")
    return {
        "3.3B in bf16, batch 4, four 24 GB cards": (job(4, precision="bf16"), four, language_model("3.3B")),
        "3.3B in bf16, batch 32, four 24 GB cards": (job(32, precision="bf16"), four, language_model("3.3B")),
        "8B in fp32, batch 64, the paper's cluster": (job(64), papers, language_model("8B", 4)),
        "70B with nf4 and LoRA, batch 32, the paper's cluster": (
            job(32, precision="fp16"),
            papers,
            language_model("70B", lora=True),
        ),
    }


def share_of_cards(plan: Plan, case: Case) -> float:
    """The plan's speed over the sum of all cards' speeds, were each to pass whole minibatches through all layers."""
    problem = Problem(*case)
    speeds = (problem.pools[pool].card.speed(problem.spec.batch_size) for pool in problem.devices)
    return plan.samples_per_second / sum(speeds)


def _share_and_wave(plan: Plan, case: Case) -> str:
    return f"{share_of_cards(plan, case):.2f} ({plan.sync.wave_length})"


def report(data: Path) -> Iterator[str]:
    yield "| Job | Cards | Workers | Microbatches | Samples/s | Share (L) | Unsplit | Isotropic, int4 (L) |"
    yield "| --- " * 8 + "|"
    for name, case in (large_cases(data) | published_cases(data)).items():
        spec, inventory, profile = case
        plan = make_plan(*case)
        parts = max(worker.microbatches for worker in plan.workers)
        never_split = spec.model_copy(update={"plan": spec.plan.model_copy(update={"microbatches": 1})})
        try:
            unsplit = f"{share_of_cards(make_plan(never_split, inventory, profile), case):.2f}" if parts > 1 else ""
        except NoPlanError:
            unsplit = "does not fit"
        isotropic = ""
        if spec.sync.mode == "wsp" and len(plan.workers) > 1:
            reshaping = spec.model_copy(update={"sync": Sync(merge="isotropic", compression="int4")})
            isotropic = _share_and_wave(make_plan(reshaping, inventory, profile), case)
        yield (
            f"| {name} | {len(plan.stages)} | {len(plan.workers)} | {f'up to {parts}' if parts > 1 else 'none'} "
            f"| {plan.samples_per_second:,.4g} | {_share_and_wave(plan, case)} | {unsplit} | {isotropic} |"
        )
