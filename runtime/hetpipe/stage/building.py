"""Builds a stage's part of the model from the task and the plan."""

import torch

from hetpipe.data.sampling import first_samples
from hetpipe.protocol import Batch
from hetpipe.randomness import randomness_kept
from hetpipe.splitting import StageModel, open_stage
from hetpipe.splitting.checks.microbatches import why_indivisible
from hetpipe.stage.boundary import pack_batch, unpack_batch
from hetpipe.stage.mailbox import Mailbox
from hetpipe.task import Task
from hetpipe.transport.link import Link
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Attempt, StageId, stage_ids, stage_plan


def open_model(
    attempt: Attempt, me: StageId, device: torch.device, task: Task, mailbox: Mailbox, downstream: Link | None
) -> StageModel:
    spec, plan = attempt.spec, attempt.plan
    stage = stage_plan(plan, me)
    # All workers must lay their weights out alike. A cut one needs them in its layers' order, and one may yet join.
    cuts_may_come = attempt.elastic and plan.layer_count > 1 and spec.plan.stages_per_worker != 1
    whole = len(plan.stages) == len(plan.workers) and not cuts_may_come
    example = None if whole else _share_example(task, spec.seed, me, mailbox, downstream)
    _check_microbatches(attempt, me, device, task)
    model = open_stage(
        task,
        spec,
        first_layer=stage.first_layer,
        last_layer=stage.last_layer,
        layer_count=plan.layer_count,
        whole=whole,
        device=device,
        division=plan.division,
        example=example,
    )
    span = (model.first_value, model.first_value + sum(weight.numel() for weight in model.trainable.values()))
    if span != stage.span:
        raise HetPipeError(
            f"the plan gives {me} the trainable weights {stage.span}, but the task's model has {span} there; "
            "the profile is of another model, or the task does not build the same model each time"
        )
    return model


def _share_example(task: Task, seed: int, me: StageId, mailbox: Mailbox, downstream: Link | None) -> object:
    """The batch that defines the model's layers. Only a first stage loads it."""
    if me.stage == 0:
        with randomness_kept():
            example = first_samples(task, seed)
        if downstream is not None:
            downstream.send(pack_batch(example))
        return example
    packed = mailbox.take(Batch)
    if downstream is not None:
        downstream.send(packed)
    return unpack_batch(packed)


def _check_microbatches(attempt: Attempt, me: StageId, device: torch.device, task: Task) -> None:
    """The plan asks for this when the profile was made without it. One process is enough."""
    wanted = attempt.plan.check_microbatches and me == stage_ids(attempt.plan)[0]
    if wanted and (cause := why_indivisible(task, attempt.spec, device)):
        raise HetPipeError(
            f"the plan splits each minibatch, but {cause}; set spec.plan.microbatches to 1, or to a number of parts "
            "to accept this"
        )
