"""Ordinary training in one process, which the checks compare HetPipe with."""

import torch
from torch import Tensor

from hetpipe.loading import load_task
from hetpipe.splitting.objective import autocast
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec


def train_plainly(spec: JobSpec, device: torch.device, samples_per_step: int) -> dict[str, Tensor]:
    """Trains on the samples in their order, with no wait for the card but the one that a loss scaler needs.

    Returns the trainable weights.
    """
    assert spec.minibatches is not None
    task = load_task(spec)
    tensors = ModelTensors(task.model)
    tensors.place(list(tensors.tensors), device)
    optimizer = task.optimizer(list(tensors.trainable.items()))
    assert isinstance(optimizer, torch.optim.Optimizer)
    scheduler = task.scheduler(optimizer, spec.minibatches) if task.scheduler else None
    scaler = torch.amp.GradScaler(device.type, enabled=spec.precision == "fp16")
    data = task.data[: spec.minibatches * spec.batch_size]
    task.model.train()
    for batch in (data.pin_memory() if device.type == "cuda" else data).split(samples_per_step):
        with autocast(device.type, spec.precision):
            loss = task.loss(task.model, batch.to(device, non_blocking=True))
        assert isinstance(loss, Tensor)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
        if scheduler is not None:
            for _ in range(samples_per_step // spec.batch_size):  # HetPipe steps it once for each `batchSize` samples
                scheduler.step()
    return {name: weight.detach().cpu() for name, weight in tensors.trainable.items()}
