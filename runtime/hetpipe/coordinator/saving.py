"""Takes checkpoints. Training pauses only while the stages copy their state; it is written in the background."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import CheckpointState, History, layout_of
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.checkpoint.writer import CheckpointWriter
from hetpipe.coordinator.members import Members
from hetpipe.protocol import Message, Order, Part, Ready, Saved, Snapshotted
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import StageId, saving_stages
from hetpipe_core.formats.weight_source import WeightSource


class Committed(Message):
    """Passes only from the thread that wrote a checkpoint to the coordinator's own."""

    checkpoint: Any
    seconds: float


@dataclass
class _Draft:
    writer: CheckpointWriter
    state: CheckpointState
    best: bool
    began: float = field(default_factory=time.monotonic)
    snapshotted: threading.Event = field(default_factory=threading.Event)
    saved: dict[str, Saved] = field(default_factory=dict)


class Saver:
    """One checkpoint is under way at a time. Its parts are written in the threads of their links, so a slow disk slows
    the senders instead of filling the memory."""

    def __init__(self, folder: OutputFolder, mesh: Mesh, members: Members, ready: Mapping[str, Ready]) -> None:
        self._folder, self._members, self._ready = folder, members, list(ready.values())
        self._plan = folder.attempt.plan
        self._lock = threading.Lock()
        self._draft: _Draft
        mesh.receive("checkpoint", self._on_arrival)

    def begin(self, clock: int, history: History, position: dict[str, Any], best: bool) -> None:
        """Returns once training may go on. `Committed` comes to the members later."""
        members = self._members
        self._draft = draft = _Draft(self._folder.new_checkpoint(), self._state(history, position), best)
        members.tell(members.stages, Order(to="save", clock=clock))
        answers = members.gather(members.stages, Snapshotted)
        last_stages = [StageId(index, len(worker.stages) - 1) for index, worker in enumerate(self._plan.workers)]
        scales = [answers[str(stage)].loss_scale for stage in last_stages]
        draft.state = draft.state.model_copy(update={"loss_scales": scales})
        draft.snapshotted.set()

    def _on_arrival(self, message: Message) -> None:
        draft = self._draft
        if isinstance(message, Part):
            draft.writer.add(message.tensors)
            return
        assert isinstance(message, Saved)
        with self._lock:
            draft.saved[message.sender] = message
            last = len(draft.saved) == len(saving_stages(self._plan))
        if last:
            draft.snapshotted.wait()
            self._members.put(Committed(checkpoint=self._commit(draft), seconds=time.monotonic() - draft.began))

    def _commit(self, draft: _Draft) -> SavedCheckpoint:
        optimizers: list[dict[str, Any]] = [{} for _ in self._plan.workers]
        extras: list[dict[str, Any]] = [{} for _ in self._plan.workers]
        sources: dict[str, WeightSource] = {}
        for stage in saving_stages(self._plan):
            saved = draft.saved[str(stage)]
            optimizers[stage.worker] |= saved.optimizer
            extras[stage.worker] |= saved.optimizer_extras
            sources |= saved.sources
        changes = {"optimizers": optimizers, "optimizer_extras": extras if any(extras) else [], "sources": sources}
        return self._folder.commit(draft.writer, draft.state.model_copy(update=changes), draft.best)

    def _state(self, history: History, position: dict[str, Any]) -> CheckpointState:
        attempt, sync, first = self._folder.attempt, self._plan.sync, self._ready[0]
        assert first.data is not None
        return CheckpointState(
            owner=attempt.owner,
            history=history,
            seed=attempt.spec.seed,
            shuffle=attempt.spec.shuffle,
            epoch_size=first.data.size,
            samples_per_step=sync.samples_per_wave if sync.mode == "synchronous" else None,
            layout=layout_of(self._plan),
            division=self._plan.division,
            aliases=first.aliases,
            trainable=list(dict.fromkeys(key for stage in self._ready for key in stage.changing)),
            dtypes={key: dtype for stage in self._ready for key, dtype in stage.dtypes.items()},
            data=position,
            optimizers=[],
            loss_scales=[],
        )
