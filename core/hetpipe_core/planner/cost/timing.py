"""The times of a worker's passes, and closed-form lower bounds on the time of its pipeline."""

import math
from functools import lru_cache
from typing import NamedTuple

from hetpipe_core.planner.cost.jitter import lost_to_jitter
from hetpipe_core.wsp.rules import Rules

MESSAGE_SECONDS = 0.0005
"""The delay of any message, beside the time that its bytes take."""


class Timing(NamedTuple):
    """Seconds for one pass: of a minibatch, or of a microbatch where the worker splits them."""

    forward: tuple[float, ...]
    backward: tuple[float, ...]
    """Under WSP without microbatches, this includes the optimizer step."""
    send: tuple[float, ...]
    step: float = 0.0
    """In synchronous mode: the optimizer step of the slowest stage, once a wave."""
    microbatches: int = 1
    updates: tuple[float, ...] = ()
    """Under WSP with microbatches: each stage's optimizer step, which follows a minibatch's last backward pass."""
    minibatches_per_step: int = 1
    """More than 1 only in synchronous mode, and set only with microbatches."""
    tie_send: float = 0.0
    """The longest transfer of tied weights, each way once for an optimizer step."""
    tie_wait: float = 0.0
    """How much longer those transfers take than the passes beside them."""
    jitter: float = 0.0
    """Of its least steady card."""

    def round_trips(self) -> list[float]:
        """For each stage: from the start of a forward pass to the end of its backward pass, in an empty pipeline."""
        trips = [self.forward[-1] + self.backward[-1]]
        for stage in reversed(range(len(self.send))):
            transfers = 2 * (self.send[stage] + MESSAGE_SECONDS)
            trips.append(trips[-1] + transfers + self.forward[stage] + self.backward[stage])
        return trips[::-1]

    def least_period(self, in_flight: int) -> float:
        """The time per minibatch: the slowest stage or hop, or a round trip over the minibatches that share it."""
        if self.microbatches > 1:
            return self.least_drain(in_flight, self.minibatches_per_step) / self.minibatches_per_step
        trips = self.round_trips()
        trips[0] += self.tie_wait
        shared = (trip / count for trip, count in zip(trips, held(len(trips), in_flight), strict=True))
        return max(self.slowest_stage(), self.tie_send, *self.send, *shared)

    def least_drain(self, in_flight: int, minibatches: int) -> float:
        """The time for the minibatches of one optimizer step, from an empty pipeline until the next can start."""
        trips, passes = self.round_trips(), minibatches * self.microbatches
        depth = min(passes, len(trips)) if self.microbatches > 1 else in_flight
        bounds = [trips[0] + (passes - 1) * max((*self.send, *self.forward, *self.backward))]
        for stage, count in enumerate(held(len(trips), depth)):
            busy = self.forward[stage] + self.backward[stage]
            stage_seconds = max(passes * busy, math.ceil(passes / count) * trips[stage])
            bounds.append(trips[0] - trips[stage] + stage_seconds)
        return max(bounds) + self.wait_between_steps()

    def wait_between_steps(self) -> float:
        """A later stage updates its weights while the pipeline drains and fills again, so that only the rest counts."""
        if not self.updates:
            return self.tie_wait
        trips = self.round_trips()
        return self.tie_wait + max(update - (trips[0] - trips[stage]) for stage, update in enumerate(self.updates))

    def lost_to_jitter(self, in_flight: int) -> float:
        """For each minibatch: how much longer its stages wait for each other than steady ones would."""
        depth = len(self.forward) if self.microbatches > 1 else in_flight
        if not self.jitter or depth == 1 or not self.send:
            return 0.0
        busy = list(map(sum, zip(self.forward, self.backward, strict=True)))
        loops = list(zip(self.round_trips(), held(len(busy), depth), strict=True))[:-1]
        slack = min(count * max(busy) - trip for trip, count in loops)
        periods = busy if slack > 0 else [*busy, max(trip / count for trip, count in loops)]
        return self.microbatches * lost_to_jitter(periods, self.jitter * max(busy), slack)

    def latency(self) -> float:
        """From the start of a minibatch to its end."""
        return self.least_drain(1, 1) if self.microbatches > 1 else self.round_trips()[0]

    def slowest_stage(self) -> float:
        return max(map(sum, zip(self.forward, self.backward, strict=True)))

    def busy(self) -> list[float]:
        """The seconds for which each stage computes, for one minibatch."""
        updates = self.updates or (0.0,) * len(self.forward)
        stages = zip(self.forward, self.backward, updates, strict=True)
        return [self.microbatches * (forward + backward) + update for forward, backward, update in stages]


@lru_cache(maxsize=4096)
def held(stages: int, in_flight: int) -> tuple[int, ...]:
    return tuple(Rules(in_flight, in_flight).held(stage, stages) for stage in range(stages))
