"""Plays the coordinator and the first stages of a job in one process, with real feeds and a real cursor."""

import json
from dataclasses import dataclass, field

import torch

from hetpipe.data.cursor import DataCursor
from hetpipe.data.facts import check_same_data, describe_data
from hetpipe.data.feed import training_feed
from hetpipe.randomness import seed_everything
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan, resolve_sync


def spec_of(**fields):
    return JobSpec.model_validate({"task": "a:b", "batchSize": 4, **fields})


def task_of(data, **fields):
    return Task(model=torch.nn.Identity(), data=data, loss=None, optimizer=None, **fields)


def plan_of(spec, sizes, wave_length=2, parts=1, samples_per_wave=None):
    stage = StagePlan(node="n", product=None, first_layer=0, last_layer=0, memory_mib=1, span=(0, 1))
    return Plan(
        device_kind="cpu",
        in_flight=1,
        samples_per_second=1,
        sync=resolve_sync(spec, wave_length, samples_per_wave or wave_length * sum(sizes)),
        workers=[WorkerPlan(batch_size=size, stages=[stage], microbatches=parts) for size in sizes],
        servers=[ServerPlan(node="n", shard=[(0, 1)])],
    )


def through_json(value):
    return json.loads(json.dumps(value, allow_nan=False))


def ids_of(minibatch):
    batches = [batch["id"] if isinstance(batch, dict) else batch for batch, part in minibatch.parts if part.size]
    return [value for batch in batches for value in batch.tolist()]


@dataclass
class Job:
    """`build` makes the task, as each process does."""

    build: object
    spec: JobSpec
    samples: int = 0
    saved: dict | None = None
    waves: list = field(default_factory=list)
    """Each wave's minibatches, in the order of their offsets."""
    renewals: int = 0

    @property
    def minibatches(self):
        return [minibatch for wave in self.waves for minibatch in wave]

    @property
    def ids(self):
        return [value for minibatch in self.minibatches for value in ids_of(minibatch)]

    def attempt(self, plan, waves=10_000, late=0, on_card=False):
        """Train, then keep a checkpoint. `late` waves have already begun when the coordinator holds the workers."""
        tasks = [self._task() for _ in plan.workers]
        self.facts = [describe_data(task, self.spec) for task in tasks]
        check_same_data({f"w{number}": facts for number, facts in enumerate(self.facts)})
        self.cursor = cursor = DataCursor(self.spec, plan, self.facts[0], self.samples, self.saved, self.samples > 0)

        def open_feeds(position):
            return [training_feed(task, self.spec, plan, w, position, on_card) for w, task in enumerate(tasks)]

        feeds = open_feeds(through_json(cursor.position()))
        for _ in range(waves):
            if cursor.finished:
                break
            self._wave(feeds, plan)
            for _ in range(late if cursor.stale or cursor.finished else 0):
                self._wave(feeds, plan)
            if cursor.stale:
                self.renewals += 1
                feeds = open_feeds(through_json(cursor.renew()))
        for feed in feeds:
            feed.close()
        self.saved = through_json(cursor.position())
        return self

    def _task(self):
        seed_everything(self.spec.seed)
        return self.build()

    def _wave(self, feeds, plan):
        drawn = [[next(feed) for _ in range(plan.sync.wave_length)] for feed in feeds]
        sizes = [sum(minibatch.samples.size for minibatch in own) for own in drawn]
        self.samples = self.cursor.add_wave(sizes, through_json([own[-1].state for own in drawn])).stop
        self.waves.append(sorted((one for own in drawn for one in own), key=lambda one: one.samples.offset))
