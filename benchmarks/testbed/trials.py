"""HetPipe's convergence under one manifest, at its best learning rate."""

from typing import NamedTuple

from benchmarks.testbed.bed import Lesson
from benchmarks.testbed.curves import Point
from benchmarks.testbed.ours import describe, hetpipe_lesson, plan_of
from benchmarks.testbed.tuning import SAMPLES, TUNING_SEED, best_rate, peer_rate
from benchmarks.testbed.workload import LOCAL_SGD


class Trial(NamedTuple):
    plan: str
    wave_length: int
    rate: float
    curve: list[Point]
    shares: dict[str, list[float]]


def trial(workload, setting, fields, rate, seed=TUNING_SEED, variant=None):
    """`fields` are the manifest's. Manifests that give the same plan share their runs."""
    bed = getattr(workload, setting).but(lesson=Lesson(SAMPLES[workload.model], rate, seed))
    plan = plan_of(bed, spec := bed.spec(**fields), workload.profile)
    key = ["lesson", setting, describe(plan), plan.sync.to_json(), variant, rate, seed]
    found = workload.recorded(key, lambda: hetpipe_lesson(bed, spec, plan, variant))
    curve = [Point(*point) for point in found["curve"]]
    return Trial(describe(plan), plan.sync.wave_length, rate, curve, found["shares"])


def tuned(workload, setting, fields, variant=None):
    """When pulls land depends on timing, so unlike the peers HetPipe is tuned on the slowed devices and links."""

    def at(rate):
        return trial(workload, setting, fields, rate, variant=variant)

    return at(best_rate(workload.model, lambda rate: at(rate).curve, peer_rate(workload, LOCAL_SGD, 4)))
