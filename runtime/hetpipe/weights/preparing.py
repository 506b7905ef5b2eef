"""What happens to a task's weights once its function has returned. No weight is read or allocated here."""

import warnings

from hetpipe.task import Task
from hetpipe.weights.filling import leave_meta_device
from hetpipe.weights.origins import origins_of
from hetpipe.weights.precision import convertible
from hetpipe.weights.sources import find_files
from hetpipe_core.api.job import JobSpec


def prepare_weights(task: Task, spec: JobSpec) -> None:
    leave_meta_device(task, spec.seed)
    find_files(task.model)
    if spec.frozen_precision is not None:
        names = convertible(task.model, spec.frozen_precision)
        if not names:
            warnings.warn(
                f"spec.frozenPrecision has no effect: the model has no frozen weight that {spec.frozen_precision} "
                "would make smaller",
                stacklevel=1,
            )
        for name in names:
            origins_of(task.model)[name].precision = spec.frozen_precision
