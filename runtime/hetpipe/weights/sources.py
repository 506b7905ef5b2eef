"""Frozen weights that equal a tensor of a safetensors file, so that a checkpoint can refer to the file."""

import hashlib
import importlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from hetpipe.weights.absent import defer, is_absent, values_of
from hetpipe.weights.files import INDEX_FILE, SINGLE_FILE, FileTensor, read_header, read_headers
from hetpipe.weights.keys import match_keys
from hetpipe.weights.origins import Origin, origins_of
from hetpipe.weights.pages import FileMappings
from hetpipe.weights.subclasses import is_wrapper
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.weight_source import WeightSource

_CHUNK = 2**20
"""Values compared at a time, so that comparing takes next to no memory."""
_ROW_WORDS = 1024


def find_files(model: nn.Module) -> None:
    """Notes the file that each frozen tensor seems to come from. It reads headers and a few values."""
    origins, mappings = origins_of(model), FileMappings()
    unknown = {
        name: tensor
        for name, tensor in [*model.named_parameters(), *model.named_buffers()]
        if not (tensor.requires_grad or origins[name].file or is_absent(tensor) or is_wrapper(tensor))
        and not nn.parameter.is_lazy(tensor)
    }
    by_offset: dict[Path, dict[int, FileTensor]] = {}
    for name, tensor in list(unknown.items()):
        if place := mappings.find(tensor):
            path, offset = place
            if path not in by_offset:
                by_offset[path] = {}
                with suppress(HetPipeError):  # a deleted file, or another format
                    by_offset[path] = {entry.offset: entry for entry in read_header(path).values() if entry.nbytes}
            if (entry := by_offset[path].get(offset)) and starts_alike(tensor, entry):
                origins[name].file = entry
                del unknown[name]
    if unknown:
        _find_copies(model, unknown)


def _find_copies(model: nn.Module, unknown: Mapping[str, Tensor]) -> None:
    """With a `dtype` that is not the file's, `from_pretrained` copies the weights. Its model still names the folder."""
    searched: list[tuple[str, str]] = []
    for path, module in model.named_modules():
        name, prefix = vars(module).get("name_or_path"), f"{path}.".lstrip(".")
        if not name or any(prefix.startswith(outer) and name == other for outer, other in searched):
            continue
        searched.append((prefix, name))
        with suppress(HetPipeError, ValueError):
            stored = read_headers(_folder_of(str(name), getattr(module.config, "_commit_hash", None)))
            keys = [key.removeprefix(prefix) for key in unknown if key.startswith(prefix)]
            for key, file_key in match_keys(keys, stored).items():
                if starts_alike(unknown[prefix + key], stored[file_key]):
                    origins_of(model)[prefix + key].file = stored[file_key]


def _folder_of(name: str, revision: str | None) -> Path:
    if not Path(name).is_dir():
        for file in (SINGLE_FILE, INDEX_FILE):
            cached = importlib.import_module("huggingface_hub").try_to_load_from_cache(name, file, revision=revision)
            if isinstance(cached, str):
                return Path(cached).parent
    return Path(name)


def starts_alike(tensor: Tensor, entry: FileTensor) -> bool:
    if tensor.shape != entry.shape or tensor.layout != torch.strided or not tensor.numel():
        return tensor.shape == entry.shape and not tensor.numel()
    row = (0,) * (tensor.dim() - 1)
    ours, theirs = (torch.atleast_1d(each)[row][:64] for each in (tensor.detach(), entry.map()))
    return same_values(ours, theirs, tensor.dtype)


def same_values(one: Tensor, other: Tensor, dtype: torch.dtype) -> bool:
    """Whether two tensors have the same bits once both are of this type."""
    pairs = zip(_chunks(one, dtype), _chunks(other, dtype), strict=True)
    return one.shape == other.shape and all(np.array_equal(ours, theirs) for ours, theirs in pairs)


def verify(origin: Origin, values: Tensor, dtype: torch.dtype) -> WeightSource | None:
    """The source of these values, if they still equal it. The file is read once; after that a fingerprint is enough."""
    entry = origin.file
    if entry is None or not entry.is_current() or values.shape != entry.shape:
        return None
    fingerprint = _fingerprint(values)
    if fingerprint != origin.verified:
        stored = entry.map()
        if not same_values(values, stored, dtype):
            return None
        origin.verified, origin.sha256 = fingerprint, origin.sha256 or _sha256(stored)
    assert origin.sha256 is not None
    shape = list(entry.shape)
    return WeightSource(file=str(entry.path), key=entry.key, sha256=origin.sha256, shape=shape, dtype=str(dtype))


def read_source(source: WeightSource) -> Tensor:
    """The tensor, mapped from its file. If the model holds it in another type, it is converted when first used."""
    mend = "The checkpoint refers to this file for frozen weights, so put it back as it was"
    try:
        entry = _header(Path(source.file)).get(source.key)
    except HetPipeError as error:
        raise HetPipeError(f"{error}. {mend}") from None
    if entry is None or list(entry.shape) != source.shape or _sha256(entry.map()) != source.sha256:
        raise HetPipeError(f"{source.file} has changed: it no longer holds the same {source.key}. {mend}")
    dtype = getattr(torch, source.dtype.removeprefix("torch."), None)
    if not isinstance(dtype, torch.dtype):
        raise HetPipeError(f"the checkpoint gives {source.key} the unknown type {source.dtype!r}")
    return converted(entry.map(), dtype)


def converted(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Like `values.to(dtype)`, but it takes no memory before its first use."""
    if values.dtype == dtype:
        return values
    return defer(
        torch.empty(values.shape, dtype=dtype, device="meta"),
        lambda: values_of(values).to(dtype),
    )


_HEADERS: dict[Path, dict[str, FileTensor]] = {}


def _header(path: Path) -> dict[str, FileTensor]:
    first = next(iter(_HEADERS.get(path, {}).values()), None)
    if first is None or not first.is_current():
        _HEADERS[path] = read_header(path)
    return _HEADERS[path]


def _chunks(tensor: Tensor, dtype: torch.dtype) -> Iterator[np.ndarray]:
    for chunk in tensor.detach().reshape(-1).split(_CHUNK):
        yield chunk.cpu().to(dtype).contiguous().view(torch.uint8).numpy()


def _sha256(tensor: Tensor) -> str:
    digest = hashlib.sha256()
    for chunk in _chunks(tensor, tensor.dtype):
        digest.update(chunk.data)
    return digest.hexdigest()


def _fingerprint(tensor: Tensor) -> bytes:
    """Changes when any value changes or moves. The sums are taken where the tensor is, so a card sends few bytes.

    A tensor's version counter would be cheaper, but it misses writes through `.data`.
    """
    digest = hashlib.sha256(str(tensor.dtype).encode())
    for chunk in tensor.detach().contiguous().view(-1).view(torch.uint8).split(64 * _CHUNK):
        whole = len(chunk) - len(chunk) % (8 * _ROW_WORDS)
        aligned = chunk if chunk.data_ptr() % 8 == chunk.storage_offset() % 8 == 0 else chunk.clone()
        words = aligned[:whole].view(torch.int64).view(-1, _ROW_WORDS)
        for part in (words.sum(0), words.sum(1), chunk[whole:]):
            digest.update(part.cpu().numpy().data)
    return digest.digest()
