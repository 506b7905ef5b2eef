"""Exports a task's model and loss for one batch, and leaves the model as it was."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram
from torch.export.graph_signature import InputKind

from hetpipe.data.batches import leaves, map_leaves
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.export.custom_functions import FunctionCall, functions_kept_whole, recorded_calls
from hetpipe.splitting.export.guards import Guard, is_input
from hetpipe.splitting.export.hazards import Watch, refuse_module_hooks
from hetpipe.splitting.export.python_state import Place, PythonState, line_that_changes
from hetpipe.splitting.export.rewrites import tidy
from hetpipe.splitting.export.trace import Copier, Trace, mode_switches_kept
from hetpipe.splitting.export.unread import Unread
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import autocast, call_objective, set_mode
from hetpipe.splitting.refusal import KEEP_IN_BUFFER, Unsplittable, explain_failure
from hetpipe.splitting.side_effects import muted
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors, hollow
from hetpipe_core.api.job import Precision
from hetpipe_core.errors import HetPipeError


def capture(
    task: Task, tensors: ModelTensors, purpose: Purpose, batch: Any, precision: Precision, device_type: str = "cpu"
) -> Trace:
    """Tracing always takes place on the CPU, so that every stage gets the same graph whatever its card."""
    refuse_module_hooks(task.model)
    with muted(task) as lines:
        trace = _settle(_Export(task, tensors, purpose, batch, precision, device_type))
    if lines and purpose == "metrics":
        raise Unsplittable("Task.metrics writes output, which a graph would drop")
    trace.output_lines = list(dict.fromkeys(lines))
    return trace


def _settle(export: "_Export") -> Trace:
    """Exports until it is known which leaves of the batch are read."""
    while True:
        unread = set(export.unread)
        try:
            trace = export.trace()
        except HetPipeError:
            if export.unread == unread:
                raise
        except Exception as error:
            if not unread:
                raise explain_failure(error) from error
            if export.unread == unread:
                export.unread.clear()
        else:
            if export.unread == unread:
                return trace


class _Root(nn.Module):
    def __init__(self, model: nn.Module, run: Callable[..., Any]) -> None:
        super().__init__()
        self.model = model
        self.run = run

    def forward(self, inputs: list[Any]) -> Any:
        return self.run(inputs)


class _Export:
    def __init__(
        self,
        task: Task,
        tensors: ModelTensors,
        purpose: Purpose,
        batch: Any,
        precision: Precision,
        device_type: str,
    ) -> None:
        self._task, self._tensors, self._purpose, self._batch = task, tensors, purpose, batch
        self._precision, self._device_type = precision, device_type
        self._leaves = leaves(batch)
        self.unread = {
            path for path, leaf in self._leaves.items() if not (is_input(leaf) or isinstance(leaf, bool | None))
        }
        """Leaves such as file names. As long as the loss ignores them, a new value needs no new graph."""
        self._results: dict[str, Any] = {}
        self._changed: dict[str, list[Place]] = {}
        self._assigned: list[str] = []
        self._locate: Place | None = None
        self._line: str | None = None

    def trace(self) -> Trace:
        with recorded_calls() as calls:
            trace = self._copy(self._export(), calls)
        read = {id(tensor) for node, tensor in trace.constants.items() if node.users}
        for place in self._changed["generators"]:
            self._refuse(
                place, f"it draws random numbers from {place.path}", "draw them with torch, or in the data set"
            )
        for place in self._changed["numbers"] + [old for old in self._changed["tensors"] if id(old.before) in read]:
            self._refuse(place, f"each call changes {place.path} in Python", KEEP_IN_BUFFER)
        for place in self._changed["lengths"] if self._purpose == "metrics" else ():
            raise Unsplittable(f"Task.metrics adds to {place.path}, which a graph would not repeat")
        return trace

    def _refuse(self, place: Place, cause: str, mend: str) -> None:
        self._locate = place
        with suppress(Exception), recorded_calls():
            self._export()
        raise Unsplittable(cause, mend, self._line)

    def _export(self) -> ExportedProgram:
        tensors, model = self._tensors, self._task.model
        inputs = [
            hollow(leaf) if isinstance(leaf, Tensor) else leaf for leaf in self._leaves.values() if is_input(leaf)
        ]
        shapes = [[Dim.AUTO] * value.dim() if isinstance(value, Tensor) else Dim.AUTO for value in inputs]
        stand_ins = {name: _stand_in(tensors.tensors[name]) for name in tensors.slots}
        with ExitStack() as stack:
            stack.enter_context(randomness_kept())
            stack.enter_context(_quiet())
            stack.enter_context(mode_switches_kept())
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.enable_grad())
            for device_type in {"cpu", self._device_type}:
                stack.enter_context(autocast(device_type, self._precision))
            stack.callback(PythonState(self._task).restore)  # the modules' modes too
            stack.enter_context(tensors.replaced(stand_ins))
            set_mode(model, self._purpose == "train")
            return torch.export.export(_Root(model, self._run), (inputs,), dynamic_shapes=(shapes,), strict=False)

    def _run(self, inputs: list[Any]) -> list[Any]:
        supply = iter(inputs)

        def stand_in(path: str, leaf: Any) -> Any:
            if is_input(leaf):
                return next(supply)
            return Unread(leaf, lambda: self.unread.discard(path)) if path in self.unread else leaf

        batch = map_leaves(self._batch, stand_in)
        state = PythonState(self._task)
        buffers = {name: self._tensors.current(name) for name in self._tensors.buffers}
        with ExitStack() as stack:
            stack.callback(state.restore)
            stack.enter_context(functions_kept_whole())
            stack.enter_context(Watch(self._tensors))
            lines = stack.enter_context(line_that_changes(self._locate)) if self._locate else []
            self._results = call_objective(self._task, self._purpose, batch)
            self._line = next(iter(lines), None)
            for kind in ("generators", "numbers", "tensors", "lengths"):
                self._changed[kind] = [place for place in getattr(state, kind) if place.changed()]
            assigned = {name: now for name, old in buffers.items() if (now := self._tensors.current(name)) is not old}
        for name, value in assigned.items():
            if value is None or (name in self._tensors.keys and value.shape != buffers[name].shape):
                raise Unsplittable(f"its forward pass changes the shape of the buffer {name}", "give it a fixed shape")
        self._assigned = list(assigned)
        return [*filter(_is_traced, self._results.values()), *assigned.values()]

    def _copy(self, program: ExportedProgram, calls: list[FunctionCall]) -> Trace:
        model, copier = self._task.model, Copier(calls)
        by_path = dict([*model.named_parameters(remove_duplicate=False), *model.named_buffers(remove_duplicate=False)])
        inputs: list[fx.Node] = []
        state: dict[str, fx.Node] = {}
        constants: dict[fx.Node, Tensor] = {}
        sources = []
        exported = program.graph.find_nodes(op="placeholder")
        for placeholder, spec in zip(exported, program.graph_signature.input_specs, strict=True):
            node = copier.source(placeholder)
            if spec.kind == InputKind.USER_INPUT:
                inputs.append(node)
            elif spec.kind in (InputKind.PARAMETER, InputKind.BUFFER):
                tensor = by_path.get(str(spec.target).removeprefix("model."))
                node = state.setdefault(self._tensors.names[id(tensor)], node)
            elif isinstance(constant := program.constants.get(str(spec.target)), Tensor):
                constants[node] = constant
            else:
                raise Unsplittable(f"it uses {spec.target}, an object that a graph cannot hold")
            sources.append(node)
        traced = iter(copier.copy(program.graph_module, sources))
        outputs = {name: next(traced) if _is_traced(value) else value for name, value in self._results.items()}
        copier.graph.output(outputs)
        names = {node: name for name, node in state.items()}
        assignments = {state[name]: next(traced) for name in self._assigned}
        # A buffer that is neither read nor saved is a cache, which the graph does without.
        kept = {node: value for node, value in assignments.items() if node.users or names[node] in self._tensors.keys}
        tidy(copier.graph, kept)
        steps = [node for node in copier.graph.nodes if node.op not in ("placeholder", "output")]
        guard = Guard(self._leaves, [node.meta["val"] for node in inputs], set(self.unread))
        return Trace(inputs, names, constants, steps, outputs, guard)


def _is_traced(value: Any) -> bool:
    return isinstance(value, Tensor | torch.SymInt | torch.SymFloat)


def _stand_in(tensor: Tensor) -> Tensor:
    return nn.Parameter(hollow(tensor), tensor.requires_grad) if isinstance(tensor, nn.Parameter) else hollow(tensor)


@contextmanager
def _quiet() -> Iterator[None]:
    """A failed export prints its half-made graph and pages of advice for those who call it themselves."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
