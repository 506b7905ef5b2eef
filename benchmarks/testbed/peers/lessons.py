"""The peers' recorded learning curves, and the target that all contenders must reach."""

from importlib.metadata import version

import torch
from safetensors.torch import save_file

from benchmarks.testbed.curves import SAMPLES, TUNING_SEED, Point, final_quality, quality, scored_every
from benchmarks.testbed.models import FINE_TUNED, IMAGE_MODELS
from benchmarks.testbed.peers.lockstep import lockstep_curve, trained
from benchmarks.testbed.peers.settings import DDP, DILOCO, LOCAL_SGD, POWER_SGD, TUNED, Peer
from benchmarks.testbed.records import code_version

EQUAL_SIZES = (32,) * 8
SIZES_BY_SPEED = (49, 49, 45, 45, 20, 20, 14, 14)
"""For the devices' nominal speeds, so that a curve does not depend on the machine."""
BASE = Peer(DDP, 0.00625)
"""How one device with batches of 32 trains the GPT that is then fine-tuned."""


def curves_version():
    files = ("models.py", "peers/algorithms.py", "peers/lockstep.py")
    return [code_version(*(f"benchmarks/testbed/{file}" for file in files)), torch.__version__]


def base_file(records, model):
    """The weights from which the model starts, unless it starts from scratch."""
    if model not in FINE_TUNED:
        return None

    def train():
        *_, (_, merged) = trained("gpt", BASE, [32], SAMPLES["gpt"], TUNING_SEED)
        name = f"base-{curves_version()[0]}.safetensors"
        save_file(merged().state_dict(), records.folder / name)
        return name

    return str((records.folder / records.get(["base", curves_version(), BASE.rate, SAMPLES["gpt"]], train)).resolve())


def same_arithmetic(peer):
    """The synchronous peers take DDP's steps, whatever their batches and cuts. The fp16 hook is spared its rounding."""
    if peer.name in (POWER_SGD, LOCAL_SGD, DILOCO):
        return peer._replace(buckets=0)
    return Peer(DDP, peer.rate, peer.period, peer.length, buckets=0)


def peer_curve(records, model, peer, seed=TUNING_SEED):
    """DDP trains to the end, since its quality is the yardstick. The others stop once they have reached the target."""
    peer = same_arithmetic(peer)
    sizes = SIZES_BY_SPEED if peer.name in (LOCAL_SGD, DILOCO) else EQUAL_SIZES
    target = None if (peer.name, peer.period) == (DDP, 1) else target_of(records, model)
    run = (model, peer, sizes, SAMPLES[model] * peer.length, seed, scored_every(model))

    def is_enough(point):
        return target is not None and quality(model, Point(*point)) >= target

    library = version("torchft") if peer.name == DILOCO else None
    key = ["curve", curves_version(), library, target, *run]
    return [Point(*p) for p in records.get(key, lambda: lockstep_curve(*run, base_file(records, model), is_enough))]


def target_of(records, model):
    """Short of what tuned DDP ends with by 2 points of accuracy or 4% of loss: twice what counts as equal quality."""
    ddp = final_quality(model, peer_curve(records, model, TUNED[model][DDP]))
    return round(ddp - 0.02 if model in IMAGE_MODELS else ddp * 1.04, 2)
