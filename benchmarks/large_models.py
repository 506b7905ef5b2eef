"""The memory that each process takes for a model of real size, through the `hetpipe` command.

python -m benchmarks.large_models train [--size 8b] [--meta] [--frozen-precision nf4] [--folder DIR]
python -m benchmarks.large_models plan [--size 70b]

`train` writes a random Llama in fp32, profiles it, plans eight CPU stages, takes LoRA steps, resumes from the
checkpoint and exports it. It needs free disk for the model, and twice that with --export. `plan` needs only a config.

Private memory is a process's anonymous pages, resident or swapped, read from /proc every 20 ms. It includes pages that
a forked process still shares with its parent, and leaves out those of mapped files, which the kernel can drop.
"""

import argparse
import dataclasses
import json
import os
import re
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
MIB = 2**20
BASE_MIB, STAGE_FACTOR = 600, 1.3
PLAN_SECONDS, PLAN_BYTES = 300, 8e9
SHARD_BYTES = 2**30
CARDS = {"NVIDIA-GeForce-RTX-4090": 24564, "NVIDIA-GeForce-RTX-3090": 24576, "NVIDIA-GeForce-RTX-3060": 12288}
"""The cluster that `plan` is given by default has a node with four of each."""


def pretrained_task(size: str, weights: str, **args):
    """The example's task, with the model loaded in the usual way."""
    import peft
    import transformers

    from hetpipe.examples import llama_from_config

    transformers.logging.disable_progress_bar()
    task = llama_from_config.task(size, **args)
    base = transformers.AutoModelForCausalLM.from_pretrained(weights)
    return dataclasses.replace(task, model=peft.get_peft_model(base, task.model.peft_config["default"]))


def write_llama(size, folder):
    """Holds one shard at a time. Returns the model's bytes."""
    import torch
    import transformers
    from safetensors.torch import save_file

    from hetpipe.examples.llama_from_config import llama_config

    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(llama_config(size), dtype=torch.float32)
    model.config.save_pretrained(folder)
    shards = [{}]
    for key, tensor in model.state_dict().items():
        if shards[-1] and sum(other.nbytes for other in shards[-1].values()) + tensor.nbytes > SHARD_BYTES:
            shards.append({})
        shards[-1][key] = tensor

    def drawn(like):
        return torch.ones(like.shape) if like.dim() == 1 else torch.empty(like.shape).uniform_(-0.03, 0.03)

    files = {}
    for number, shard in enumerate(shards, 1):
        name = f"model-{number:05}-of-{len(shards):05}.safetensors"
        save_file({key: drawn(like) for key, like in shard.items()}, folder / name, metadata={"format": "pt"})
        files |= dict.fromkeys(shard, name)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))
    return sum(tensor.nbytes for tensor in model.state_dict().values())


