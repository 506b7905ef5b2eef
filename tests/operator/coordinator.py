"""Stands in for the coordinator of an elastic attempt: it takes rosters, admits joiners and dismisses leavers."""

import threading

from hetpipe_core.formats.attempt import Departure, Membership, process_names, server_name, stage_names
from hetpipe_core.formats.roster import read_roster


def members_of(plan):
    """The processes of each worker and of each server."""
    workers = [tuple(stage_names(number, worker)) for number, worker in plan.workers_by_number.items()]
    return workers + [(server_name(number),) for number in plan.servers_by_number]


class StandInCoordinator:
    def __init__(self, attempt):
        self.attempt, self.plan = attempt, attempt.plan
        self.rosters, self.departures, self.slowdowns = [], [], {}
        self.hears = True
        """Whether it takes rosters."""
        self._training, self._seen = set(members_of(attempt.plan)), 0
        self._lock = threading.RLock()

    @property
    def departed(self):
        return {name for departure in self.departures for name in departure.processes}

    def take(self, headers, document):
        """Returns the HTTP status."""
        if headers.get("Authorization") != f"Bearer {self.attempt.token}":
            return 403
        if not self.hears:
            return 503
        roster = read_roster(document)
        with self._lock:
            if roster.revision > (self.rosters[-1].revision if self.rosters else 0):
                for name in roster.lost:
                    self.lose(name)
                for names in set(members_of(self.plan)) - set(members_of(roster.plan)):
                    self._depart(names, "retired")
                self.plan, self._seen = roster.plan, roster.seen
                self.rosters.append(roster)
        return 204

    def lose(self, process, cause="lost"):
        with self._lock:
            for names in members_of(self.plan):
                if process in names:
                    self._depart(names, cause, process)

    def admit(self, running):
        with self._lock:
            self._training |= {names for names in members_of(self.plan) if set(names) <= running - self.departed}

    def membership(self):
        with self._lock:
            training = {name for names in self._training for name in names} & set(process_names(self.plan))
            workers = {n: each for n, each in self.plan.workers_by_number.items() if f"stage-{n}-0" in training}
            return Membership(
                revision=self.rosters[-1].revision if self.rosters else 0,
                batch_sizes={number: worker.batch_size for number, worker in workers.items()},
                servers=[number for number in self.plan.servers_by_number if server_name(number) in training],
                departures=self.departures[self._seen :],
                forgotten=self._seen,
                slowdowns=self.slowdowns,
                waiting=sum(len(worker.stages) for worker in workers.values()) < self.attempt.spec.devices.min,
            )

    def _depart(self, names, cause, culprit=None):
        if self.departed.isdisjoint(names):
            self._training.discard(names)
            self.departures.append(Departure(processes=list(names), cause=cause, culprit=culprit))
