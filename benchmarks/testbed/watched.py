"""Makes a stage save snapshots, and tries the variants of the update rule that no manifest can ask for."""

import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.testbed.curves import is_due, save_snapshot
from hetpipe.stage import main
from hetpipe.stage.updates import WspUpdates
from hetpipe_core.attempt import StageId

WHOLE_CLIP, EQUAL_WEIGHTS, UNSTAGGERED = "clipNorm on each stage", "equal weights", "not staggered"


def watch_updates(attempt, name, variant):
    """A snapshot holds the servers' weights as they last reached worker 0. A lone worker saves its own."""
    saves = name in [str(StageId(0, stage)) for stage in range(len(attempt.plan.workers[0].stages))]
    aside = ThreadPoolExecutor(1)  # what another thread does is not slowed

    class Watched(WspUpdates):
        def __post_init__(self):
            super().__post_init__()
            self.saved, self.servers = 0, self.weights.flat.clone() if self.fragments else self.weights.flat
            if variant == WHOLE_CLIP:
                self._clip = self.plan.sync.clip_norm

        def _absorb(self, gradients):
            if variant == EQUAL_WEIGHTS:
                gradients.count = min(gradients.count, 1)
            super()._absorb(gradients)

        def catch_up(self, limit):
            for replica in self._replicas:
                if replica.can_catch_up(clock := min(limit, replica.fragment.clock)):
                    if saves:
                        self.remember(replica, clock)
                    replica.catch_up(clock)
            super().catch_up(0)
            self.save(self.clock)

        def push(self):
            super().push()
            if not self.fragments:
                self.save(self._minibatches // self._rules.wave_length)

        def remember(self, replica, clock):
            """The stage adds its later pushes, if there are any, to the pulled tensor."""
            values = replica.fragment._pulls[clock].values
            aside.submit(self.unpack, replica.fragment.spans, values.clone() if replica._pushes > clock else values)

        def unpack(self, spans, values):
            for span, part in zip(spans, values.split([span.stop - span.start for span in spans]), strict=True):
                self.servers[span] = part

        def save(self, waves):
            samples = self.deal.wave(waves).offset if waves < self.deal.waves else self.deal.total
            if saves and is_due(self.saved, samples, self.deal.total):
                weights = self.weights.split(self.servers)
                saving = aside.submit(save_snapshot, attempt.output_dir, name, samples, time.monotonic(), weights)
                if samples == self.deal.total or not self.fragments:
                    saving.result()
            self.saved = samples

    main.WspUpdates = Watched