def private_bytes(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * sum(int(kib) for kib in re.findall(r"^(?:RssAnon|RssShmem|VmSwap):\s+(\d+)", status, re.MULTILINE))


def role(process, command):
    """A job's processes write their output to a log that bears their name."""
    output = Path(os.readlink(f"/proc/{process.pid}/fd/1"))
    if output.suffix == ".log":
        return output.stem
    return "command" if process.pid == command.pid else "other children"


def watched(*arguments):
    """Runs a `hetpipe` command. Returns its output, its seconds, and the peak private bytes of each process."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    peaks, roles, started = {}, {}, time.monotonic()
    with tempfile.TemporaryFile("w+") as output:
        command = psutil.Popen([sys.executable, "-m", "hetpipe", *map(str, arguments)], stdout=output, env=environment)
        listed, processes = 0.0, []
        while command.poll() is None:
            with suppress(psutil.Error):
                if time.monotonic() > listed + 0.5:
                    listed, processes = time.monotonic(), [command, *command.children(recursive=True)]
            for process in processes:
                with suppress(OSError):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), private_bytes(process.pid))
                    roles[process.pid] = role(process, command)
            time.sleep(0.02)
        output.seek(0)
        text = output.read()
    if command.returncode:
        sys.exit(f"{text}hetpipe {arguments[0]} failed")
    by_role = {name: max(peaks[pid] for pid in roles if roles[pid] == name) for name in sorted(set(roles.values()))}
    return text, time.monotonic() - started, by_role


def write_job(path, **spec):
    job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "llama"}, "spec": spec}
    path.write_text(json.dumps(job))
    return path


def write_nodes(path):
    def node(product, mib):
        offered = {"cpu": "32", "memory": "256Gi", "nvidia.com/gpu": "4"}
        labels = {"nvidia.com/gpu.product": product, "nvidia.com/gpu.memory": str(mib)}
        status = {"capacity": offered, "allocatable": offered, "conditions": [{"type": "Ready", "status": "True"}]}
        return {"kind": "Node", "metadata": {"name": f"rtx-{product[-4:]}", "labels": labels}, "status": status}

    path.write_text(json.dumps({"kind": "List", "items": [node(*card) for card in CARDS.items()]}))
    return path


def stage_bytes(plan, profile):
    """The bytes of each stage's own weights, by its process's name."""
    sizes = [layer["parameter_bytes"] for layer in profile["layers"]]
    stages = plan["workers"][0]["stages"]
    return {f"stage-0-{n}": sum(sizes[s["firstLayer"] : s["lastLayer"] + 1]) for n, s in enumerate(stages)}


def report(step, seconds, peaks, stages):
    """Prints a row a process, and returns whether all are within bounds. One with no stage is held to the largest."""
    print(f"\n{step}: {seconds:,.0f} s\n  {'process':<16}{'peak MiB':>10}{'stage MiB':>11}{'bound MiB':>11}")
    within = True
    for name, peak in peaks.items():
        bound = BASE_MIB + STAGE_FACTOR * stages.get(name, max(stages.values())) / MIB
        own = f"{stages[name] / MIB:,.0f}" if name in stages else "-"
        within &= peak / MIB <= bound
        print(f"  {name:<16}{peak / MIB:>10,.0f}{own:>11}{bound:>11,.0f}{'' if peak / MIB <= bound else '  OVER'}")
    sys.stdout.flush()
    return within


def train(options, folder):
    weights, out, profile = folder / "llama", folder / "out", folder / "profile.json"
    weights.mkdir()
    total = write_llama(options.size, weights)
    print(f"{total / MIB:,.0f} MiB of weights, on a machine with {psutil.virtual_memory().total / MIB:,.0f} MiB of RAM")
    spec = {
        "task": "hetpipe.examples.llama_from_config:task"
        if options.meta
        else "benchmarks.large_models:pretrained_task",
        "args": {"size": options.size, "weights": str(weights), "dtype": "float32", "context": 16, "rank": 4},
        "batchSize": 1,
        "frozenPrecision": options.frozen_precision,
        "output": {"weights": "trainable"},
        "devices": {"kind": "cpu"},
        "plan": {"workers": 1, "stagesPerWorker": options.stages},
    }
    first = write_job(folder / "first.yaml", **spec, minibatches=options.minibatches)
    second = write_job(folder / "second.yaml", **spec, minibatches=2 * options.minibatches)
    steps = {"profile": watched("profile", first, "--out", profile)}
    steps["plan"] = watched("plan", first, "--profile", profile, "--output", "json")
    stages = stage_bytes(json.loads(steps["plan"][0]), json.loads(profile.read_text()))
    within = [report(step, *result[1:], stages) for step, result in steps.items()]
    for step, job in (("run", first), ("resume", second)):
        text, seconds, peaks = watched("run", job, "--profile", profile, "--out", out)
        assert stages.keys() <= peaks.keys(), f"no process was seen for some of {list(stages)}: {list(peaks)}"
        assert ("Resuming" in text) == (step == "resume"), text
        within.append(report(step, seconds, peaks, stages))
    newest = max((out / "checkpoints").glob("[0-9]*"), key=lambda path: int(path.name))
    written = sum(path.stat().st_size for path in newest.rglob("*"))
    print(f"\nThe last checkpoint takes {written / MIB:,.1f} MiB.")
    if options.export:
        within.append(report("export", *watched("export", out, "--out", folder / "whole.safetensors")[1:], stages))
    return all(within)


def plan(options, folder):
    job = write_job(
        folder / "job.yaml",
        task="hetpipe.examples.llama_from_config:task",
        args={"size": options.size, "context": options.context},
        batchSize=1,
        precision="bf16",
        frozenPrecision="nf4",
    )
    text, seconds, peaks = watched("plan", job, "--nodes", options.nodes or write_nodes(folder / "nodes.yaml"))
    peak = sum(peaks.values())
    print(f"{text}\n{seconds:,.0f} s (aim: {PLAN_SECONDS}), {peak / 1e9:.1f} GB (aim: {PLAN_BYTES / 1e9:.0f})")
    return seconds <= PLAN_SECONDS and peak <= PLAN_BYTES


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    training, planning = commands.add_parser("train"), commands.add_parser("plan")
    training.set_defaults(run=train)
    training.add_argument("--size", default="8b", help="tiny, 0.5b, 1b, 8b or 70b")
    training.add_argument("--stages", type=int, default=8)
    training.add_argument("--minibatches", type=int, default=2, help="before the checkpoint, and again after it")
    training.add_argument("--meta", action="store_true", help="use Task.weights in place of from_pretrained")
    training.add_argument("--frozen-precision")
    training.add_argument("--export", action="store_true", help="also write all weights to one file")
    planning.set_defaults(run=plan)
    planning.add_argument("--size", default="70b")
    planning.add_argument("--context", type=int, default=512)
    planning.add_argument("--nodes", type=Path, help="default: twelve consumer cards")
    for command in (training, planning):
        command.add_argument("--folder", type=Path, help="on a real disk; default: the folder for temporary files")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        sys.exit(0 if options.run(options, Path(folder)) else "A bound was missed.")


if __name__ == "__main__":
    main()
