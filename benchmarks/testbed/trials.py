"""HetPipe's convergence under one manifest."""

from statistics import fmean
from typing import NamedTuple

from benchmarks.testbed.bed import Lesson
from benchmarks.testbed.curves import Point
from benchmarks.testbed.ours import describe, hetpipe_lesson, plan_of
from benchmarks.testbed.tuning import FIRST_RATE, SAMPLES, TUNING_SEED, best_rate
from benchmarks.testbed.watched import UNSTAGGERED
from hetpipe_core.formats.plan import Plan


class Trial(NamedTuple):
    plan: Plan
    curve: list[Point]
    shares: dict[str, list[float]]


def trial(workload, setting, fields, rate, seed=TUNING_SEED, variant=None, length=1):
    """`fields` are the manifest's. Manifests that give the same plan share their runs."""
    bed = getattr(workload, setting).but(lesson=Lesson(SAMPLES[workload.model] * length, rate, seed))
    plan = plan_of(bed, spec := bed.spec(**fields), workload.profile)
    if variant == UNSTAGGERED:
        plan = plan.model_copy(update={"sync": plan.sync.model_copy(update={"staggered": False})})
    key = ["lesson", setting, describe(plan), plan.sync.to_json(), variant, length, rate, seed]
    found = workload.recorded(key, lambda: hetpipe_lesson(bed, spec, plan, variant))
    return Trial(plan, [Point(*point) for point in found["curve"]], found["shares"])


def tuned_rate(workload, setting, fields, length=1, start=None):
    """When pulls land depends on timing, so unlike the peers HetPipe is tuned on the slowed devices and links."""

    def curve_at(rate):
        return trial(workload, setting, fields, rate, length=length).curve

    return best_rate(workload.model, curve_at, start or FIRST_RATE[workload.model])


def waiting(run):
    """The stages' mean share of their time."""
    return f"{fmean(run.shares.get('clock', [0])):.0%}" if run.curve else "none"
