"""Makes a stage save snapshots, and tries the variants of the update rule that no manifest can ask for."""

import math
import time

from benchmarks.testbed.curves import is_due, save_snapshot
from hetpipe.stage import main
from hetpipe.stage.updates import WspUpdates
from hetpipe_core.attempt import StageId

WHOLE_CLIP, EQUAL_CLIP, EQUAL_WEIGHTS = "clipNorm on each stage", "clipNorm / √stages", "equal weights"


def watch_updates(attempt, name, variant):
    """The snapshots are the servers' weights, when they reach worker 0. A lone worker saves its own."""

    class Watched(WspUpdates):
        saved = 0

        def __post_init__(self):
            super().__post_init__()
            if variant in (WHOLE_CLIP, EQUAL_CLIP):
                stages = len(self.plan.stages) / len(self.plan.workers)
                self._clip = self.plan.sync.clip_norm / (math.sqrt(stages) if variant == EQUAL_CLIP else 1)
            if variant == EQUAL_WEIGHTS:
                push = self.exchange.push
                self.exchange.push = lambda wave, values, count: push(wave, values, float(count > 0))

        def catch_up(self, limit):
            clock = min(limit, self.exchange.clock)
            self.save(clock, self.exchange._pulls[clock].values)
            super().catch_up(clock)

        def end_wave(self):
            super().end_wave()
            if not self.exchange.active:
                self.save(self._waves, self.weights.flat)

        def save(self, waves, values):
            last = self.deal.wave(waves - 1)
            samples = last.offset + last.size
            if name in _first_worker(attempt) and is_due(self.saved, samples, self.deal.total):
                save_snapshot(attempt.output_dir, name, samples, time.monotonic(), self.weights.split(values))
            self.saved = samples

    main.WspUpdates = Watched


def _first_worker(attempt):
    return [str(StageId(0, stage)) for stage in range(len(attempt.plan.workers[0].stages))]
