"""Drives the runtime's own state machines through random timings."""

import heapq
import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hetpipe_core.wsp.rules import Rules, ServerClock, StageSchedule


class World:
    """Workers whose stages each push a fragment after each of the minibatches `dues` of a wave, at random speeds."""

    def __init__(self, rules, stage_counts, minibatches, dues, seed):
        self.rules, self.minibatches, self.random = rules, minibatches, random.Random(seed)
        self.stages = {(w, s): StageSchedule(rules, s, n) for w, n in enumerate(stage_counts) for s in range(n)}
        self.speed = {key: 10 ** self.random.uniform(-1, 1) for key in self.stages}
        self.servers = {due: ServerClock(len(self.stages)) for due in dues}
        self.landed = {key: dict.fromkeys(dues, 0) for key in self.stages}
        self.pushed = dict.fromkeys(self.stages, 0)
        self.busy, self.events, self.order, self.now = set(), [], itertools.count(), 0.0
        self.link_free = {}
        self.most_in_flight = dict.fromkeys(range(len(stage_counts)), 0)
        for (_, s), schedule in self.stages.items():
            schedule.inputs = minibatches if s == 0 else 0

    def run(self):
        while True:
            for key, schedule in self.stages.items():
                if key not in self.busy and (step := schedule.next()):
                    self.check(key, step)
                    self.busy.add(key)
                    self.at(self.now + self.speed[key] * self.random.uniform(0.5, 2), self.finish, key, step)
            if not self.events:
                return
            self.now, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)

    def at(self, time, action, *arguments):
        heapq.heappush(self.events, (time, next(self.order), action, arguments))

    def send(self, link, action, *arguments):
        self.link_free[link] = max(self.now, self.link_free.get(link, 0)) + self.random.expovariate(1)
        self.at(self.link_free[link], action, *arguments)

    def check(self, key, step):
        rules, schedule, p = self.rules, self.stages[key], step.microbatch
        if step.direction == "backward":
            assert p == schedule.backwards + 1 <= schedule.forwards
            return
        assert p == schedule.forwards + 1
        assert schedule.backwards >= p - rules.in_flight
        assert schedule.merged >= p - ((rules.clock_distance + 2) * rules.wave_length - 2 + 1)
        if rules.synchronous:
            assert schedule.merged == (p - 1) // rules.wave_length * rules.wave_length
        self.most_in_flight[key[0]] = max(self.most_in_flight[key[0]], p - schedule.backwards)

    def finish(self, key, step):
        (w, s), p = key, step.microbatch
        self.busy.remove(key)
        self.stages[key].finish(step)
        if step.direction == "forward" and (w, s + 1) in self.stages:
            self.send((key, "on"), setattr, self.stages[w, s + 1], "inputs", p)
        if step.direction == "backward":
            if s:
                self.send((key, "back"), setattr, self.stages[w, s - 1], "gradients", p)
            if self.rules.ends_wave(p):
                self.pushed[key] += 1
                assert max(self.pushed.values()) - min(self.pushed.values()) <= self.rules.clock_distance + 1
            if (due := (p - 1) % self.rules.wave_length + 1) in self.servers:
                self.send((key, "push"), self.merge, key, due, p)

    def merge(self, key, due, p):
        if self.servers[due].push(list(self.stages).index(key), self.rules.wave_of(p)):
            for other in self.stages:
                self.send((other, "pull"), self.land, other, due, p)

    def land(self, key, due, p):
        self.landed[key][due] = p
        self.stages[key].merged = min(self.landed[key].values())


@settings(max_examples=300)
@given(
    in_flight=st.integers(1, 6),
    extra=st.integers(0, 4),
    distance=st.integers(0, 3),
    synchronous=st.booleans(),
    stage_counts=st.lists(st.integers(1, 5), min_size=1, max_size=4),
    minibatches=st.integers(1, 60),
    early=st.sets(st.integers(1, 9)),
    seed=st.integers(0, 2**32),
)
def test_bounds_hold_and_nothing_deadlocks(
    in_flight, extra, distance, synchronous, stage_counts, minibatches, early, seed
):
    rules = Rules(in_flight, in_flight + extra, 0 if synchronous else distance, synchronous, bool(early))
    waves = -(-minibatches // rules.wave_length)
    dues = {rules.wave_length} | {due for due in early if due < rules.wave_length and not synchronous}
    world = World(rules, stage_counts, waves * rules.wave_length, dues, seed)  # the runtime pads with empty minibatches
    world.run()
    assert all(stage.backwards == world.minibatches for stage in world.stages.values())
    assert {server.clock for server in world.servers.values()} == {waves}
    assert set(world.pushed.values()) == {waves}
    for stages, most in zip(stage_counts, world.most_in_flight.values(), strict=True):
        assert min(in_flight, stages, 2) <= most <= in_flight


def test_the_papers_example():
    rules = Rules(in_flight=4, wave_length=4)
    assert [rules.must_see(p) for p in range(1, 13)] == [0] * 7 + [1, 2, 3, 4, 5]


def test_a_staggered_fragment_must_be_back_sooner():
    """With a wave of 8, the push after minibatch 8 must be back for minibatch 11, and not only for 16."""
    rules = Rules(in_flight=1, wave_length=8, staggered=True)
    assert [rules.must_see(p) for p in (10, 11, 18, 19)] == [0, 1, 8, 9]
    assert Rules(in_flight=4, wave_length=4, staggered=True).must_see(8) == 1


def test_a_push_out_of_turn_is_refused():
    with pytest.raises(ValueError, match="wave 0 was due"):
        ServerClock(2).push(0, 1)


def test_a_stage_whose_gradients_have_queued_up_still_takes_turns():
    schedule = StageSchedule(Rules(3, 100), stage=1, stages=3, inputs=6, gradients=2, forwards=2)
    passes = []
    while due := schedule.next():
        passes.append(tuple(due))
        schedule.finish(due)
    assert passes == [("backward", 1), ("forward", 3), ("backward", 2), ("forward", 4)]


@given(
    stages=st.integers(1, 6),
    microbatches=st.integers(2, 7),
    wave_length=st.integers(1, 3),
    synchronous=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_microbatches_fill_the_pipeline_but_never_span_two_steps(stages, microbatches, wave_length, synchronous, seed):
    rules, draw = Rules(1, wave_length, synchronous=synchronous, microbatches=microbatches), random.Random(seed)
    per_step, total = rules.microbatches_per_step, 3 * wave_length * microbatches
    pipeline = [StageSchedule(rules, stage, stages, merged=total) for stage in range(stages)]
    pipeline[0].inputs, most = total, 0
    while ready := [schedule for schedule in pipeline if schedule.next()]:
        schedule = ready[0] if most < rules.held(0, stages) else draw.choice(ready)
        schedule.finish(schedule.next())
        held = range(schedule.backwards, schedule.forwards)
        assert len({microbatch // per_step for microbatch in held}) <= 1
        assert len(held) <= stages - schedule.stage
        most = max(most, len(held))
        for earlier, later in itertools.pairwise(pipeline):
            later.inputs, earlier.gradients = earlier.forwards, later.backwards
    assert [schedule.backwards for schedule in pipeline] == [total] * stages
    assert most == min(stages, per_step)
