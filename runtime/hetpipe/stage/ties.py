"""Weights that are tied across the stages of a worker.

The owner sends such a weight straight to each stage that reads it, and gets that stage's summed gradient back. Both
happen once an optimizer step, and the stages in between see neither.
"""

from collections import defaultdict, deque
from collections.abc import Mapping
from functools import partial

from torch import Tensor

from hetpipe.protocol import Carried, Message, TiedGradients, TiedWeights
from hetpipe.stage.boundary import carry, narrow, restore
from hetpipe.stage.context import StageContext
from hetpipe.stage.weights import Version
from hetpipe.transport.mesh import Mesh, OnLoss
from hetpipe_core.formats.attempt import StageId


class Ties:
    def __init__(self, context: StageContext, mesh: Mesh, on_loss: OnLoss) -> None:
        self._context, me = context, str(context.id)
        shared: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name, layers in context.model.ties.items():
            owner, *readers = dict.fromkeys(map(self._stage_of, layers))
            for reader in readers:
                shared[owner, reader].append(name)
        self._lent = {reader: names for (owner, reader), names in shared.items() if owner == me}
        self._borrowed = {owner: names for (owner, reader), names in shared.items() if reader == me}
        self._arrived: dict[str, deque[dict[str, Carried]]] = defaultdict(deque)
        links = mesh.open((("tie", *pair) for pair in shared), on_loss)
        self._links = links.channel("tie")
        links.receive("tie", self._on_arrival)

    def have_weights(self) -> bool:
        return all(self._arrived[owner] for owner in self._borrowed)

    def have_gradients(self) -> bool:
        return all(self._arrived[reader] for reader in self._lent)

    def swap_weights(self, own: Version) -> Version:
        """At the start of a step, once `have_weights`: send those of `own` that others read, and take theirs."""
        for reader, names in self._lent.items():
            self._send(reader, TiedWeights, {name: own[name] for name in names})
        return dict(tensor for owner in self._borrowed for tensor in self._take(owner))

    def use(self, borrowed: Version) -> None:
        for name, value in borrowed.items():
            self._context.model.shared[name].data = value

    def take_gradients(self) -> list[tuple[str, Tensor]]:
        """At the end of a step, once `have_gradients`."""
        return [gradient for reader in self._lent for gradient in self._take(reader)]

    def return_gradients(self, gradients: dict[str, Tensor]) -> None:
        """Takes those of other stages' weights out of `gradients`."""
        for owner, names in self._borrowed.items():
            self._send(owner, TiedGradients, {name: gradients.pop(name) for name in names if name in gradients})

    def _send(self, peer: str, kind: type[TiedWeights | TiedGradients], tensors: Mapping[str, Tensor]) -> None:
        self._links[peer].send(
            partial(self._pack, kind, dict(zip(tensors, carry(tensors.values()), strict=True))), "tied"
        )

    def _pack(self, kind: type[TiedWeights | TiedGradients], values: dict[str, Carried]) -> Message:
        precision = self._context.spec.precision
        return kind(values={name: narrow(value, precision, gradient=True) for name, value in values.items()})

    def _take(self, peer: str) -> list[tuple[str, Tensor]]:
        values = self._arrived[peer].popleft().items()
        return [(name, tensor) for name, value in values if isinstance(tensor := restore(value), Tensor)]

    def _on_arrival(self, message: Message) -> None:
        assert isinstance(message, TiedWeights | TiedGradients)
        self._arrived[message.sender].append(message.values)
        self._context.mailbox.put()

    def _stage_of(self, layer: int) -> str:
        stage = next(index for index, stage in enumerate(self._context.worker.stages) if layer <= stage.last_layer)
        return str(StageId(self._context.id.worker, stage))
