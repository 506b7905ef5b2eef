"""Simulated members around the real coordinator, in one thread. A seeded generator picks what happens next.

A layer's weights count how often each sample has been trained into them. The model has two layers, and a worker one or
two stages. The data is one epoch in order, so a sample is its offset.
"""

from collections import defaultdict, deque
from functools import partial
from types import SimpleNamespace

import torch

from hetpipe import protocol as say
from hetpipe.coordinator.changes import RosterArrived
from hetpipe.data.facts import DataFacts
from hetpipe.failures import Failure
from hetpipe_core.formats.attempt import COORDINATOR, StageId, process_names, saving_stages
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan, resolve_sync
from hetpipe_core.formats.roster import Roster
from hetpipe_core.wsp.rules import Rules
from hetpipe_core.wsp.samples import SampleSchedule, ceil_div

SAMPLES = 1500
BATCH = 8


class Ended(BaseException):
    pass


def worker_plan(number, stages):
    cuts = [(0, 2)] if stages == 1 else [(0, 1), (1, 2)]
    listed = [
        StagePlan(node=f"n{number}", product=None, first_layer=a, last_layer=b - 1, memory_mib=1, span=(a, b))
        for a, b in cuts
    ]
    return WorkerPlan(batch_size=BATCH, stages=listed, number=number)


def plan_of(spec, workers, servers, wave_length, samples_per_wave=None):
    shards = [ServerPlan(node=f"n{number}", shard=[(0, 2)] * (number == 0), number=number) for number in servers]
    sync = resolve_sync(spec, wave_length, samples_per_wave or wave_length * BATCH * len(workers))
    return Plan(device_kind="cpu", in_flight=1, samples_per_second=1, sync=sync, workers=workers, servers=shards)


class Process:
    def __init__(self, world, name):
        self.world, self.name, self.alive = world, name, True
        self.inbox, self.control, self.checkpoint = deque(), deque(), deque()
        self.handlers, self.generation = {}, None

    def send(self, message, _traffic=None):
        self.inbox.append(message)

    def flush(self):
        pass

    def steps(self):
        """What it could do now. What a dead process had sent may still arrive."""
        for channel in ("control", "checkpoint"):
            if getattr(self, channel):
                yield partial(self.deliver, channel)
        if self.alive:
            yield from [lambda: self.obey(self.inbox.popleft())] if self.inbox else self.work()

    def deliver(self, channel):
        message = getattr(self, channel).popleft()
        message.sender = self.name
        self.handlers[channel](message)

    def work(self):
        return []

    def obey(self, message):
        match message:
            case say.Generation():
                self.generation = message
                self.control.append(say.Entered(generation=message.number))
            case say.Finish():
                self.control.append(say.Finishing())
            case say.Exit():
                self.alive = False


