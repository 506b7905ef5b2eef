"""Makes a stage save snapshots, and tries the variants of the update rule that no manifest can ask for."""

import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.testbed.curves import is_due, save_snapshot
from hetpipe.stage import exchange, main
from hetpipe.stage.updates import WspUpdates
from hetpipe_core.formats.attempt import StageId

WHOLE_CLIP, EQUAL_WEIGHTS, UNSTAGGERED = "clipNorm on each stage", "equal weights", "not staggered"


def watch_updates(attempt, name, variant):
    """A snapshot holds the servers' weights as they last reached worker 0. A lone worker saves its own."""
    saves = name in [str(StageId(0, stage)) for stage in range(len(attempt.plan.workers[0].stages))]
    aside = ThreadPoolExecutor(1)  # what another thread does is not slowed

    class WatchedFragment(exchange.Fragment):
        def take(self, clock, pushed):
            """The stage adds its later pushes, if there are any, to the pulled tensor."""
            if saves:
                values = self._pulls[clock].values
                aside.submit(self.unpack, values.clone() if any(wave >= clock for wave in pushed) else values)
            return super().take(clock, pushed)

        def unpack(self, values):
            for span, part in zip(self.spans, values.split([s.stop - s.start for s in self.spans]), strict=True):
                self.servers[span] = part

    class Watched(WspUpdates):
        def __post_init__(self):
            super().__post_init__()
            self.saved, self.servers = 0, self.weights.flat.clone() if self.fragments else self.weights.flat
            for fragment in self.fragments:
                fragment.servers = self.servers
            if variant == WHOLE_CLIP:
                self._clip = self.plan.sync.clip_norm

        def _absorb(self, gradients):
            if variant == EQUAL_WEIGHTS:
                gradients.count = min(gradients.count, 1)
            super()._absorb(gradients)

        def catch_up(self, limit):
            super().catch_up(limit)
            self.save(self.clock)

        def push(self):
            super().push()
            if not self.fragments:
                self.save(self._minibatches // self._rules.wave_length)

        def save(self, waves):
            samples = self.deal.wave(waves).offset if waves < self.deal.waves else self.deal.total
            if saves and is_due(self.saved, samples, self.deal.total):
                weights = self.weights.split(self.servers)
                saving = aside.submit(save_snapshot, attempt.output_dir, name, samples, time.monotonic(), weights)
                if samples == self.deal.total or not self.fragments:
                    saving.result()
            self.saved = samples

    main.WspUpdates, exchange.Fragment = Watched, WatchedFragment
