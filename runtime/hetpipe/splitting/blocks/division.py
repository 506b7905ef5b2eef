"""Divides a model into blocks, and refuses code that stages could not follow from a tape."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from hetpipe.splitting.blocks.dry_kernels import DryKernels, storage_of
from hetpipe.splitting.blocks.dry_run import DryRun, Note, Rehearsal, is_generating, run_objective
from hetpipe.splitting.blocks.graph import BlockGraph
from hetpipe.splitting.blocks.layers import Route, find_route
from hetpipe.splitting.blocks.modules import Block, find_blocks, opened
from hetpipe.splitting.blocks.numbers import NumberWatch, Reader
from hetpipe.splitting.blocks.stand_ins import StandIns
from hetpipe.splitting.blocks.tape import Diverged
from hetpipe.splitting.export.hazards import refuse_module_hooks
from hetpipe.splitting.export.python_state import Place, PythonState, line_that_changes
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import set_mode
from hetpipe.splitting.refusal import KEEP_IN_BUFFER, USE_TASK_LOG, Unsplittable, model_line
from hetpipe_core.api.job import Precision
from hetpipe_core.errors import HetPipeError


class _Open(Exception):
    """These blocks must be opened before the code around them can be followed."""

    def __init__(self, blocks: list[Block], dry: DryRun) -> None:
        self.blocks, self.hooked = blocks, dry.hooked


class BlockDivision:
    def __init__(self, stand_ins: StandIns, example: Any, notices: list[str]) -> None:
        self._task, self._tensors, self._stand_ins = stand_ins.task, stand_ins.tensors, stand_ins
        self._notices = notices
        self._whole_blocks = find_blocks(self._task.model, self._tensors)
        self._route: Route | None = None
        self._first = self._make_graph("train", example, self._whole_blocks)
        self._route = self._first.course.route
        self.layers = self._route.layers

    def graph(self, purpose: Purpose, batch: Any, precision: Precision, device: torch.device) -> BlockGraph:
        if purpose == "train" and self._first.admits(batch):
            return self._first
        return self._make_graph(purpose, batch, list(self._first.course.blocks))

    def _make_graph(self, purpose: Purpose, batch: Any, blocks: list[Block]) -> BlockGraph:
        while True:
            inside = {module for block in blocks for module in block.module.modules()}
            refuse_module_hooks(self._task.model, lambda module: module not in inside)  # noqa: B023
            try:
                with self._trial(purpose) as kernels:
                    dry, route = self._verified_run(purpose, batch, blocks, kernels)
                return BlockGraph(self._task, self._tensors, blocks, route, purpose, batch, dry)
            except _Open as wanted:
                parts = [part for block in wanted.blocks for part in opened(block, self._tensors, wanted.hooked)]
                blocks = [block for block in blocks if block not in wanted.blocks] + parts

    @contextmanager
    def _trial(self, purpose: Purpose) -> Iterator[DryKernels]:
        def refuse_use(_: object, inputs: list[Tensor], __: object) -> None:
            for name in filter(None, (kernels.weights.get(storage_of(tensor)) for tensor in inputs)):
                raise Unsplittable(f"switching between train and eval mode uses {name}", "leave weights alone there")

        state = PythonState(self._task)
        try:
            with self._stand_ins.installed() as kernels:
                kernels.observer = refuse_use
                set_mode(self._task.model, purpose == "train")
                kernels.observer = None
                try:
                    yield kernels
                except (HetPipeError, _Open):
                    raise
                except Exception as error:
                    after = f", after {kernels.guesses[0][:200]}" if kernels.guesses else ""
                    cause = (
                        f"a dry run without its weights failed with {type(error).__name__}: {str(error)[:300]}{after}"
                    )
                    raise Unsplittable(cause, line=model_line(traceback.extract_tb(error.__traceback__))) from error
        finally:
            state.restore()

    def _verified_run(
        self, purpose: Purpose, batch: Any, blocks: list[Block], kernels: DryKernels
    ) -> tuple[DryRun, Route]:
        def run(numbers: Sequence[Reader] = ()) -> DryRun:
            dry = DryRun(self._task, self._tensors, blocks, kernels)
            dry.numbers = numbers
            if purpose == "metrics" and self._route is not None:
                dry.check_step = _single_pass_check(self._route)
            dry.run(purpose, batch)
            return dry

        state = PythonState(self._task)
        buffers = len(list(self._task.model.buffers()))
        watch = NumberWatch(self._task.model, state)
        dry = first = run()
        if numbers := watch.assigned():
            state.restore()
            setters = run(numbers).number_setters
            again = run() if setters else first
            # One that does more in its first call has only filled a cache of its own.
            first.leaking |= {block for block in setters if first.kernels_of(block) == again.kernels_of(block)}
        places = state.flags + state.tensors + state.lengths + state.numbers
        if dry.changed or any(map(Place.changed, places)) or len(list(self._task.model.buffers())) != buffers:
            state = PythonState(self._task)  # a first call may fill caches, so the second one counts
            dry = run()
        if leaking := first.leaking | dry.leaking:
            raise _Open([block for block in blocks if block in leaking], dry)
        own_generators = [place for place in state.generators if place.path not in PythonState.GLOBAL_GENERATORS]
        for place in filter(Place.changed, own_generators):
            raise _draws(place, _line_of(place, run))
        carried = [place for place in state.tensors if id(place.before) in dry.constants]
        for place in filter(Place.changed, state.numbers + carried):
            raise Unsplittable(f"each call changes {place.path} in Python", KEEP_IN_BUFFER, _line_of(place, run))
        if [entry.label for entry in first.tape.entries] != [entry.label for entry in dry.tape.entries]:
            raise Unsplittable("the code around its blocks does more in its first call than later", KEEP_IN_BUFFER)
        route = self._route or find_route(dry, self._tensors, self._whole_blocks)
        state.restore()
        self._rehearse(purpose, blocks, dry, route, list(kernels.output_lines), state)
        return dry, route

    def _rehearse(
        self, purpose: Purpose, blocks: list[Block], dry: DryRun, route: Route, outputs: list[str], state: PythonState
    ) -> None:
        """Only the code around the blocks runs here. Up to the last cut, every later stage repeats that code."""
        last_cut = route.follow(dry.notes).index(len(route.layers.names) - 1)
        generators = [place._replace(before=place.read()) for place in state.generators]
        repeated: list[Place] = []

        def before_step(position: int) -> None:
            if position == last_cut:
                repeated.extend(filter(Place.changed, state.lengths))

        def run() -> None:
            rehearsal = Rehearsal(self._tensors, blocks, dry)
            rehearsal.before_step = before_step
            with torch.set_grad_enabled(purpose == "train"):
                run_objective(rehearsal, self._task, purpose, lambda: None)

        try:
            run()
        except Exception as error:
            for place in filter(Place.changed, generators):
                raise _draws(place, _line_of(place, run)) from None
            if hooked := [block for block in blocks if not block.hooks_outside and _has_hooks(block, dry)]:
                raise _Open(hooked, dry) from None
            line = model_line(traceback.extract_tb(error.__traceback__))
            if isinstance(error, Unsplittable):
                raise
            raise Unsplittable(str(error), line=line) if isinstance(error, HetPipeError) else Diverged(line) from error
        for place in filter(Place.changed, generators):
            raise _draws(place, _line_of(place, run))
        for place in repeated[:1]:
            raise Unsplittable(f"each call changes {place.path} in Python", KEEP_IN_BUFFER, _line_of(place, run))
        for place in filter(Place.changed, state.lengths):
            self._notice(f"only the last stage adds to {place.path}, in a process of its own", _line_of(place, run))
        for index, note in enumerate(dry.notes[:last_cut]):
            for line in outputs[note.outputs_after : dry.notes[index + 1].outputs_before]:
                self._notice("every later stage repeats this line's output when the model is cut", line)

    def _notice(self, what: str, line: str | None) -> None:
        notice = f"{what}; {USE_TASK_LOG}" + (f"\n  at {line}" if line else "")
        if notice not in self._notices:
            self._notices.append(notice)


def _single_pass_check(route: Route) -> Callable[[Note], None]:
    """Ends a dry run of metrics as soon as they go back to an earlier layer. The stages then run them together."""
    seen: dict[str, int] = {}
    layer = 0

    def check(note: Note) -> None:
        nonlocal layer
        layer = max(layer, route.layer_of(note.label, note.block, note.given, seen))
        weights = [name for name in note.given if name in route.layers.users]
        if any(layer not in route.layers.holders(name) for name in weights) or (weights and is_generating()):
            raise Unsplittable("Task.metrics passes through the model more than once")

    return check


def _has_hooks(block: Block, dry: DryRun) -> bool:
    return any(module in dry.hooked for module in block.module.modules())


def _draws(place: Place, line: str | None) -> Unsplittable:
    return Unsplittable(f"it draws random numbers from {place.path}", "draw them with torch, or in the data set", line)


def _line_of(place: Place, run: Callable[[], object]) -> str | None:
    with line_that_changes(place) as lines, suppress(Exception):
        run()
    return next(iter(lines), None)
