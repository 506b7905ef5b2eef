"""Plays one worker's pipeline with the runtime's own schedule, to count the waits that closed forms miss."""

import heapq
from dataclasses import replace
from typing import NamedTuple

from hetpipe_core.planner.cost.pipeline import MESSAGE_SECONDS, Timing
from hetpipe_core.wsp.rules import Pass, Rules, StageSchedule

_DONE, _INPUT, _GRADIENT, _CLOCK = range(4)


class Slot(NamedTuple):
    stage: int
    work: Pass
    start: float
    end: float


def simulate(
    timing: Timing, rules: Rules, minibatches: int, exchange_seconds: float = 0.0, wave_seconds: float = 0.0
) -> list[Slot]:
    """Every pass, in order of its start.

    A stage's weights come back `exchange_seconds` after it ends a wave, and at most once in `wave_seconds`, which
    stands for the other workers. A staggered exchange is played as one that comes whole.
    """
    stages, rules = len(timing.forward), replace(rules, staggered=False)
    schedules = [StageSchedule(rules, stage, stages) for stage in range(stages)]
    schedules[0].inputs = minibatches
    running: list[Pass | None] = [None] * stages
    link_free = {_INPUT: [0.0] * stages, _GRADIENT: [0.0] * stages}
    pulled = [-wave_seconds] * stages
    events: list[tuple[float, int, int]] = []
    slots: list[Slot] = []
    now, touched = 0.0, [0]

    def send(kind: int, hop: int, target: int) -> None:
        link_free[kind][hop] = max(now, link_free[kind][hop]) + timing.send[hop]
        heapq.heappush(events, (link_free[kind][hop] + MESSAGE_SECONDS, kind, target))

    while True:
        for stage in touched:
            if running[stage] is None and (work := schedules[stage].next()):
                running[stage] = work
                end = now + (timing.forward if work.direction == "forward" else timing.backward)[stage]
                slots.append(Slot(stage, work, now, end))
                heapq.heappush(events, (end, _DONE, stage))
        if not events:
            return slots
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
                schedule.merged += rules.wave_length
            elif done := running[stage]:
                running[stage] = None
                schedule.finish(done)
                if done.direction == "forward":
                    if stage < stages - 1:
                        send(_INPUT, stage, stage + 1)
                    continue
                if stage > 0:
                    send(_GRADIENT, stage - 1, stage - 1)
                if rules.ends_wave(done.microbatch):
                    pulled[stage] = max(now + exchange_seconds + timing.step, pulled[stage] + wave_seconds)
                    heapq.heappush(events, (pulled[stage], _CLOCK, stage))


def finish_times(slots: list[Slot]) -> list[float]:
    return [slot.end for slot in slots if slot.stage == 0 and slot.work.direction == "backward"]


def steady_period(timing: Timing, in_flight: int) -> float:
    """The time per minibatch of a full pipeline that never waits on the clock."""
    if len(timing.forward) == 1 or in_flight == 1:
        return timing.least_period(in_flight)
    warm_up, measured = 2 * in_flight, in_flight * max(2, 24 // in_flight)
    total = warm_up + measured + in_flight
    ends = finish_times(simulate(timing, Rules(in_flight, total + 1), total))
    return max((ends[warm_up + measured - 1] - ends[warm_up - 1]) / measured, timing.least_period(in_flight))


def drain_seconds(timing: Timing, in_flight: int, minibatches: int) -> float:
    """The time of one synchronous wave, up to its last backward pass."""
    if len(timing.forward) == 1 or in_flight == 1:
        return timing.least_drain(in_flight, minibatches)
    played = min(minibatches, 64 + 4 * in_flight)
    seconds = finish_times(simulate(timing, Rules(in_flight, played + 1), played))[-1]
    if played < minibatches:
        seconds += (minibatches - played) * steady_period(timing, in_flight)
    return max(seconds, timing.least_drain(in_flight, minibatches))
