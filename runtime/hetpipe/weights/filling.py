"""Takes a model off the meta device without allocating it: each tensor is mapped from `Task.weights`, or deferred."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from torch import Tensor, nn

from hetpipe.task import Task
from hetpipe.weights.absent import defer, supply
from hetpipe.weights.constructors import ConstructorWatch
from hetpipe.weights.files import FileTensor, read_headers
from hetpipe.weights.identity import become
from hetpipe.weights.initializing import ModuleInitializer
from hetpipe.weights.keys import match_keys
from hetpipe.weights.origins import notices_of, origins_of
from hetpipe.weights.sources import same_values, starts_alike
from hetpipe_core.errors import HetPipeError


def leave_meta_device(task: Task, seed: int, watch: ConstructorWatch | None = None) -> None:
    """`watch` has seen the model being built."""
    model = task.model
    _refuse_plain_attributes(model)
    _tie_again(model)
    if task.weights is not None:
        try:
            _load(task, read_headers(Path(task.weights).expanduser()))
        except HetPipeError as error:
            raise HetPipeError(f"Task.weights: {error}") from None
    elif task.initialize is not None and not any(tensor.is_meta for tensor in _tensors_of(model).values()):
        notices_of(model).append("Task.initialize is not called, since no tensor of the model is on the meta device")

    tensors = _tensors_of(model)
    if watch is not None and task.initialize is None:
        _note_lost_values(model, tensors, watch)

    missing: dict[str, dict[str, str]] = defaultdict(dict)
    for name, tensor in tensors.items():
        if tensor.is_meta and not nn.parameter.is_lazy(tensor):
            path, _, attribute = name.rpartition(".")
            missing[path][attribute] = name
    for path, names in missing.items():
        initializer = ModuleInitializer(model, path, names, task.initialize, seed)
        for attribute, name in names.items():
            defer(tensors[name], functools.partial(initializer.values, attribute))
            origins_of(model)[name].random = True
    for name, buffer in model.named_buffers():  # they are small, and one that cannot be rebuilt is refused at once
        if origins_of(model)[name].random:
            supply(buffer)


def _tensors_of(model: nn.Module) -> dict[str, Tensor]:
    return dict([*model.named_parameters(), *model.named_buffers()])


def _note_lost_values(model: nn.Module, tensors: Mapping[str, Tensor], watch: ConstructorWatch) -> None:
    by_line: dict[str, list[str]] = defaultdict(list)
    for name, tensor in tensors.items():
        if line := watch.lost_line(tensor):
            by_line[line].append(name)
    for line, names in by_line.items():
        notices_of(model).append(
            f"The values that {line} gives to {_some(names)} are lost on the meta device, so training starts from "
            "those of reset_parameters or _init_weights. Set them in Task.initialize"
        )


def _names_by_key(model: nn.Module) -> dict[str, str]:
    names = {id(tensor): name for name, tensor in _tensors_of(model).items()}
    return {key: names[id(value)] for key, value in model.state_dict(keep_vars=True).items() if id(value) in names}


def _load(task: Task, stored: Mapping[str, FileTensor]) -> None:
    model = task.model
    entries = {key: stored[file_key] for key, file_key in match_keys(_names_by_key(model), stored).items()}
    _untie(model, entries)
    tensors, keys = _tensors_of(model), _names_by_key(model)
    found: dict[str, FileTensor] = {}
    for key, entry in entries.items():
        first = found.setdefault(keys[key], entry)
        if _differ(tensors[keys[key]], first, entry):
            raise HetPipeError(
                f"{first.key} and {entry.key} have different values, but the model ties them as {keys[key]}. "
                "Give each module a tensor of its own, or take one of the two keys out of the file"
            )
    if not found:
        raise HetPipeError(
            f"no key of {task.weights} can be matched to the model. It has {_some(stored)}; the model has {_some(keys)}"
        )
    wanted = {name: tensors[name] for name in keys.values() if tensors[name].is_meta}
    if not wanted:
        _check_loaded_already(tensors, found)
        return
    _note_left_alone(model, tensors, found)
    used = {entry.key for entry in entries.values()}
    unused = [entry for key, entry in stored.items() if key not in used]
    _check_missing(task, {name: tensor for name, tensor in wanted.items() if name not in found}, unused)
    for name, entry in found.items():
        tensor = tensors[name]
        if tensor.is_meta or not isinstance(tensor, nn.Parameter):  # init_empty_weights leaves buffers on the CPU
            _check_fit(name, tensor, entry)
            origin, values = origins_of(model)[name], entry.map()
            origin.file = entry
            if entry.dtype == tensor.dtype:
                become(tensor, values)
            else:
                origin.original = values
                defer(tensor, functools.partial(values.to, tensor.dtype))


def _untie(model: nn.Module, entries: Mapping[str, FileTensor]) -> None:
    """As `from_pretrained` does. The config of T5 1.1 ties the head to the embedding, though the files have both."""
    state = model.state_dict(keep_vars=True)
    for key, entry in entries.items():
        weight = state[key]
        if not (weight.is_meta and (declared := list(_ties_of(model, key)))):
            continue
        sources = (name for name in entries if state[name] is weight and not any(_ties_of(model, name)))
        other = entries[next(sources, key)]
        if not _differ(weight, other, entry):
            continue
        path, _, attribute = key.rpartition(".")
        state[key] = nn.Parameter(weight.detach().clone(), weight.requires_grad)
        setattr(model.get_submodule(path), attribute, state[key])
        for ties, target in declared:
            del ties[target]
        notices_of(model).append(
            f"Task.weights has different values for {other.key} and {entry.key}, so they are no longer tied"
        )


def _ties_of(model: nn.Module, key: str) -> Iterator[tuple[dict[str, str], str]]:
    """Each of transformers' tables that ties this key to another, with the key's name in it."""
    module, parts = model, key.split(".")
    for depth, part in enumerate(parts[:-1]):
        ties = vars(module).get("all_tied_weights_keys") or {}
        target = ".".join(name for name in parts[depth:] if name not in ("base_layer", "original_module"))
        if target in ties:
            yield ties, target
        module = getattr(module, part, module)


def _differ(tensor: Tensor, one: FileTensor, other: FileTensor) -> bool:
    """Whether the tensor's values depend on which of the two fills it."""
    if one == other or (isinstance(tensor, nn.Parameter) and not tensor.is_meta):
        return False
    return one.shape != other.shape or not same_values(one.map(), other.map(), tensor.dtype)


