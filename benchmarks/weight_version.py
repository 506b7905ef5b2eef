"""Compares the choices of `sync.weightVersion` in a simulation of one pipeline, in a single process.

python -m benchmarks.weight_version [--steps 1000] [--seeds 1]

A stage uses one version of its weights for both passes of a minibatch. So a pipeline's gradient is that of the whole
model, with each stage's weights taken from as many steps ago as that stage lags.
"""

import argparse
import math
from collections import deque

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from hetpipe.examples import byte_gpt
from hetpipe_core.wsp.rules import Rules

STAGES = IN_FLIGHT = 4
BATCH = 16
SIZE = {"width": 32, "depth": STAGES, "heads": 2, "context": 16}
FIRST_RATES = {"predicted": 0.005, "newest": 0.0025, "uniform": 0.0025}
"""Where the search for each version's best learning rate starts."""


def stages_of(model):
    """One block to a stage. The embedding, which the head shares, belongs to the first."""
    stages = [list(block.parameters()) for block in model.blocks]
    stages[0] += [model.tokens.weight, model.positions.weight]
    stages[-1] += model.norm.parameters()
    return stages


def weights_to_use(version, stage, history):
    """`history` has the stage's weights after each of the latest steps, the newest last."""
    lag = Rules(IN_FLIGHT, IN_FLIGHT).held(0 if version == "uniform" else stage, STAGES) - 1
    used, before = history[-1 - lag], history[-2 - lag]
    return used + lag * (used - before) if version == "predicted" else used


def held_out_loss(version, rate, seed, steps):
    torch.manual_seed(seed)
    task = byte_gpt.task(rate, **SIZE)
    stages = stages_of(task.model)
    masters = [parameters_to_vector(stage).detach().requires_grad_() for stage in stages]
    total = sum(map(len, masters))
    optimizer = task.optimizer(enumerate(masters))
    scheduler = task.scheduler(optimizer, steps)
    histories = [deque([master.detach().clone()] * (IN_FLIGHT + 1), IN_FLIGHT + 1) for master in masters]
    for indices in torch.randint(len(task.data), (steps, BATCH)):
        for index, stage in enumerate(stages):
            vector_to_parameters(weights_to_use(version, index, histories[index]), stage)
        task.model.zero_grad()
        task.loss(task.model, task.data[indices]).backward()
        for stage, master in zip(stages, masters, strict=True):
            master.grad = parameters_to_vector(weight.grad for weight in stage)
            master.grad *= min(1, math.sqrt(len(master) / total) / master.grad.norm().item())  # as stages clip
        optimizer.step()
        scheduler.step()
        for history, master in zip(histories, masters, strict=True):
            history.append(master.detach().clone())
    with torch.no_grad():
        for stage, master in zip(stages, masters, strict=True):
            vector_to_parameters(master, stage)
        return task.loss(task.model, task.eval_data[:]).item()


def tune(version, steps):
    """The loss by learning rate with seed 0. The rate is doubled and halved until the best has a worse on each side."""
    losses, best = {}, FIRST_RATES[version]
    while untried := [rate for rate in (best, best / 2, best * 2) if rate not in losses]:
        losses |= {rate: held_out_loss(version, rate, 0, steps) for rate in untried}
        best = min(losses, key=losses.get)
    return best, losses[best]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=1, help="how many, beside the one that chooses the rate")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Weights | Best rate | Held-out loss at that rate | With other seeds |\n| --- | --- | --- | --- |")
    for version in FIRST_RATES:
        rate, loss = tune(version, arguments.steps)
        others = [held_out_loss(version, rate, 1 + seed, arguments.steps) for seed in range(arguments.seeds)]
        print(f"| `{version}` | {rate:g} | {loss:.3f} | {', '.join(f'{each:.3f}' for each in others)} |", flush=True)


if __name__ == "__main__":
    main()
