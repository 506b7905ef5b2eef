"""HetPipe's convergence under one manifest."""

from typing import NamedTuple

from benchmarks.testbed.bed import Lesson
from benchmarks.testbed.curves import SAMPLES, TUNING_SEED, Point, samples_to
from benchmarks.testbed.ours import hetpipe_lesson, plan_of
from benchmarks.testbed.peers.settings import DDP, TUNED
from benchmarks.testbed.tuning import best_rate
from hetpipe_core.formats.plan import Plan


class Trial(NamedTuple):
    plan: Plan
    curve: list[Point]
    seconds: float
    """Of training, by the job's own clock."""
    waiting: float
    """On the clock, as a share of the stages' time."""

    def seconds_to(self, model, target):
        return samples_to(model, self.curve, target) * self.seconds / (self.curve[-1].samples if self.curve else 1)


def trial(workload, setting, fields, rate, seed=TUNING_SEED, length=1):
    """`fields` are the manifest's. When pulls land depends on timing, so it runs on the slowed devices and links."""

    def measure():
        bed = getattr(workload, setting).but(lesson=lesson)
        plan = plan_of(bed, spec := bed.spec(**fields), workload.profile)
        return hetpipe_lesson(bed, spec, plan) | {"plan": plan.to_json()}

    lesson = Lesson(SAMPLES[workload.model] * length, rate, seed)
    found = workload.of_hetpipe(["lesson", setting, fields, lesson], measure)
    curve = [Point(*point) for point in found["curve"]]
    return Trial(Plan.model_validate(found["plan"]), curve, found["seconds"], found["waiting"])


def tuned_rate(workload, setting, fields, start=None):
    def curve_at(rate):
        return trial(workload, setting, fields, rate).curve

    return best_rate(workload.model, curve_at, start or TUNED[workload.model][DDP].rate)
