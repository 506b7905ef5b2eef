"""Takes checkpoints. Training pauses only while the stages copy their state; it is written in the background."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import CheckpointState, History, layout_of
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.checkpoint.writer import CheckpointWriter
from hetpipe.coordinator.members import Members
from hetpipe.protocol import Message, Order, Part, Ready, Saved, Snapshotted
from hetpipe.transport.mesh import Spawn
from hetpipe_core.formats.attempt import StageId, saving_stages, stage_ids
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.weight_source import WeightSource


class Committed(Message):
    """Passes only from the thread that wrote a checkpoint to the coordinator's own."""

    checkpoint: Any
    """None if a stage was lost before it had sent its part."""
    seconds: float


@dataclass
class _Draft:
    writer: CheckpointWriter
    plan: Plan
    state: CheckpointState
    best: bool
    awaited: set[str]
    """The stages that have more to send, and "" until all have taken their snapshots."""
    began: float = field(default_factory=time.monotonic)
    saved: dict[str, Saved] = field(default_factory=dict)
    writing: int = 0
    """How many parts are being written."""


class Saver:
    """One checkpoint is under way at a time. Its parts are written in the threads of their links, so a slow disk slows
    the senders instead of filling the memory."""

    def __init__(self, folder: OutputFolder, members: Members, spawn: Spawn, trained: list[str]) -> None:
        """`trained` has the keys that training changed before this attempt, which may be frozen now."""
        self._folder, self._members, self._spawn, self._trained = folder, members, spawn, trained
        self._lock = threading.Lock()
        self._draft: _Draft | None = None
        members.on_checkpoint = self._on_arrival

    def begin(
        self, plan: Plan, ready: Mapping[str, Ready], history: History, position: dict[str, Any], best: bool
    ) -> None:
        """The stages must be at rest. It returns once they may go on, and `Committed` comes to the members later."""
        stages = [str(stage) for stage in stage_ids(plan)]
        state = self._state(plan, [ready[name] for name in stages], history, position)
        awaited = {"", *map(str, saving_stages(plan))}
        self._draft = draft = _Draft(self._folder.new_checkpoint(), plan, state, best, awaited)
        answers = self._members.ask(stages, Order(to="save"), Snapshotted)
        last_stages = [str(StageId(number, len(each.stages) - 1)) for number, each in plan.workers_by_number.items()]
        scales = [answers[name].loss_scale if name in answers else None for name in last_stages]
        draft.state = draft.state.model_copy(update={"loss_scales": scales})
        self.stop_awaiting([""])

    def stop_awaiting(self, stages: list[str]) -> None:
        with self._lock:
            if (draft := self._draft) is None:
                return
            draft.awaited.difference_update(stages)
            if draft.awaited or draft.writing:
                return
            self._draft = None
        self._spawn(partial(self._conclude, draft))

    def _on_arrival(self, message: Message) -> None:
        with self._lock:
            if (draft := self._draft) is None or message.sender not in draft.awaited:
                return
            if isinstance(message, Part):
                draft.writing += 1
            else:
                assert isinstance(message, Saved)
                draft.saved[message.sender] = message
        if isinstance(message, Part):
            draft.writer.add(message.tensors)
            with self._lock:
                draft.writing -= 1
        self.stop_awaiting([] if isinstance(message, Part) else [message.sender])

    def _conclude(self, draft: _Draft) -> None:
        checkpoint = None
        if len(draft.saved) == len(saving_stages(draft.plan)):
            checkpoint = self._commit(draft)
        else:
            self._folder.discard(draft.writer)
        self._members.put(Committed(checkpoint=checkpoint, seconds=time.monotonic() - draft.began))

    def _commit(self, draft: _Draft) -> SavedCheckpoint:
        optimizers: list[dict[str, Any]] = [{} for _ in draft.plan.workers]
        extras: list[dict[str, Any]] = [{} for _ in draft.plan.workers]
        sources: dict[str, WeightSource] = {}
        for stage in saving_stages(draft.plan):
            saved, place = draft.saved[str(stage)], draft.plan.place_of(stage.worker)
            optimizers[place] |= saved.optimizer
            extras[place] |= saved.optimizer_extras
            sources |= saved.sources
        changes = {"optimizers": optimizers, "optimizer_extras": extras if any(extras) else [], "sources": sources}
        return self._folder.commit(draft.writer, draft.state.model_copy(update=changes), draft.best)

    def _state(self, plan: Plan, ready: list[Ready], history: History, position: dict[str, Any]) -> CheckpointState:
        attempt, sync, first = self._folder.attempt, plan.sync, ready[0]
        assert first.data is not None
        return CheckpointState(
            owner=attempt.owner,
            history=history,
            seed=attempt.spec.seed,
            shuffle=attempt.spec.shuffle,
            epoch_size=first.data.size,
            samples_per_step=sync.samples_per_wave if sync.mode == "synchronous" else None,
            merge=sync.merge,
            compression=sync.compression,
            layout=layout_of(plan),
            division=plan.division,
            aliases=first.aliases,
            trainable=list(dict.fromkeys([*(key for stage in ready for key in stage.changing), *self._trained])),
            dtypes={key: dtype for stage in ready for key, dtype in stage.dtypes.items()},
            data=position,
            optimizers=[],
            loss_scales=[],
        )