class Stage(Process):
    def __init__(self, world, name, worker):
        super().__init__(world, name)
        self.id, self.stages = StageId.parse(name), len(worker.stages)
        self.layers = list(range(*worker.stages[self.id.stage].span))
        self.weights = torch.zeros(2, SAMPLES)
        self.slowdown, self.order = 1, None
        facts = {f"layer{layer}": say.TensorFacts(shape=[SAMPLES], checksum=0) for layer in self.layers}
        data = DataFacts(data_size=SAMPLES, size=SAMPLES, fingerprints=[]) if self.id.stage == 0 else None
        names, flags = list(facts), {"evaluates": True, "saves": False, "logs": False, "keeps_ema": False}
        self.control.append(
            say.Ready(
                tensors=facts, borrowed=[], trainable=names, changing=names, dtypes={}, aliases={}, data=data, **flags
            )
        )

    def fellow(self, stage):
        return self.world.processes[str(StageId(self.id.worker, stage))]

    def obey(self, message):
        match message:
            case say.Part():
                for key, counts in message.tensors.items():
                    self.weights[int(key[-1])] = counts
            case say.Begin():
                self.control.append(say.Prepared(trains=True))
            case say.Generation():
                self.enter(message)
            case say.Train():
                self.allowed = message.waves * self.length
            case say.Hold():
                self.allowed = ceil_div(self.started, self.length) * self.length
                self.control.append(say.Held(waves=self.allowed // self.length))
            case say.Verdict():
                self.weights[self.layers] += self.pulled
                self.merged += self.length
            case say.Rest() | say.Order():
                self.order = message
            case say.Abandon():
                self.abandoned, self.order = True, None
                self.control.append(say.Abandoned(merged=self.merged if self.shared else 2**62))
            case _:
                super().obey(message)

    def enter(self, generation):
        plan = generation.plan
        self.generation, self.place = generation, plan.place_of(self.id.worker)
        self.length, self.rules = plan.sync.wave_length, Rules.of(plan, self.place)
        self.shared = self.rules.synchronous or len(plan.workers) > 1
        self.schedule = SampleSchedule.of(self.world.spec, plan, SAMPLES, generation.offset)
        self.allowed = self.started = self.done = self.merged = self.clock = 0
        self.entered = self.abandoned = False
        self.wave, self.exchange = torch.zeros(SAMPLES), self.world.exchanges[generation.number]
        for layer in self.layers * (self.place == 0):
            self.exchange["seed", layer] = self.weights[layer].clone()

    def work(self):
        if isinstance(self.order, say.Order):
            yield self.evaluate if self.order.to == "evaluate" else self.save
        if self.generation is None or self.abandoned:
            return
        plan = self.generation.plan
        served = all(self.world.processes[name].alive for name in process_names(plan)[: len(plan.servers)])
        if not self.entered:
            if not self.levels or (served and all(("seed", layer) in self.exchange for layer in self.layers)):
                yield self.level
            return
        if self.shared and served and all(len(self.pushes(layer)) == len(plan.workers) for layer in self.layers):
            yield self.pull
        merged = self.merged if self.shared else self.done
        current = merged >= self.rules.must_see(self.done + 1)
        if self.id.stage == 0 and self.started == self.done < self.allowed and current:
            yield lambda: setattr(self, "started", self.started + 1)
        fellows = [self.fellow(stage) for stage in range(self.stages)]
        if all(each.alive and each.generation is self.generation for each in fellows):
            turn = fellows[0].started > self.done and (self is fellows[-1] or fellows[-1].done > self.done)
            if turn and current:
                yield self.train
        if isinstance(self.order, say.Rest) and merged == self.done == self.order.clock * self.length:
            yield self.rest

    @property
    def levels(self):
        return self.generation.levels and self.shared and not self.rules.synchronous

    def level(self):
        for layer in self.layers * self.levels:
            self.weights[layer] = self.exchange["seed", layer]
        self.entered = True
        self.control.append(say.Entered(generation=self.generation.number))

    def pushes(self, layer):
        return self.exchange.setdefault((self.clock, layer), {})

    def train(self):
        self.done += 1
        seen = self.rules.must_see(self.done) // self.length
        must = self.schedule.wave(seen - 1).stop if seen else self.generation.offset
        assert self.weights[self.layers, :must].all(), f"{self.name} trains on weights that are too stale"
        samples = self.schedule.minibatch(self.place, self.done)
        self.wave[samples.offset : samples.stop] += 1
        if not self.rules.synchronous:
            self.weights[self.layers, samples.offset : samples.stop] += 1
        if self.done % self.length == 0:
            for layer in self.layers:
                self.exchange.setdefault((self.done // self.length - 1, layer), {})[self.id.worker] = self.wave
            self.size, self.wave = int(self.wave.sum()), torch.zeros(SAMPLES)
            if not self.rules.synchronous:
                self.report()

    def report(self):
        seconds = {"compute": self.size * self.slowdown / BATCH}
        wave, verdict = self.done // self.length - 1, self.rules.synchronous
        self.control.append(
            say.WaveReport(wave=wave, count=1, samples=self.size, seconds=seconds, wants_verdict=verdict)
        )
        if self.id.stage == 0:
            self.world.wave_took(self.generation.number, wave, seconds["compute"])

    def pull(self):
        self.pulled = torch.stack([sum(self.pushes(layer).values()) for layer in self.layers])
        if self.rules.synchronous:
            self.report()
        else:
            self.weights[self.layers] += self.pulled - self.pushes(self.layers[0])[self.id.worker]
            self.merged += self.length
        self.clock += 1

    def rest(self):
        self.order = None
        self.control.append(say.Rested(checksums={}))

    def evaluate(self):
        """Each worker's share must come from the same weights, and no share may be missing."""
        self.order, share = None, 1 / len(self.generation.plan.workers) * (self.id.stage == self.stages - 1)
        total = say.Total(sum=float(self.weights[1].sum()) * share, count=share)
        self.control.append(say.EvaluationReport(loss=total, metrics={"whole": say.Total(sum=share, count=share)}))
        for layer in self.layers:
            first = self.exchange.setdefault(("rest", self.done, layer), self.weights[layer].clone())
            assert torch.equal(first, self.weights[layer]), "workers at rest hold different weights"

    def save(self):
        self.order = None
        if self.id in saving_stages(self.generation.plan):
            for layer in self.layers * (self.place == 0):
                self.checkpoint.append(say.Part(tensors={f"weights/layer{layer}": self.weights[layer].clone()}))
            self.checkpoint.append(say.Saved(optimizer={}, optimizer_extras={}, sources={}))
        self.control.append(say.Snapshotted(loss_scale=None))


class World:
    """It stands in for the mesh, the heartbeat, the lifecycle and the supervisor."""

    def __init__(self, attempt, random, faults):
        self.spec, self.plan, self.random, self.faults = attempt.spec, attempt.plan, random, faults
        self.processes = {COORDINATOR: Process(self, COORDINATOR)}
        self.exchanges, self.pending, self.arrived = defaultdict(dict), [], deque()
        self.progress = self.on_parting = self.on_sigterm = None
        self.revision, self.next_number, self.now, self.waves = 0, 10, 0.0, {}
        self.workers, self.struck = dict(attempt.plan.workers_by_number), []
        self.spawn = self.pending.append

    def attach(self, members):
        self.members, members._inbox = members, SimpleNamespace(put=self.arrived.append, get=self.next_message)
        own = self.processes[COORDINATOR]
        members.own_server, own.handlers["control"] = own.send, members.put

    def next_message(self):
        while not self.arrived:
            steps = [step for process in self.processes.values() for step in process.steps()]
            steps += [partial(self.run_pending, work) for work in self.pending]
            if self.faults and self.random.random() < (0.008 if self.phase() == "training" else 0.025):
                self.faults -= 1
                self.random.choice(
                    [self.kill, self.kill, self.join, self.join, self.retire, self.term, *[self.slow] * 2]
                )()
            elif steps:
                # Merged weights come late, so that a loss often finds waves that are counted but not merged.
                odds = [0.02 if getattr(step, "__name__", "") == "pull" else 1 for step in steps]
                self.random.choices(steps, odds)[0]()
            else:
                assert self.progress.membership.waiting, f"deadlock at {self.progress}"
                self.join()
        return self.arrived.popleft()

    def phase(self):
        stages = [each for each in self.processes.values() if isinstance(each, Stage) and each.alive]
        if order := next((each.order for each in stages if isinstance(each.order, say.Order)), None):
            return order.to
        if any(each.checkpoint for each in stages):
            return "save"
        return (
            "change" if any(each.generation and (each.abandoned or not each.entered) for each in stages) else "training"
        )

    def run_pending(self, work):
        self.pending.remove(work)
        work()

    def wave_took(self, generation, wave, seconds):
        before = self.waves.get((generation, wave), 0.0)
        self.waves[generation, wave] = max(before, seconds)
        self.now += max(0.0, seconds - before)

    # What the coordinator calls

    def open(self, wires, on_loss, patience):
        name = wires[0][2]
        stage = StageId.parse(name)
        process = self.processes[name] = Stage(self, name, self.workers[stage.worker]) if stage else Process(self, name)
        process.on_loss = on_loss
        if not stage:
            process.control.append(say.Prepared())
        return SimpleNamespace(channel=lambda _: {name: process}, receive=process.handlers.__setitem__, close=bool)

    def watch(self, _):
        pass

    forget = watch

    def show(self, progress):
        self.progress = progress

    def end(self, reason):
        raise Ended(reason)

    # Faults

    def pick(self):
        living = [process for process in self.processes.values() if process.alive and process.name != COORDINATOR]
        return self.random.choice(living) if living else None

    def kill(self):
        if victim := self.pick():
            self.struck.append(self.phase())
            victim.alive = False
            for queue in (victim.control, victim.checkpoint):
                for _ in range(self.random.randint(0, len(queue))):
                    queue.pop()
            self.pending.append(partial(victim.on_loss, Failure("PeerLost", "killed", victim.name)))

    def term(self):
        if (victim := self.pick()) and victim.generation:
            victim.control.append(say.Stop())

    def slow(self):
        if isinstance(victim := self.pick(), Stage):
            victim.slowdown = self.random.choice([1, 4, 50, 50])

    def join(self):
        self.next_number += 1
        self.workers[self.next_number] = worker_plan(self.next_number, self.random.choice([1, 2]))
        servers = [self.next_number] * self.random.choice([0, 1])
        self.send_roster([*self.plan.workers, self.workers[self.next_number]], [*self.plan.servers_by_number, *servers])

    def retire(self):
        if len(workers := list(self.plan.workers)) > 1:
            workers.remove(self.random.choice(workers))
            self.send_roster(workers, list(self.plan.servers_by_number)[: self.random.choice([1, 9])])

    def send_roster(self, workers, servers):
        """As a supervisor would, it leaves out those whose departure it has heard of."""
        known = self.progress.membership
        gone = {name for departure in known.departures for name in departure.processes}
        workers = [each for each in workers if str(StageId(each.number, 0)) not in gone] or workers
        servers = [number for number in servers if f"server-{number}" not in gone]
        sync, synchronous = self.plan.sync, self.spec.sync.mode == "synchronous"
        length = ceil_div(sync.samples_per_wave, BATCH * len(workers)) if synchronous else self.random.randint(1, 4)
        self.plan = plan_of(self.spec, workers, servers, length, sync.samples_per_wave if synchronous else None)
        self.revision += 1
        roster = Roster(revision=self.revision, plan=self.plan, seen=known.forgotten + len(known.departures))
        self.members.put(RosterArrived(roster=roster))
