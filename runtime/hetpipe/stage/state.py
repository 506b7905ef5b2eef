"""A stage's side of checkpoints: it describes, saves and takes back its state, all by name."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hetpipe.checkpoint.flattening import flatten, unflatten
from hetpipe.checkpoint.format import EMA, OPTIMIZER, WEIGHTS, parts
from hetpipe.data.facts import DataFacts
from hetpipe.failures import Failure
from hetpipe.heap import return_free_memory
from hetpipe.protocol import Begin, Part, Ready, Saved, TensorFacts
from hetpipe.stage.context import StageContext
from hetpipe.stage.optimizer_state import OptimizerState, stage_key
from hetpipe.stage.weights import Weights
from hetpipe.transport.link import Link
from hetpipe.weights.absent import is_absent, values_of
from hetpipe.weights.sources import read_source
from hetpipe_core.errors import HetPipeError

_SAMPLED_VALUES = 61


class StageState:
    def __init__(self, context: StageContext, weights: Weights) -> None:
        self._context, self._weights = context, weights
        self._model, self._tensors = context.model, context.model.tensors
        self._checksums: dict[str, float] = {}
        self._copies: dict[str, Tensor] = {}
        """The last snapshot. The next one reuses its memory, since faulting in new pages takes longer than copying."""

    def describe(self, data: DataFacts | None, keeps_ema: bool) -> Ready:
        task, model, keys = self._context.task, self._model, self._tensors.keys
        stored = self._tensors.stored(model.owned)
        self._checksums = {key: checksum(tensor) for key, tensor in stored.items()}
        return Ready(
            tensors={key: TensorFacts(shape=list(stored[key].shape), checksum=self._checksums[key]) for key in stored},
            borrowed=list(self._tensors.stored(model.borrowed_names)),
            trainable=list(self._weights.parameters),
            changing=self._changing_keys(),
            dtypes={keys[name]: str(dtype) for name, dtype in self._weights.model_dtypes.items() if name in keys},
            aliases=model.aliases,
            data=data,
            evaluates=task.eval_data is not None,
            saves=task.save is not None,
            logs=task.log is not None,
            keeps_ema=keeps_ema,
        )

    def restore(self) -> tuple[Begin, OptimizerState, dict[str, Tensor]]:
        """Take in a checkpoint's weights as they come. Returns what follows them, and its optimizer state and ema."""
        mailbox, working, others = self._context.mailbox, self._context.timeline.working, {}
        while mailbox[Part] or not mailbox[Begin]:
            if not mailbox[Part]:
                mailbox.wait("paused")
                continue
            for key, tensor in mailbox[Part].popleft().tensors.items():
                if key.startswith(WEIGHTS):
                    with working("restore"):
                        self._tensors.restore(key.removeprefix(WEIGHTS), tensor)
                else:
                    others[key] = tensor
        begin = mailbox[Begin].popleft()
        with working("restore"):
            self._restore_sources(begin)
        by_name = {name: unflatten(state, others) for name, state in begin.optimizer.items()}
        ema = {name: others[key] for name in self._weights.masters if (key := self._ema_key(name)) in others}
        return begin, OptimizerState(by_name, unflatten(begin.optimizer_extra, others)), ema

    def snapshot(self, optimizer: OptimizerState, ema: dict[str, Tensor], place: int, link: Link) -> partial[None]:
        """Copy to the host what training will change. The function that it returns sends it all, from any thread."""
        prefix = f"{OPTIMIZER}{place}/"
        tensors = {self._ema_key(name): value for name, value in ema.items() if place == 0}
        by_name = {name: flatten(state, prefix + name, tensors) for name, state in optimizer.by_name.items()}
        extras: dict[str, Any] = {}
        if optimizer.extra is not None:
            key = stage_key(list(self._weights.parameters))
            extras[key] = flatten(optimizer.extra, prefix + key, tensors)
        steady: dict[str, Tensor] = {}
        if place == 0:
            changing = set(self._changing_keys())
            for key, tensor in self._tensors.stored(self._model.owned).items():
                # A hook may change frozen weights too, as it does those of a teacher that follows its student.
                if key in changing or checksum(tensor) != self._checksums.get(key):
                    tensors[WEIGHTS + key] = tensor
                else:
                    steady[key] = tensor
        self._copies = {
            key: _copied(values_of(tensor).detach(), self._copies.get(key)) for key, tensor in tensors.items()
        }
        return partial(self._send, steady, Saved(optimizer=by_name, optimizer_extras=extras, sources={}), link)

    def _send(self, steady: dict[str, Tensor], saved: Saved, link: Link) -> None:
        if self._context.device.type == "cuda":
            torch.cuda.set_device(self._context.device)
        saved.sources = self._tensors.sources(
            name for name in self._model.owned if self._tensors.keys.get(name) in steady
        )

        def tensors() -> Iterator[tuple[str, Tensor]]:
            yield from self._copies.items()
            yield from ((WEIGHTS + key, values_of(steady[key]).detach()) for key in steady if key not in saved.sources)

        for part in parts(tensors()):
            on_host = {key: _checked(key, tensor.cpu()) for key, tensor in part.items()}
            link.send(Part(tensors=on_host), "checkpoint")
            link.flush()
        link.send(saved)
        return_free_memory()

    def _restore_sources(self, begin: Begin) -> None:
        """The task has loaded these weights itself, but perhaps from files that have changed since."""
        held = [*self._model.owned, *self._model.borrowed_names]
        own = self._tensors.sources(name for name in held if self._tensors.keys.get(name) in begin.sources)
        for key, source in begin.sources.items():
            if key not in own:
                self._tensors.restore(key, read_source(source))
            elif own[key].sha256 != source.sha256:
                raise HetPipeError(
                    f"cannot resume: the frozen weight {key} in {own[key].file} is not the one that the checkpoint was "
                    f"trained with, which was in {source.file}; load the same revision of the model"
                )

    def _ema_key(self, name: str) -> str:
        """A wrapper such as torch's `checkpoint_wrapper` gives a parameter a key that is not its name."""
        return EMA + self._tensors.keys.get(name, name)

    def _changing_keys(self) -> list[str]:
        keys = self._tensors.keys
        return [keys[name] for name in (*self._weights.parameters, *self._model.changing_buffers()) if name in keys]


def _copied(tensor: Tensor, spare: Tensor | None) -> Tensor:
    if spare is None or (spare.shape, spare.dtype) != (tensor.shape, tensor.dtype) or tensor.is_sparse:
        return tensor.to("cpu", copy=True)
    return spare.copy_(tensor)


def _checked(key: str, tensor: Tensor) -> Tensor:
    """Masks and the observers of quantisation hold infinities by design. Trainable weights were checked before."""
    suspect = tensor.is_floating_point() and tensor.element_size() > 1 and not tensor.sum().isfinite()
    if suspect and (tensor.isnan() if key.startswith(WEIGHTS) else ~tensor.isfinite()).any():
        raise Failure("NotFinite", f"{key} holds NaN or infinite values, so no checkpoint was written")
    return tensor


def checksum(tensor: Tensor) -> float:
    """Tells different values apart from a few of them, so that a mapped weight stays on the disk."""
    if is_absent(tensor) or tensor.layout != torch.strided or tensor.is_complex():
        return 0.0
    sample = tensor.detach().flatten()[:: max(1, tensor.numel() // _SAMPLED_VALUES)].cpu().double().nan_to_num(0, 0, 0)
    return float(sample.abs() @ torch.arange(1, len(sample) + 1, dtype=torch.float64))
