"""A job with a supervisor that obeys the policy, and a coordinator that obeys its rosters. Time is a number."""

from collections import Counter
from itertools import pairwise

from hetpipe_core.elastic import Situation, begin_attempt, decide
from hetpipe_core.elastic.state import PolicyState
from hetpipe_core.formats.attempt import Departure, Membership, Outcome, process_names, stage_names
from hetpipe_core.formats.roster import read_roster
from hetpipe_core.planner import make_plan


class World:
    def __init__(self, spec, inventory, profile, first_inventory=None):
        self.spec, self.inventory, self.profile = spec, inventory, profile
        self.now, self.told, self.changes, self.notes, self.state = 0.0, {}, [], [], None
        self.begin(make_plan(spec, first_inventory or inventory, profile))

    def begin(self, plan):
        self.plan, self.first = plan, plan
        self.state = begin_attempt(plan, self.now, self.state)
        self.departures, self.ended, self.slowdowns = [], {}, {}
        self.used = set(process_names(plan))

    def members(self):
        return {number: stage_names(number, worker) for number, worker in self.plan.workers_by_number.items()}

    def lose(self, name, reason="Crashed", cause="lost"):
        names = next((names for names in self.members().values() if name in names), [name])
        self.departures.append(Departure(processes=names, cause=cause, culprit=name))
        self.ended[name] = Outcome(process=name, reason=reason, message=f"{name} died")

    def lose_node(self, node):
        self.inventory = without(self.inventory, node)
        for name, process in zip(process_names(self.plan), [*self.plan.servers, *self.plan.stages], strict=True):
            if process.node == node:
                self.lose(name, "Silent")

    def situation(self):
        gone = {name for departure in self.departures for name in departure.processes}
        workers = self.plan.workers_by_number
        membership = Membership(
            revision=self.state.revision,
            batch_sizes={n: workers[n].batch_size for n, names in self.members().items() if names[0] not in gone},
            departures=self.departures,
            slowdowns=self.slowdowns,
        )
        return Situation(
            self.spec, self.plan, membership, self.inventory, self.profile, self.now, self.ended, **self.told
        )

    def step(self):
        decision = decide(self.situation(), self.state)
        self.state = PolicyState.model_validate_json(decision.state.model_dump_json())
        self.notes += decision.notes
        if decision.roster:
            self.check(decision.roster)
            self.plan = decision.roster.plan
            self.used |= set(process_names(self.plan))
        elif decision.plan:
            assert decision.plan.sync.mode == "wsp" or decision.plan.sync.samples_per_wave == self.step_samples()
            self.begin(decision.plan)
        if decision.roster or decision.plan:
            self.changes.append((self.now, decision.action))
        return decision

    def run(self, seconds):
        """Calls the policy only when it has asked to be called."""
        end = self.now + seconds
        while True:
            decision = self.step()
            wait = 1e-3 if decision.roster or decision.plan else decision.again
            if wait is None or self.now + wait > end:
                self.now = end
                return decision
            self.now += wait + 1e-6

    def step_samples(self):
        return self.first.sync.samples_per_wave

    def check(self, roster):
        """What the coordinator and the nodes need of every roster."""
        plan, first, spec, before = roster.plan, self.first, self.spec, self.plan
        assert read_roster(roster.to_json()) == roster
        names, old_names = process_names(plan), set(process_names(before))
        assert names[0] == "server-0" and plan.servers[0].node == first.servers[0].node
        assert len(set(names)) == len(names) and not set(names) & (self.used - old_names)
        assert not set(names) & {name for departure in self.departures for name in departure.processes}
        assert plan.workers_by_number.keys() & before.workers_by_number.keys()
        for number in plan.workers_by_number.keys() & before.workers_by_number.keys():
            assert fixed(plan.workers_by_number[number]) == fixed(before.workers_by_number[number])
        assert (plan.in_flight, plan.division) == (first.in_flight, first.division)
        assert (plan.sync.mode, plan.sync.rule) == (first.sync.mode, first.sync.rule)
        room = plan.sync.wave_length * sum(worker.batch_size for worker in plan.workers)
        assert plan.sync.samples_per_wave <= room
        assert plan.sync.mode == "synchronous" or plan.sync.wave_length >= plan.in_flight
        assert plan.sync.samples_per_wave == (room if plan.sync.mode == "wsp" else self.step_samples())
        spans = sorted(span for server in plan.servers for span in server.shard)
        assert all(a[1] == b[0] for a, b in pairwise([(0, 0), *spans, (plan.trainable_values, 0)]))
        assert len({server.node for server in plan.servers}) == len(plan.servers)
        assert len(plan.workers) <= (spec.plan.workers or len(plan.workers))
        assert len(plan.stages) <= max(self.situation().most_devices or len(plan.stages), len(before.stages))
        for worker in plan.workers:
            assert spec.plan.stages_per_worker in (None, len(worker.stages))
            layers = [layer for stage in worker.stages for layer in range(stage.first_layer, stage.last_layer + 1)]
            assert layers == list(range(first.layer_count))
        if spec.devices.kind != "cpu":
            assert all(stage.memory_mib <= stage.forecast.card_mib for stage in plan.stages)
            offered = Counter({entry.node: entry.free for entry in self.inventory.gpus})
            assert cards(plan) <= offered | cards(before)


def fixed(worker):
    stages = [(s.node, s.resource, s.first_layer, s.last_layer, s.recompute, s.slowdown) for s in worker.stages]
    return worker.microbatches, stages


def cards(plan):
    return Counter(stage.node for stage in plan.stages)


def without(inventory, *nodes):
    parts = {
        field: [each for each in getattr(inventory, field) if each.node not in nodes] for field in ("gpus", "hosts")
    }
    return inventory.model_copy(update=parts)
