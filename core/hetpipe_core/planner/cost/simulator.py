"""Plays one worker's pipeline with the runtime's own schedule, to count the waits that closed forms miss."""

import heapq
from collections import deque
from typing import NamedTuple

from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS, Timing
from hetpipe_core.wsp.rules import Pass, Rules, StageSchedule
from hetpipe_core.wsp.samples import ceil_div

_PASS_DONE, _UPDATE_DONE, _INPUT, _GRADIENT, _CLOCK = range(5)


class TimedPass(NamedTuple):
    stage: int
    work: Pass
    start: float
    end: float


def due_minibatches(wave_length: int, fragments: int) -> set[int]:
    """Those of a wave, counted from 1, after which a fragment is pushed."""
    return {ceil_div(wave_length * done, fragments) for done in range(1, fragments + 1)}


def simulate(
    timing: Timing,
    rules: Rules,
    minibatches: int,
    return_seconds: float = 0.0,
    wave_seconds: float = 0.0,
    fragments: int = 1,
) -> list[TimedPass]:
    """Every pass, in order of its start.

    A stage pushes its weights in this many `fragments`. Each comes back after `return_seconds`, and all of them at
    most once in `wave_seconds`, which stands for the links and the other workers.
    """
    stages, length, dues = len(timing.forward), rules.wave_length, due_minibatches(rules.wave_length, fragments)
    schedules = [StageSchedule(rules, stage, stages) for stage in range(stages)]
    schedules[0].inputs = minibatches * rules.microbatches
    running: list[Pass | None] = [None] * stages
    link_free = {_INPUT: [0.0] * stages, _GRADIENT: [0.0] * stages}
    pulled = [-wave_seconds] * stages
    pushes = [deque([0] * fragments) for _ in range(stages)]  # each fragment's last merged one, then those under way
    events: list[tuple[float, int, int]] = []
    passes: list[TimedPass] = []
    now, touched = 0.0, [0]

    def send(kind: int, hop: int, target: int) -> None:
        link_free[kind][hop] = max(now, link_free[kind][hop]) + timing.send[hop]
        heapq.heappush(events, (link_free[kind][hop] + MESSAGE_SECONDS, kind, target))

    def end_minibatch(stage: int, done: Pass) -> None:
        updated = now
        if timing.updates:
            running[stage], updated = done, now + timing.updates[stage]
            heapq.heappush(events, (updated, _UPDATE_DONE, stage))
        minibatch = rules.minibatch_of(done.microbatch)
        if (minibatch - 1) % length + 1 in dues:
            paced = pulled[stage] + wave_seconds * (minibatch - pushes[stage][-1]) / length
            pulled[stage] = max(updated + return_seconds + timing.step, paced)
            pushes[stage].append(minibatch)
            heapq.heappush(events, (pulled[stage], _CLOCK, stage))

    while True:
        for stage in touched:
            if running[stage] is None and (work := schedules[stage].next()):
                running[stage] = work
                end = now + (timing.forward if work.direction == "forward" else timing.backward)[stage]
                passes.append(TimedPass(stage, work, now, end))
                heapq.heappush(events, (end, _PASS_DONE, stage))
        if not events:
            return passes
        now, touched = events[0][0], []
        while events and events[0][0] <= now:
            _, kind, stage = heapq.heappop(events)
            schedule = schedules[stage]
            touched.append(stage)
            if kind == _INPUT:
                schedule.inputs += 1
            elif kind == _GRADIENT:
                schedule.gradients += 1
            elif kind == _CLOCK:
                pushes[stage].popleft()
                schedule.merged = pushes[stage][0]
            elif kind == _UPDATE_DONE:
                running[stage] = None
            elif done := running[stage]:
                running[stage] = None
                schedule.finish(done)
                if done.direction == "forward":
                    if stage < stages - 1:
                        send(_INPUT, stage, stage + 1)
                    continue
                if stage > 0:
                    send(_GRADIENT, stage - 1, stage - 1)
                if done.microbatch % rules.microbatches == 0:
                    end_minibatch(stage, done)


def finish_times(passes: list[TimedPass]) -> list[float]:
    """When each backward pass of the first stage ends."""
    return [each.end for each in passes if each.stage == 0 and each.work.direction == "backward"]


def steady_period(timing: Timing, in_flight: int) -> float:
    """The time per minibatch of a pipeline that never waits on the clock."""
    if timing.microbatches > 1:
        return drain_seconds(timing, in_flight, 1)
    if len(timing.forward) == 1 or in_flight == 1:
        return timing.least_period(in_flight)
    warm_up, measured = 2 * in_flight, in_flight * max(2, 24 // in_flight)
    total = warm_up + measured + in_flight
    ends = finish_times(simulate(timing, Rules(in_flight, total + 1), total))
    return max((ends[warm_up + measured - 1] - ends[warm_up - 1]) / measured, timing.least_period(in_flight))


def drain_seconds(timing: Timing, in_flight: int, minibatches: int) -> float:
    """The time of one optimizer step's minibatches, from an empty pipeline until the next can start."""
    stages, is_split = len(timing.forward), timing.microbatches > 1
    least, depth = timing.least_drain(in_flight, minibatches), stages if is_split else in_flight
    if stages == 1 or depth == 1:
        return least
    passes = minibatches * timing.microbatches
    played = min(passes, passes_played(depth))
    if is_split:
        ends = finish_times(simulate(timing, Rules(1, 2, microbatches=played), 1))
    else:
        ends = finish_times(simulate(timing, Rules(in_flight, played + 1), played))
    seconds = ends[-1] + timing.wait_between_steps()
    if played < passes:  # the others pass through a full pipeline
        seconds += (passes - played) * steady_period(Timing(timing.forward, timing.backward, timing.send), depth)
    return max(seconds, least)


def passes_played(depth: int) -> int:
    return 64 + 4 * depth
