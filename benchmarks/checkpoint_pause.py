"""How long a checkpoint pauses training, against how long it takes to write."""

import json
import tempfile
import time
from pathlib import Path
from statistics import median

import torch
from torch import nn

import hetpipe
from tests.runtime.harness import launch, plan_for, spec_of

WIDTH, LAYERS, EVERY, CHECKPOINTS = 2048, 12, 30, 5


def task():
    return hetpipe.Task(
        model=nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS))),
        data=torch.randn(4096, WIDTH),
        loss=lambda model, batch: (model(batch) - batch).square().mean(),
        optimizer=lambda named: torch.optim.AdamW([parameter for _, parameter in named], 1e-5),
    )


def main():
    length = {"minibatches": EVERY * CHECKPOINTS + EVERY // 2, "checkpoint": {"everyMinibatches": EVERY}}
    spec, written = spec_of("benchmarks.checkpoint_pause:task", **length), {}
    with tempfile.TemporaryDirectory() as out:
        with launch(spec, plan_for(spec, [2]), out, trace_dir=out) as attempt:
            while (outcome := attempt.poll(0.005)) is None:
                written.setdefault(attempt.progress.checkpoint_samples, time.monotonic())
        assert outcome.reason == "Succeeded", outcome
        size = sum(path.stat().st_size for path in max(Path(out, "checkpoints").iterdir()).iterdir())
        events = [json.loads(line) for line in Path(out, "stage-0-0.jsonl").read_text().splitlines()]
    passes = {(event["name"], event["args"].get("minibatch")): event for event in events}
    pauses, writes = [], []
    for minibatch in range(EVERY, EVERY * CHECKPOINTS + 1, EVERY):
        last = passes["update", minibatch]
        stopped = (last["ts"] + last["dur"]) / 1e6
        pauses.append(passes["forward", minibatch + 1]["ts"] / 1e6 - stopped)
        writes.append(written[minibatch * spec.batch_size] - stopped)
    ratio = median(pause / write for pause, write in zip(pauses, writes, strict=True))
    print(f"{size / 2**20:.0f} MiB: paused {median(pauses):.2f} s of {median(writes):.2f} s, a ratio of {ratio:.2f}")


if __name__ == "__main__":
    main()
