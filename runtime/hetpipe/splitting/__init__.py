"""Cuts an unmodified model and its loss into stages.

Read `interface` (what a stage sees of its part), `layer_map` and `graph`. There are two divisions into layers:
`blocks` runs the user's own code on every stage, and `export` with `cut` makes a graph of operators and cuts that.
`cut.splitter` offers both. Then read `checks` and `run`.
"""

from typing import Any

import torch

from hetpipe.heap import full_collections_deferred, return_free_memory
from hetpipe.splitting.checks.comparison import check_split
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.interface import StageModel
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.splitting.run.eager_stage import EagerStage
from hetpipe.splitting.run.graph_stage import GraphStage
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.profile import Division

__all__ = ["StageModel", "Unsplittable", "check_split", "open_stage"]


@full_collections_deferred()
def open_stage(
    task: Task,
    spec: JobSpec,
    *,
    first_layer: int,
    last_layer: int,
    layer_count: int,
    whole: bool,
    device: torch.device,
    division: Division = "operators",
    example: Any = None,
) -> StageModel:
    """Takes over `task.model`: this stage's weights move to `device`, and all others are freed.

    `whole` says that no worker is or will be cut, so the model need not be divided. `example` is the batch that
    `first_samples` gives. Without it, that is loaded here.
    """
    stage: StageModel
    if whole:
        stage = EagerStage(task, spec, ModelTensors(task.model), device, example=example)
    else:
        splitter = Splitter(task, spec.seed, division, example)
        if (found := len(splitter.layers.names)) != layer_count:
            raise HetPipeError(
                f"the plan is for a model of {layer_count} layers, but {spec.task} gives {found}; profile the job "
                "again, and make sure that its function builds the same model every time"
            )
        if (first_layer, last_layer) == (0, layer_count - 1):
            order = splitter.owned(first_layer, last_layer)
            stage = EagerStage(
                task, spec, splitter.tensors, device, order, splitter.layers.changing, ties=splitter.ties
            )
        else:
            stage = GraphStage(splitter, first_layer, last_layer, spec, device)
            stage.release_others()
    return_free_memory()
    return stage
