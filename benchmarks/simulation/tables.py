"""The tables of docs/merge.md. Every run has the learning rate that is best for DDP on its task."""

from statistics import mean

from benchmarks.simulation.lockstep import Setting
from benchmarks.simulation.runs import DDP
from benchmarks.simulation.tasks import TASKS
from benchmarks.testbed.tables import show
from hetpipe_core.wsp.merge import isotropic_factor

TUNING_SEED, SEEDS = (0,), (1, 2, 3)
SCRATCH = "from scratch"
WITH_SEEDS = (SCRATCH, "fine-tuning", "LoRA")
MERGES = ("average", "isotropic")
LARGEST_FACTOR = 32**0.25
"""The most that the rule allows for matrices of the GPT's width."""


def wsp(merge="isotropic", workers=8, wave_length=2, stages=1, compression="int4"):
    reshaped = merge == "isotropic"
    factor = isotropic_factor(workers) if reshaped else 1.0
    return Setting((1,) * workers, wave_length, stages, reshaped, factor, compression)


def against_ddp(runs, task, setting, seeds=TUNING_SEED):
    """The loss over that of DDP with the same seed: the mean, and the range of several."""
    ratios = [runs.quality(task, setting, seed)["loss"] / runs.quality(task, DDP, seed)["loss"] - 1 for seed in seeds]
    return f"{mean(ratios):+.1%}" + (f" ({min(ratios):+.1%} to {max(ratios):+.1%})" if len(seeds) > 1 else "")


def by_seed(runs):
    rows = []
    for task in WITH_SEEDS:
        loss = mean(runs.quality(task, DDP, seed)["loss"] for seed in SEEDS)
        rows.append([task, f"{runs.best_rate(task):g}", f"{loss:.3f}", against_ddp(runs, task, wsp(), SEEDS)])
    show("Eight workers, waves of 2, 4 bits, three seeds", ["Task", "Rate", "DDP's loss", "isotropic"], rows)


def by_task(runs):
    rows = []
    for task in (task for task in TASKS if task not in WITH_SEEDS):
        merged = [against_ddp(runs, task, wsp(merge)) for merge in MERGES]
        rows.append([task, f"{runs.best_rate(task):g}", f"{runs.quality(task)['loss']:.3f}", *merged])
    accuracies = [runs.quality("conv net", setting)["accuracy"] for setting in (DDP, *map(wsp, MERGES))]
    rows.append(["conv net, accuracy", "", *(f"{accuracy:.1%}" for accuracy in accuracies)])
    show("The other tasks", ["Task", "Rate", "DDP", *MERGES], rows)


def by_schedule(runs):
    tasks, rows = (*WITH_SEEDS, "conv net"), []
    for workers, stages, length in [(8, 1, 2), (8, 1, 6), (8, 1, 16), (2, 4, 4)]:
        settings = [wsp(merge, workers, length, stages) for merge in MERGES]
        cells = [" / ".join(against_ddp(runs, task, setting) for setting in settings) for task in tasks]
        rows.append([workers, stages, length, *cells])
    show("Waves and pipelines: average / isotropic", ["Workers", "Stages", "Wave", *tasks], rows)


def by_factor(runs):
    def cell(setting):
        return " / ".join(against_ddp(runs, task, setting) for task in (SCRATCH, "fine-tuning"))

    factors = [*map(isotropic_factor, (1, 2, 4, 8)), LARGEST_FACTOR]
    rows = [[count, *(cell(wsp(workers=count)._replace(factor=factor)) for factor in factors)] for count in (2, 4, 8)]
    rows.append(["8, not reshaped", cell(wsp("average")), "", "", cell(wsp()._replace(reshaped=False)), ""])
    show("The factor: from scratch / fine-tuning", ["Workers", *(f"{factor:.3g}" for factor in factors)], rows)


def by_compression(runs):
    rows = [
        [compression, *(against_ddp(runs, task, wsp("average", compression=compression)) for task in WITH_SEEDS)]
        for compression in ("none", "int8", "int4")
    ]
    show("Compression, under the average", ["Compression", *WITH_SEEDS], rows)


TABLES = {"seeds": by_seed, "tasks": by_task, "waves": by_schedule, "factor": by_factor, "compression": by_compression}
