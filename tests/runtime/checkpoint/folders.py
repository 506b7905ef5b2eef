"""Makes output folders and checkpoints without training, on a disk or at a URL."""

import secrets

import torch

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import CheckpointState, History
from hetpipe.checkpoint.locations import locate
from hetpipe.launch.pod.files import sizes
from hetpipe_core.formats.attempt import Attempt
from tests.runtime import tasks
from tests.runtime.harness import plan_for, spec_of

PLAN = plan_for(spec_of(tasks.mlp), [1])


def claim(place, number=1, owner="test", resume_from=None, task=tasks.mlp, **spec):
    attempt = Attempt(
        job="demo",
        owner=owner,
        number=number,
        token=secrets.token_hex(16),
        spec=spec_of(task, **{"network": {"timeoutSeconds": 10}, **spec}),
        plan=PLAN,
        coordinator_host="127.0.0.1",
        join_seconds=10,
        output_dir=str(place),
        resume_dir=resume_from and str(resume_from),
    )
    return OutputFolder(attempt)


def state_at(samples, owner="test", **fields):
    fixed = {"seed": 0, "shuffle": True, "epoch_size": 61, "samples_per_step": None, "layout": [], "loss_scales": []}
    fields = {"aliases": {}, "optimizers": [], **fixed, **fields}
    return CheckpointState(owner=owner, history=History(samples=samples), **fields)


def commit(folder, samples, tensors=None, best=False, **fields):
    """Without `tensors` it holds one weight, whose value is `samples`. Each tensor gets a part of its own."""
    writer = folder.new_checkpoint()
    for key, tensor in (tensors or {"weights/w": torch.tensor([float(samples)])}).items():
        writer.add({key: tensor})
    return folder.commit(writer, state_at(samples, folder.attempt.owner, **fields), best)


def checkpoint_folders(place):
    """The names of those that take up room, finished or not."""
    folder = locate(place) / "checkpoints"
    return sorted({name.partition("/")[0] for name in (folder.file_sizes() if "://" in place else sizes(folder))})
