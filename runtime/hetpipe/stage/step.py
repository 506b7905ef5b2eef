"""One optimizer step as a stage sees it, from its first forward pass until its gradients are applied."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch import Tensor

from hetpipe.data.feed import Minibatch
from hetpipe.failures import Failure, outcome_of
from hetpipe.protocol import Trouble, VersionId
from hetpipe.stage.weights import Version


@dataclass
class OptimizerStep:
    """Under WSP it is one minibatch, and in synchronous mode the worker's share of a wave."""

    process: str
    minibatches: range
    weights: Version
    borrowed: Version
    """Tied weights that earlier stages own."""
    version: VersionId | None
    buffers: Mapping[str, Tensor]
    """As they were before it, in case a NaN spoils them."""
    loaded: dict[int, Minibatch] = field(default_factory=dict)
    """On a first stage, by number."""
    offset: int = 0

    count: float = 0.0
    weight: float = 0.0
    """The sum of the factors by which its losses were multiplied."""
    scale: float = 1.0
    troubles: list[Trouble] = field(default_factory=list)

    loss: float = 0.0
    """The sum of each mean loss times its count. Only the last stage knows it."""
    gradients: dict[str, Tensor] = field(default_factory=dict)
    """Divided by `weight`, they are those of the mean loss."""
    norm: float = 0.0
    """Of the mean loss's gradient."""
    overflowed: bool = False

    @property
    def applies(self) -> bool:
        return bool(self.count) and not (self.troubles or self.overflowed)

    def note(self, error: BaseException, minibatch: int | None = None, origin: str | None = None) -> None:
        """Record a failure that spoils only this step. One that would come again with the next is raised instead."""
        outcome = outcome_of(origin or self.process, error, "UserCode")
        if outcome.reason not in ("UserCode", "NotFinite"):
            raise error
        suspects = list(self.minibatches) if minibatch is None else [minibatch]
        self.add([Trouble(outcome=outcome, minibatches=suspects)])

    def note_nan(self, what: str, direction: str, origin: str, minibatch: int | None = None) -> None:
        self.note(Failure("NotFinite", f"{what}; it arose in the {direction} pass of {origin}"), minibatch, origin)

    def add(self, troubles: list[Trouble]) -> None:
        """A minibatch counts once, however many of its parts are in trouble."""
        for trouble in troubles:
            if all(trouble.minibatches != known.minibatches for known in self.troubles):
                self.troubles.append(trouble)

    @contextmanager
    def noting(self, minibatch: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.note(error, minibatch)

    def described_troubles(self) -> list[Trouble]:
        """On a first stage: the troubles, each with the samples that it may have come from."""
        described = []
        for trouble in self.troubles:
            suspects = [self.loaded[number] for number in trouble.minibatches]
            samples = "; ".join(each.describe() for each in suspects if each.samples.size or each.error)
            outcome = trouble.outcome.model_copy(update={"message": f"{trouble.outcome.message} ({samples})"})
            described.append(trouble.model_copy(update={"outcome": outcome}))
        return described
