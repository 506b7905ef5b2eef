"""A small CNN on Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017; MIT licence)."""

import gzip
import hashlib
import os
import tempfile
import urllib.request
import zlib
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe
from hetpipe_core.errors import HetPipeError

SOURCE = "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion"
PUBLISHED_MD5 = {
    "train-images-idx3-ubyte.gz": "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
    "train-labels-idx1-ubyte.gz": "25c81989df183df01b3e8a0aad5dffbe",
    "t10k-images-idx3-ubyte.gz": "bef4ecab320f06d8554ea6380940ec79",
    "t10k-labels-idx1-ubyte.gz": "bb300cfdad3c16e7a12a480ee83cd310",
}
DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")


def cnn(width: int = 16) -> nn.Module:
    def block(inputs: int, outputs: int) -> nn.Module:
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2))

    return nn.Sequential(
        block(1, width),
        block(width, 2 * width),
        block(2 * width, 4 * width),
        nn.Flatten(),
        nn.Linear(4 * width * 3 * 3, 128),
        nn.ReLU(),
        nn.Linear(128, 10),
    )


def scores(model: nn.Module, images: Tensor) -> Tensor:
    result: Tensor = model(images.unsqueeze(1) / 255)
    return result


def task(folder: str | None = None, lr: float = 3e-3, width: int = 16) -> hetpipe.Task:
    """`folder` holds the four .gz files. Without it they come from Debian's package, or are downloaded once."""
    files = Path(folder) if folder else DEBIAN_FOLDER if DEBIAN_FOLDER.is_dir() else download()
    return hetpipe.Task(
        model=cnn(width),
        data=read_images(files, "train"),
        eval_data=read_images(files, "t10k"),
        loss=lambda model, batch: F.cross_entropy(scores(model, batch[0]), batch[1]),
        metrics=lambda model, batch: {"accuracy": (scores(model, batch[0]).argmax(1) == batch[1]).float().mean()},
        optimizer=lambda named: torch.optim.AdamW([parameter for _, parameter in named], lr),
        scheduler=lambda optimizer, steps: torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
    )


def read_images(folder: Path, part: str) -> TensorDataset:
    images, labels = (read_idx(folder / f"{part}-{kind}-ubyte.gz") for kind in ("images-idx3", "labels-idx1"))
    return TensorDataset(images, labels.long())


def read_idx(path: Path) -> Tensor:
    try:
        content = bytearray(gzip.decompress(path.read_bytes()))
        start = 4 + 4 * content[3]
        shape = [int.from_bytes(content[at : at + 4], "big") for at in range(4, start, 4)]
        return torch.frombuffer(content, dtype=torch.uint8, offset=start).view(shape)
    except (OSError, EOFError, zlib.error, IndexError, ValueError, RuntimeError) as error:
        raise HetPipeError(f"cannot read {path}: {error}; spec.args.folder must hold Fashion-MNIST's files") from None


def download() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hetpipe", "fashion-mnist")
    for name, md5 in PUBLISHED_MD5.items():
        if (folder / name).exists():
            continue
        try:
            with urllib.request.urlopen(f"{SOURCE}/{name}", timeout=60) as response:
                content = response.read()
            if hashlib.md5(content, usedforsecurity=False).hexdigest() != md5:
                raise OSError("its checksum is not the published one")
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as draft:  # other stages download it too
                draft.write(content)
            os.replace(draft.name, folder / name)
        except OSError as error:
            raise HetPipeError(
                f"cannot download {SOURCE}/{name} to {folder}: {error}; set spec.args.folder to a copy of the data"
            ) from None
    return folder
