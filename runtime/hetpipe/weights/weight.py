"""One parameter or buffer: placing it on a device, and saving and restoring its values."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from hetpipe.weights.absent import hold, is_absent, release, values_of
from hetpipe.weights.identity import Contents, become, move, unobserved
from hetpipe.weights.origins import Origin
from hetpipe.weights.packed import PackedWeight, pack
from hetpipe.weights.pages import FileMappings
from hetpipe.weights.precision import packed_bytes
from hetpipe.weights.sources import converted, same_values, verify
from hetpipe.weights.subclasses import is_wrapper, keyed_parts, plain_parts, restore_settings
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.weight_source import WeightSource

_ROUGH_ROWS = 61


@dataclasses.dataclass(frozen=True)
class Weight:
    name: str
    tensor: Tensor
    origin: Origin

    def place(self, device: torch.device) -> None:
        tensor, precision = self.tensor, self.origin.precision
        with unobserved():
            if precision is not None and not isinstance(tensor, PackedWeight):
                self._pack(self._smallest_original(), device)
            elif is_absent(tensor):
                hold(self.tensor, self._values().to(device).to(tensor.dtype))
            else:
                move(tensor, device)

    def release(self) -> None:
        release(self.tensor, self.name)
        self.origin.original, self.origin.file, self.origin.random = None, None, False

    @contextmanager
    def visiting(self, device: torch.device, rough: bool) -> Iterator[None]:
        tensor, origin = self.tensor, self.origin
        snapshot, original = Contents(tensor), origin.original
        may_change = tensor.requires_grad or not isinstance(tensor, nn.Parameter)
        shared = not is_absent(tensor) and tensor.device == device
        try:
            if rough and origin.random and is_absent(tensor) and tensor.dim() > 1 and tensor.numel() > 2**20:
                hold(self.tensor, self._noise(device))
            else:
                self.place(device)
            with unobserved():
                if may_change and shared and not is_wrapper(tensor):
                    become(tensor, tensor.detach().clone())
                tensor.grad = None
            yield
        finally:
            snapshot.put_back()
            origin.original = original

    def stored(self, key: str) -> dict[str, Tensor]:
        if self._has_original():
            return {key: converted(self._values(), self.tensor.dtype)}
        return keyed_parts(key, self.tensor)

    def source(self) -> WeightSource | None:
        if self.tensor.requires_grad or self.origin.file is None:
            return None
        return verify(self.origin, self._values(), self.tensor.dtype)

    def restore(self, key: str, part_key: str, values: Tensor) -> None:
        """Equal values are not written, since that would turn a mapped weight into a private copy."""
        tensor, part = self.tensor, part_key.removeprefix(key)
        if part.startswith(".quant_state."):
            if not restore_settings(tensor, values):
                raise HetPipeError(f"the checkpoint's {key} was quantised in another way")
            return
        live = self._values() if self._has_original() else keyed_parts(key, tensor).get(part_key)
        if live is None or live.shape != values.shape:
            raise HetPipeError(f"the checkpoint's {part_key} of shape {list(values.shape)} does not fit the model")
        dtype = tensor.dtype if self._has_original() else live.dtype
        if live.layout == torch.strided and not tensor.requires_grad and same_values(live, values, dtype):
            return
        if isinstance(tensor, PackedWeight):
            self._pack(values.to("cpu", copy=True), tensor.device)
        elif is_absent(tensor):
            hold(self.tensor, values.to(tensor.device, dtype, copy=True))
        elif part == ".nested_quant_map":  # `live` is a copy, of a table that other weights share
            vars(tensor)["quant_state"].state2.code = live.copy_(values)
        else:
            live.copy_(values)

    def placed_bytes(self) -> int:
        if self.origin.precision is not None:
            return packed_bytes(self.origin.precision, self.tensor.shape)
        return sum(part.numel() * part.element_size() for part in plain_parts(self.tensor))

    def stays_mapped(self, mappings: FileMappings) -> bool:
        tensor = self.tensor
        if tensor.requires_grad or self.origin.precision or is_absent(tensor) or is_wrapper(tensor):
            return False
        return mappings.find(tensor) is not None

    def _has_original(self) -> bool:
        return self.origin.original is not None and (is_absent(self.tensor) or isinstance(self.tensor, PackedWeight))

    def _values(self) -> Tensor:
        """At full precision, though perhaps in the file's type. This leaves the tensor as it is."""
        if self.origin.original is not None and self._has_original():
            return self.origin.original
        return values_of(self.tensor) if is_absent(self.tensor) else self.tensor.detach()

    def _smallest_original(self) -> Tensor:
        """Results need a packed weight's original values. Mapped from a file, they take no memory."""
        values, file = self._values(), self.origin.file
        if file is not None and file.is_current() and same_values(values, file.map(), self.tensor.dtype):
            return file.map()
        return values.cpu()

    def _pack(self, original: Tensor, device: torch.device) -> None:
        assert self.origin.precision is not None
        hold(self.tensor, pack(self.name, original, self.tensor.dtype, self.origin.precision, device))
        self.origin.original = original

    def _noise(self, device: torch.device) -> Tensor:
        """A few random rows, repeated. Drawing and packing a billion values would take most of a minute."""
        shape, dtype, precision = self.tensor.shape, self.tensor.dtype, self.origin.precision
        rows = torch.randn(_ROUGH_ROWS, shape[-1], generator=torch.Generator().manual_seed(0)) * 0.02
        order = torch.arange(shape[:-1].numel(), device=device).view(shape[:-1]) % _ROUGH_ROWS
        if precision is None:
            return rows.to(device, dtype)[order]
        return pack(self.name, rows, dtype, precision, device).changed(lambda part: part[order])
