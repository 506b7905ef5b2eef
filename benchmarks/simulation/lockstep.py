"""One simulated run. All workers take each step together, and every merge lands as late as WSP allows."""

import math
from collections import deque
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import torch
from torch.func import functional_call, vmap

from benchmarks.simulation.optimizers import OPTIMIZERS
from benchmarks.testbed.models import criterion
from hetpipe.examples.byte_gpt import warm_up_and_decay
from hetpipe.merging.codec import add_decoded, encode
from hetpipe.merging.decay import decay_set_aside, decay_share
from hetpipe.merging.isotropic import make_isotropic
from hetpipe_core.wsp.rules import Rules

CLIP_NORM = 1.0
"""WSP's default, which DDP gets too."""


class Setting(NamedTuple):
    """The defaults are DDP: one worker with the joint batch."""

    speeds: tuple[int, ...] = (1,)
    """Each worker's batch is in proportion."""
    wave_length: int = 2
    stages: int = 1
    """Also the minibatches in flight."""
    reshaped: bool = False
    factor: float = 1.0
    compression: str = "none"


class Workers:
    """Every worker's trainable weights, as the rows of one table."""

    def __init__(self, model, sizes):
        self.model, self.sizes = model, sizes
        trainable = {name: weight.detach() for name, weight in model.named_parameters() if weight.requires_grad}
        self.shapes = {name: weight.shape for name, weight in trainable.items()}
        self.weights = torch.cat([weight.flatten() for weight in trainable.values()]).repeat(len(sizes), 1)

    def views(self, table):
        parts = table.split([shape.numel() for shape in self.shapes.values()], -1)
        return {name: part.unflatten(-1, shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}

    def gradients(self, table, inputs, targets):
        """At the weights in `table`. Workers with equal batches pass together."""
        table = table.detach().requires_grad_()
        worker = sample = 0
        for size, equal in groupby(self.sizes):
            count = len(list(equal))
            batches = (part[sample : sample + count * size].unflatten(0, (count, size)) for part in (inputs, targets))
            vmap(self._loss)(self.views(table[worker : worker + count]), *batches).sum().backward()
            worker, sample = worker + count, sample + count * size
        return table.grad

    def _loss(self, weights, inputs, targets):
        return criterion(functional_call(self.model, weights, inputs), targets)


class Sender:
    """One direction of a link, with the rounding errors that it still has to send."""

    def __init__(self, like, compression):
        self.unsent, self._compression = torch.zeros_like(like), compression

    def send(self, values):
        """Gives what arrives. Each row is a message."""
        if self._compression == "none":
            return values
        arrived = torch.zeros_like(values)
        for unsent, row in zip(self.unsent.add_(values), arrived, strict=True):
            add_decoded(row, encode(unsent, self._compression), self._compression)
        return arrived


class SimulatedStage:
    """The same stage of every worker, with the servers that hold its weights."""

    def __init__(self, workers, columns, ahead, setting):
        self._workers, self._columns, self._ahead, self._setting = workers, columns, ahead, setting
        self._weights = workers.weights[:, columns]
        self._shares = torch.tensor([workers.sizes]) / sum(workers.sizes)
        self._base, self._pulled = self._weights.clone(), self._weights[:1].clone()
        self._pushes, self._pulls = Sender(self._base, setting.compression), Sender(self._pulled, setting.compression)
        self._versions = deque([self._weights.clone()], maxlen=ahead + 1)
        self._decay = 0.0
        grace = Rules(setting.stages, setting.wave_length, staggered=True).grace
        self._delay = max(grace - 1 - ahead, 0)
        """The steps between a push and its landing. The forward pass that waits for it is `ahead` of its own step."""

    @property
    def version(self):
        """What the next minibatch to end its backward pass was given for its forward pass."""
        return self._versions[0]

    @property
    def result(self):
        """The servers' weights once both ends have sent what is left."""
        if len(self._weights) == 1:
            return self._weights[0]
        return (self._pulled + self._pulls.unsent + self._shares @ self._pushes.unsent)[0]

    def clip(self, gradients):
        own = gradients[:, self._columns]
        limit = CLIP_NORM * math.sqrt(own.shape[1] / gradients.shape[1])
        own *= (limit / (own.norm(dim=1, keepdim=True) + 1e-6)).clamp(max=1)

    def after_step(self, step, update, decay, last):
        length = self._setting.wave_length
        self._decay += decay
        if len(self._weights) > 1:
            if step % length == 0 or last:
                self._pulled = self._pulled + self._pulls.send(self._shares @ self._pushes.send(self._wave_steps()))
                self._base = self._weights.clone()
            if step >= length and step % length == self._delay:
                self._weights += self._pulled - self._base
                self._base = self._pulled
        self._versions.append(self._weights + self._ahead * update[:, self._columns])

    def _wave_steps(self):
        table = torch.zeros_like(self._workers.weights)
        steps = torch.sub(self._weights, self._base, out=table[:, self._columns])
        if not self._setting.reshaped:
            return steps * self._setting.factor
        moved = [view for view in self._workers.views(table).values() if view.any()]
        with decay_set_aside(steps, self._decay * self._weights):
            make_isotropic([own for view in moved for own in view], self._setting.factor)
        self._decay = 0.0
        return steps


def stages_of(workers, setting):
    """Cut between tensors, into nearly equal numbers of weights."""
    ends = list(accumulate(shape.numel() for shape in workers.shapes.values()))
    count = setting.stages
    cuts = [0] + [min(ends, key=lambda end: abs(end - ends[-1] * stage / count)) for stage in range(1, count + 1)]
    columns = [slice(*pair) for pair in pairwise(cuts)]
    return [SimulatedStage(workers, own, count - 1 - stage, setting) for stage, own in enumerate(columns)]


def batch_sizes(joint, speeds):
    ends = [round(joint * reached / sum(speeds)) for reached in accumulate(speeds, initial=0)]
    return sorted(end - start for start, end in pairwise(ends))


def train(task, setting, rate, seed, base=None):
    """Gives the merged weights by name, and their held-out loss and accuracy."""
    torch.manual_seed(seed)
    workers = Workers(task.model(base), batch_sizes(task.batch, setting.speeds))
    (inputs, targets), held_out = task.data()
    epochs = math.ceil(task.steps * task.batch / len(inputs))
    order = torch.cat([torch.randperm(len(inputs)) for _ in range(epochs)]).split(task.batch)
    optimizer = OPTIMIZERS[task.optimizer](workers.weights, workers.views, rate)
    scheduler = warm_up_and_decay(optimizer, task.steps)
    stages = stages_of(workers, setting)
    for step, samples in enumerate(order[: task.steps], 1):
        versions = torch.cat([stage.version for stage in stages], 1)
        workers.weights.grad = workers.gradients(versions, inputs[samples], targets[samples])
        for stage in stages:
            stage.clip(workers.weights.grad)
        before = workers.weights.clone()
        decay = decay_share(optimizer, optimizer.param_groups[0])
        optimizer.step()
        scheduler.step()
        update = workers.weights - before
        for stage in stages:
            stage.after_step(step, update, decay, last=step == task.steps)
    weights = workers.views(torch.cat([stage.result for stage in stages]))
    return weights, evaluate(workers.model, weights, *held_out)


@torch.no_grad()
def evaluate(model, weights, inputs, targets):
    scores = functional_call(model, weights, inputs)
    loss = criterion(scores, targets).nan_to_num(math.inf, math.inf).item()
    return {"loss": loss, "accuracy": (scores.argmax(-1) == targets).float().mean().item()}
