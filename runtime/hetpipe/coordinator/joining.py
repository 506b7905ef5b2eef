"""Takes workers from `Ready` to `Prepared`: it checks what they have built, and hands them the job's state.

The state comes from a checkpoint, for the first workers and for later ones alike, so no cut has to match another.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.coordinator.agreement import check_stages_agree
from hetpipe.coordinator.changes import Changes
from hetpipe.coordinator.members import Members
from hetpipe.coordinator.resuming import check_cuts_kept, own_place, send_checkpoint
from hetpipe.protocol import Begin, Prepared, Ready
from hetpipe.transport.link import LinkClosed
from hetpipe.transport.mesh import Spawn
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan


class Joining:
    def __init__(self, members: Members, changes: Changes, spawn: Spawn) -> None:
        self._members, self._changes, self._generations, self._spawn = members, changes, changes.generations, spawn
        self.ready: dict[str, Ready] = {}
        """By stage, for all that are there."""
        self.trains = False
        """Whether any stage's optimizer has parameters."""
        self._awaiting: list[str] = []
        self._receiving: set[str] = set()
        self._first: dict[str, Ready] = {}
        members.on(Ready, self._on_ready)
        members.on(Prepared, self._on_prepared)

    @property
    def awaiting(self) -> bool:
        """Whether a worker has built its stages, and waits for the job's state."""
        return bool(self._awaiting)

    @property
    def receiving(self) -> bool:
        """Whether a worker is taking in a checkpoint, which must stay where it is meanwhile."""
        return bool(self._receiving)

    def await_first(self, plan_stages: list[str]) -> dict[str, Ready]:
        """Wait for those of the attempt's own stages that are not lost. Later ones must agree with them."""
        while any(name in self._generations and name not in self.ready for name in plan_stages):
            self._members.listen()
        self._first = {name: self.ready[name] for name in plan_stages if name in self.ready}
        check_stages_agree(self._first)
        return self._first

    def hand_out(self, saved: SavedCheckpoint | None, begin: Begin, first_plan: Plan | None = None) -> None:
        """To all who wait. Those of the attempt's `first_plan` may get their own optimizer state back."""
        deliveries: list[Callable[[], None]] = []
        for first_stage in self._awaiting[:]:
            names = self._generations.fellows(first_stage)
            number, worker = self._generations.worker_of(first_stage)
            try:
                check_stages_agree(self._first | {name: self.ready[name] for name in names})
                if saved is not None:
                    check_cuts_kept(saved, number, worker, [self.ready[name] for name in names])
            except HetPipeError as refusal:
                if first_stage in self._first:
                    raise
                self._changes.lose(first_stage, f"it cannot join: {refusal}")
                continue
            self._receiving.update(names)
            for name in names:
                link = self._members.link(name)
                if saved is None:
                    link.send(begin)
                else:
                    place = own_place(saved, first_plan, number)
                    deliveries.append(partial(send_checkpoint, saved, place, self.ready[name], begin, link))
        self._awaiting = []
        self._spawn(partial(_deliver, deliveries))

    def forget(self, processes: list[str]) -> None:
        self._awaiting = [name for name in self._awaiting if name not in processes]
        self._receiving.difference_update(processes)
        for name in processes:
            self.ready.pop(name, None)

    def _on_ready(self, ready: Ready) -> None:
        self.ready[ready.sender] = ready
        names = self._generations.fellows(ready.sender)
        if all(name in self.ready for name in names):
            self._awaiting.append(names[0])

    def _on_prepared(self, prepared: Prepared) -> None:
        self.trains |= prepared.trains
        self._receiving.discard(prepared.sender)
        self._generations.prepare(prepared.sender)


def _deliver(deliveries: list[Callable[[], None]]) -> None:
    """One stage at a time, so that server 0 holds only one part of the checkpoint."""
    for deliver in deliveries:
        with suppress(LinkClosed):
            deliver()
