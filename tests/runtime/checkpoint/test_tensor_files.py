"""Our streamed safetensors files against the library's reader and writer."""

import random

import pytest
import safetensors.torch
import torch

from hetpipe.checkpoint.locations import locate, write_bytes
from hetpipe.checkpoint.tensor_files import StoredTensors, TensorFile
from hetpipe.weights.files import DTYPES
from hetpipe_core.errors import HetPipeError


def raw(tensor):
    flat = tensor.clone(memory_format=torch.contiguous_format).flatten()
    return tensor.dtype, tensor.shape, flat.view(torch.uint8).tolist()


def assorted():
    """Every type, with shapes that are empty, scalar, transposed or strided."""
    chance, tensors = random.Random(0), {}
    for name, dtype in DTYPES.items():
        values = torch.tensor([chance.randrange(2) for _ in range(24 * dtype.itemsize)], dtype=torch.uint8).view(dtype)
        views = [values[:0], values[5], values.view(4, 6).T, values[1::5], values[::24], values[3].expand(2, 2)]
        tensors |= {f"{name}/語{index}": view for index, view in enumerate(views)}
    return tensors


def test_the_library_reads_what_we_write(tmp_path):
    tensors = assorted()
    file = TensorFile.of(tensors)
    (tmp_path / "ours").write_bytes(content := b"".join(file.blocks()))
    assert len(content) == file.size
    found = safetensors.torch.load_file(tmp_path / "ours")
    assert {key: raw(tensor) for key, tensor in found.items()} == {key: raw(tensor) for key, tensor in tensors.items()}


def test_we_read_any_choice_of_what_the_library_writes(place, tmp_path):
    (tmp_path / "out").mkdir()
    tensors = {key: tensor.clone(memory_format=torch.contiguous_format) for key, tensor in assorted().items()}
    write_bytes(locate(place) / "theirs", safetensors.torch.save(tensors))
    file, chance = StoredTensors(locate(place) / "theirs"), random.Random(0)
    for keys in [{"F32/語0"}, *(set(chance.sample(sorted(tensors), count)) for count in (0, 1, 5, len(tensors)))]:
        found = {key: raw(tensor) for key, tensor in file.read(keys.__contains__)}
        assert found == {key: raw(tensors[key]) for key in keys}


def test_a_tensor_is_written_from_its_own_memory():
    tensor = torch.zeros(4, dtype=torch.bfloat16)
    _, block = TensorFile.of({"a": tensor}).blocks()
    tensor.fill_(1)
    assert bytes(block) == b"\x80\x3f" * 4


def test_a_type_that_the_format_lacks_is_refused_by_name():
    with pytest.raises(HetPipeError, match=r"a is of type torch\.complex128"):
        TensorFile.of({"a": torch.zeros(1, dtype=torch.complex128)})