def _note_left_alone(model: nn.Module, tensors: Mapping[str, Tensor], found: Mapping[str, FileTensor]) -> None:
    """It may be a new head. But `torch.FloatTensor` and `from_numpy` also make a CPU tensor in a model on meta."""
    on_cpu = [name for name in found if isinstance(tensors[name], nn.Parameter) and not tensors[name].is_meta]
    if other := [name for name in on_cpu if not starts_alike(tensors[name], found[name])]:
        notices_of(model).append(
            f"Task.weights has values for {_some(other)}, but they are not loaded: it fills only the parameters that "
            "are on the meta device"
        )


def _check_fit(name: str, tensor: Tensor, entry: FileTensor) -> None:
    if entry.shape != tensor.shape:
        raise HetPipeError(
            f"{entry.key} has the shape {list(entry.shape)} in {entry.path}, "
            f"but the model's {name} has {list(tensor.shape)}"
        )
    quantised = entry.dtype.itemsize == 1 or not entry.dtype.is_floating_point
    if entry.dtype != tensor.dtype and tensor.is_floating_point() and quantised and isinstance(tensor, nn.Parameter):
        raise HetPipeError(
            f"{entry.key} is stored as {entry.dtype} in {entry.path}, but the model's {name} is {tensor.dtype}; "
            "give the weights as they were before quantising, and set spec.frozenPrecision"
        )


