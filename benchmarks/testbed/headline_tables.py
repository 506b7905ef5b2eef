"""Prints the headline's tables from what is recorded, and measures nothing."""

import math
from contextlib import suppress
from itertools import cycle
from statistics import median

from benchmarks.testbed.curves import SAMPLES, SEEDS, final_quality, samples_to
from benchmarks.testbed.headline import TO_TARGET, contenders, hetpipe_length, hetpipe_trial, turns_of
from benchmarks.testbed.models import IMAGE_MODELS, MODELS
from benchmarks.testbed.ours import describe
from benchmarks.testbed.peers.lessons import peer_curve, target_of
from benchmarks.testbed.peers.settings import DDP, TUNED
from benchmarks.testbed.records import NotRecorded
from benchmarks.testbed.tables import figure, grade, grades, show, spread
from benchmarks.testbed.workload import HETPIPE, LIMIT

TITLES = {"gpt": "GPT", "vgg": "VGG", "resnet": "ResNet", "full": "GPT, fully fine-tuned", "lora": "GPT, with LoRA"}
ABSENT = "not measured"


def cell(make, *arguments):
    try:
        return make(*arguments)
    except NotRecorded:
        return ABSENT


def speeds(workload, contender, setting, turns):
    """Of the turns that have been taken."""
    found = [workload.speed(contender, setting, 0)]
    with suppress(NotRecorded):
        for turn in turns_of(contender, setting, turns)[1:]:
            found.append(workload.speed(contender, setting, turn))
    return found


def curves(workload, contender, length=1):
    if contender == HETPIPE:
        return [hetpipe_trial(workload, seed, length).curve for seed in SEEDS]
    return [peer_curve(workload.records, workload.model, contender, seed) for seed in SEEDS]


def megabits(bed):
    return f"{bed.bits_per_second / 1e6:.3g}" if bed.bits_per_second else "unshaped"


def quality_row(workload):
    model = workload.model
    ddp, images = TUNED[model][DDP], model in IMAGE_MODELS

    def finals(contender):
        return [final_quality(model, curve) for curve in curves(workload, contender)]

    def difference():
        pairs = list(zip(finals(HETPIPE), finals(ddp), strict=True))
        if images:
            return spread([100 * (ours - theirs) for ours, theirs in pairs], "+.1f") + " points"
        return spread([ours / theirs - 1 for ours, theirs in pairs], "+.1%")

    ends = [cell(lambda each=each: grades(model, finals(each))) for each in (ddp, HETPIPE)]
    name = f"{TITLES[model]}: {'accuracy' if images else 'loss'}"
    return [name, f"{SAMPLES[model]:,}", f"{ddp.rate:g}", *ends, cell(difference)]


def time_table(workload, turns):
    model, rate = workload.model, TUNED[workload.model][DDP].rate

    def target():
        return target_of(workload.records, model)

    def samples(contender):
        length = hetpipe_length(workload) if contender == HETPIPE else 1
        return [samples_to(model, curve, target()) for curve in curves(workload, contender, length)]

    def seconds(contender):
        return [n / speed for n, speed in zip(samples(contender), cycle(speeds(workload, contender, "slow", turns)))]

    def ratio(contender):
        theirs = median(seconds(contender))
        return figure(median(seconds(HETPIPE)) / theirs if math.isfinite(theirs) else theirs, ".2f")

    def our_settings():
        return f"rate {rate:g}" + (", length 2" if hetpipe_length(workload) == 2 else "")

    columns = (
        lambda contender: spread(samples(contender)),
        lambda contender: spread(speeds(workload, contender, "slow", turns)),
        lambda contender: spread(seconds(contender)),
        ratio,
    )
    rows = []
    for contender in contenders(model, "slow"):
        names = (HETPIPE, cell(our_settings)) if contender == HETPIPE else (contender.name, contender.settings)
        rows.append([*names, *(cell(column, contender) for column in columns)])
    goal, links = cell(lambda: grade(model, target())), cell(lambda: megabits(workload.slow))
    header = [TITLES[model], "Settings", "Samples", "Samples a second", "Seconds", "HetPipe's time over it"]
    show(f"Time to the target ({goal}) on slow links (Mbit/s: {links})", header, rows)


def speed_table(workloads, setting, turns):
    """A share of the limit compares runs of the same turn."""

    def of_limit(workload, contender):
        own, limits = (speeds(workload, each, setting, turns) for each in (contender, LIMIT))
        return spread([speed / limit for speed, limit in zip(own, limits, strict=False)], ".2f")

    def row(name, make, *arguments):
        return [name, *(cell(make, workload, *arguments) for workload in workloads)]

    rows = [
        row("Mbit/s", lambda workload: megabits(getattr(workload, setting))),
        row("the limit, in samples a second", lambda workload: spread(speeds(workload, LIMIT, setting, turns))),
    ]
    for contender in contenders(None, setting)[1:]:
        name = HETPIPE if contender == HETPIPE else f"{contender.name}, period {contender.period}"
        rows.append(row(f"{name}, as a share of it", of_limit, contender))
    if setting == "slower":
        rows.append(row("HetPipe's bits for a weight, each way", bits))
    show(f"Speed on {setting} links", ["", *(TITLES[workload.model] for workload in workloads)], rows)


def bits(workload):
    found = workload.hetpipe_run("slower", 0)["bits"]
    return "no weight leaves its node" if found is None else f"{found:.1f}"


def plan_row(workload):
    def timed(setting):
        if setting == "slow" and workload.model not in MODELS:
            return describe(hetpipe_trial(workload, SEEDS[0]).plan)
        return workload.hetpipe_run(setting, 0)["plan"]

    return [TITLES[workload.model], *(cell(timed, setting) for setting in ("fast", "slow", "slower"))]


def report(workloads, turns):
    header = ["Task", "Samples", "Rate", DDP, HETPIPE, "HetPipe against DDP"]
    show("Quality after equal samples", header, [quality_row(workloads[m]) for m in TUNED if m in workloads])
    for model in TO_TARGET:
        if model in workloads:
            time_table(workloads[model], turns)
    if timed := [workloads[model] for model in MODELS if model in workloads and workloads[model].emulated]:
        speed_table(timed, "slower", turns)
        speed_table(timed, "fast", turns)
    header = ["Task", "Fast links", "Slow links", "Slower links"]
    show("HetPipe's plans", header, [plan_row(workload) for workload in workloads.values()])
