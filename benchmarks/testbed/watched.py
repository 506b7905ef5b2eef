"""Makes a stage save snapshots, and tries the variants of the update rule that no manifest can ask for."""

import time
from concurrent.futures import ThreadPoolExecutor

import torch

from benchmarks.testbed.curves import is_due, save_snapshot
from hetpipe.stage import exchange, main
from hetpipe.stage.updates import WspUpdates
from hetpipe_core.formats.attempt import StageId
from hetpipe_core.wsp.samples import SampleSchedule

WHOLE_CLIP, EQUAL_WEIGHTS, UNSTAGGERED = "clipNorm on each stage", "equal weights", "not staggered"


def watch_updates(attempt, name, variant):
    """A snapshot holds the servers' weights as they last reached worker 0. A lone worker saves its own."""
    saves = name in [str(StageId(0, stage)) for stage in range(len(attempt.plan.workers[0].stages))]
    aside = ThreadPoolExecutor(1)  # what another thread does is not slowed
    plan, spec = attempt.plan, attempt.spec

    class WatchedFragment(exchange.Fragment):
        pushes = 0

        def push(self, *arguments):
            self.pushes += 1
            super().push(*arguments)

        def take(self, clock):
            """The stage adds its later pushes, if there are any, to the pulled tensor."""
            arrival = super().take(clock)
            if saves:
                values = arrival.values.clone() if self.pushes > clock else arrival.values
                aside.submit(torch._foreach_copy_, self.index.views(self.servers), self.index.split(values))
            return arrival

    class Watched(WspUpdates):
        def __post_init__(self):
            super().__post_init__()
            self.schedule = SampleSchedule.of(spec, plan, len(self.context.task.data), 0)
            self.saved, self.servers = 0, self.weights.masters
            if self.fragments:
                self.servers = {name: master.detach().clone() for name, master in self.servers.items()}
            for fragment in self.fragments:
                fragment.servers = self.servers
            if variant == WHOLE_CLIP:
                self._clip = plan.sync.clip_norm

        def _absorb(self, step):
            if variant == EQUAL_WEIGHTS:
                step.count = min(step.count, 1)
            super()._absorb(step)

        def catch_up(self, limit):
            super().catch_up(limit)
            self.save(self.clock)

        def push(self):
            super().push()
            if not self.fragments:
                self.save(self.minibatches // plan.sync.wave_length)

        def save(self, waves):
            total = self.schedule.total
            samples = self.schedule.wave(waves).offset if waves < self.schedule.waves else total
            if saves and is_due(self.saved, samples, total):
                saving = aside.submit(save_snapshot, attempt.output_dir, name, samples, time.monotonic(), self.servers)
                if samples == total or not self.fragments:
                    saving.result()
            self.saved = samples

    main.WspUpdates, exchange.Fragment = Watched, WatchedFragment