def _check_missing(task: Task, missing: Mapping[str, Tensor], unused: list[FileTensor]) -> None:
    """A new head or adapter is in no file. Anything else that is missing would start at random by mistake."""
    model = task.model
    adapters = tuple(
        f"{path}.{part}." for path, m in model.named_modules() for part in getattr(type(m), "adapter_layer_names", ())
    )
    missing = {name: tensor for name, tensor in missing.items() if not name.startswith(adapters)}
    frozen = [name for name, t in missing.items() if isinstance(t, nn.Parameter) and not t.requires_grad]
    if task.initialize is None:
        _refuse_missing(model, missing, frozen, unused)
    others = [name for name in missing if name not in frozen] if unused or task.initialize is None else []
    ending = f", while its {_some(entry.key for entry in unused)} go unused" if unused else ""
    for kind, names in (("the frozen ", frozen), ("", others)):
        if names:
            notices_of(model).append(f"Task.weights has no values for {kind}{_some(names)}, which start afresh{ending}")


def _refuse_missing(
    model: nn.Module, missing: Mapping[str, Tensor], frozen: list[str], unused: list[FileTensor]
) -> None:
    mend = "To start them afresh, set Task.initialize"
    if frozen:
        raise HetPipeError(f"there are no values for the frozen {_some(frozen)}. {mend}")
    shapes = {entry.shape: entry.key for entry in unused}
    if alike := {name: shapes[t.shape] for name, t in missing.items() if t.dim() > 1 and t.shape in shapes}:
        raise HetPipeError(
            f"there are no values for {_some(alike)}, while {_some(alike.values())} of the same shape would go "
            f"unused. Give them the same names in the model and the file. {mend}"
        )
    if 2 * sum(tensor.numel() for tensor in missing.values()) > sum(weight.numel() for weight in model.parameters()):
        raise HetPipeError(f"there are no values for most of the model: {_some(missing)}. {mend}")


def _check_loaded_already(tensors: Mapping[str, Tensor], found: Mapping[str, FileTensor]) -> None:
    if other := [name for name, entry in found.items() if not starts_alike(tensors[name], entry)]:
        raise HetPipeError(
            f"it fills only tensors on the meta device, and the model has none, so {_some(other)} would keep other "
            'values. Build the model under `with torch.device("meta"):`'
        )


def _tie_again(model: nn.Module) -> None:
    """accelerate's `init_empty_weights` copies each Parameter as it is assigned, which undoes transformers' ties."""
    for module in model.modules():
        for target, source in (vars(module).get("all_tied_weights_keys") or {}).items():
            with suppress(AttributeError):
                path, _, attribute = target.rpartition(".")
                holder = _unwrapped(module.get_submodule(path))
                copy, weight = holder._parameters.get(attribute), module.get_parameter(source)
                if copy is not None and copy.is_meta and weight.is_meta and _interchangeable(copy, weight):
                    holder._parameters[attribute] = weight


def _unwrapped(module: nn.Module) -> nn.Module:
    return module._modules.get("base_layer") or module


def _interchangeable(one: Tensor, other: Tensor) -> bool:
    return (one.shape, one.dtype, one.requires_grad) == (other.shape, other.dtype, other.requires_grad)


def _refuse_plain_attributes(model: nn.Module) -> None:
    for path, module in model.named_modules():
        derived = {getattr(hook, "name", None) for hook in module._forward_pre_hooks.values()}  # as by weight_norm
        for attribute, value in vars(module).items():
            if isinstance(value, Tensor) and value.is_meta and attribute not in derived:
                raise HetPipeError(
                    f"Task.model: {f'{path}.{attribute}'.lstrip('.')} is on the meta device, and is neither a "
                    'parameter nor a buffer, so nothing can fill it. Make it with device="cpu"'
                )


def _some(names: Iterable[str]) -> str:
    listed = list(dict.fromkeys(names))
    more = f" and {len(listed) - 3} more" if len(listed) > 3 else ""
    return ", ".join(listed[:3]) + more or "nothing"
