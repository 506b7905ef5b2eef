"""Which evaluation is the best, for `checkpoint.keepBest` and `evaluation.patience`."""

from collections.abc import Sequence

from hetpipe.checkpoint.format import Evaluated
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError

LOSS = "evalLoss"


class Criterion:
    def __init__(self, spec: JobSpec, evaluates: bool) -> None:
        text, self._patience = spec.checkpoint.keep_best or LOSS, spec.evaluation.patience
        self._sign = -1 if text.startswith("max:") else 1
        self.name = text[4:] if text.startswith(("max:", "min:")) else text
        for field, value in (
            ("checkpoint.keepBest", spec.checkpoint.keep_best),
            ("evaluation.patience", self._patience),
        ):
            if value is not None and not evaluates:
                raise HetPipeError(f"spec.{field} needs evaluations, but the task has no eval_data")
        if self._patience is not None and spec.evaluation.every_minibatches is None:
            raise HetPipeError("spec.evaluation.patience needs spec.evaluation.everyMinibatches")

    def check(self, metrics: Sequence[str]) -> None:
        """`metrics` are the names that the task's function returned."""
        if self.name != LOSS and self.name not in metrics:
            known = ", ".join([LOSS, *metrics])
            raise HetPipeError(f"spec.checkpoint.keepBest names {self.name!r}, but evaluations give only {known}")

    def since_best(self, evaluations: Sequence[Evaluated]) -> int:
        """How many came after the first with the best value. One that lacks the value is never the best."""
        values = [each.eval_loss if self.name == LOSS else each.metrics.get(self.name) for each in evaluations]
        known = [(self._sign * value, index) for index, value in enumerate(values) if value is not None]
        return len(evaluations) - 1 - (min(known)[1] if known else -1)

    def lost_patience(self, evaluations: Sequence[Evaluated]) -> bool:
        return self._patience is not None and self.since_best(evaluations) >= self._patience
