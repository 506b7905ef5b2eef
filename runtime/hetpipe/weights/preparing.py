"""What happens to a task's weights once its function has returned. No weight is read whole or allocated here."""

from torch import nn

from hetpipe.task import Task
from hetpipe.weights.absent import is_absent
from hetpipe.weights.constructors import ConstructorWatch
from hetpipe.weights.filling import leave_meta_device
from hetpipe.weights.origins import notices_of, origins_of
from hetpipe.weights.pages import FileMappings
from hetpipe.weights.precision import convertible
from hetpipe.weights.sources import find_files
from hetpipe.weights.subclasses import plain_parts
from hetpipe_core.api.job import FrozenPrecision, JobSpec

_NOTABLE_BYTES = 2 * 2**30


def prepare_weights(task: Task, spec: JobSpec, watch: ConstructorWatch | None = None) -> None:
    leave_meta_device(task, spec.seed, watch)
    _keep_codes_in_order(task.model)
    find_files(task.model)
    _note_private_weights(task.model)
    if spec.frozen_precision is not None:
        _choose_precision(task.model, spec.frozen_precision)


def _keep_codes_in_order(model: nn.Module) -> None:
    """On a CPU with AVX-512 BF16, a 4-bit layer of bitsandbytes rearranges its weight for good when it first runs in
    eval mode. From then on it passes no gradient back."""
    for module in model.modules():
        if vars(module).get("support_avx512bf16_for_cpu"):
            vars(module)["support_avx512bf16_for_cpu"] = False


def _choose_precision(model: nn.Module, precision: FrozenPrecision) -> None:
    names = convertible(model, precision)
    for name in names:
        origins_of(model)[name].precision = precision
    if not names:
        notices_of(model).append(
            f"spec.frozenPrecision has no effect: the model has no frozen weight that {precision} would make smaller"
        )


def _note_private_weights(model: nn.Module) -> None:
    held = [weight for weight in model.parameters() if not (is_absent(weight) or nn.parameter.is_lazy(weight))]
    parts = [part for weight in held for part in plain_parts(weight)]
    if sum(part.numel() * part.element_size() for part in parts) < _NOTABLE_BYTES:
        return
    mappings = FileMappings()
    private = sum(part.numel() * part.element_size() for part in parts if mappings.find(part) is None)
    if private >= _NOTABLE_BYTES:
        notices_of(model).append(
            f"The task's function puts {private / 2**30:.1f} GiB of weights into the RAM of every process. To avoid "
            "that, call from_pretrained with no other dtype and no quantization_config, or build the model on the "
            "meta device and set Task.weights"
        )
