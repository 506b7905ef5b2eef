"""How long planning takes, and how much memory. Each case runs in a new process."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.planner.cases import cluster, job, published_profile
from benchmarks.planner.language_models import language_model
from hetpipe_core.gpus import read_inventory
from hetpipe_core.planner import make_plan

EIGHT_MODELS = {
    "NVIDIA-H100-80GB-HBM3": 81920,
    "NVIDIA-A100-SXM4-40GB": 40960,
    "NVIDIA-GeForce-RTX-3090": 24576,
    "Tesla-V100-SXM2-16GB": 16384,
    "NVIDIA-TITAN-RTX": 24576,
    "NVIDIA-L4": 23034,
    "NVIDIA-GeForce-RTX-2080-Ti": 11264,
    "Tesla-T4": 15360,
}
CASES = [
    *((16, model, batch) for model, batch in [("vgg16", 32), ("resnet101", 64), ("opt-350m", 2), ("gpt-neo-2.7b", 1)]),
    *((16, "densenet121", batch) for batch in (32, 64)),
    (16, "70B", 32),
    (1024, "70B", 32),
    *((1024, model, batch) for model, batch in [("opt-350m", 4), ("gpt-neo-2.7b", 2), ("densenet121", 256)]),
]


def measure(data: Path, gpus: int, model: str, batch: int) -> str:
    profile = language_model(model, lora=True) if model == "70B" else published_profile(data, model)
    inventory = read_inventory(data / "nodes" / "four-types.yaml")
    if gpus > 16:
        inventory = cluster([(product, mib, 4) for product, mib in EIGHT_MODELS.items()] * (gpus // 32))
    wall, cpu = time.perf_counter(), time.process_time()
    make_plan(job(batch), inventory, profile)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return f"| {gpus:,} | {model} | {len(profile.layers)} | {batch} | {wall:.2f} | {cpu:.2f} | {_peak_mb():.0f} |"


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def report(data: Path) -> Iterator[str]:
    yield "| GPUs | Model | Layers | Batch | Wall seconds | CPU seconds | Peak MB |"
    yield "| --- | --- | --- | --- | --- | --- | --- |"
    for case in CASES:
        # A spawned process would inherit this one's peak memory, which includes torch.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            yield process.submit(measure, data, *case).result()
