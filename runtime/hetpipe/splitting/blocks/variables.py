"""Finds the tensors that the user's functions may still read, also in branches that a dry run does not take."""

import dis
import functools
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

from hetpipe.splitting.blocks.steps import flatten
from hetpipe.splitting.refusal import is_installed, is_model_code

_NO_VALUES = ("shape", "size", "dtype", "device", "ndim", "dim")
_NO_NEXT = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")


def live_variables(batch: Any) -> Iterator[Any]:
    """The contents of the local variables that may be read again, in the user's functions that are running."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_name != "call_objective":
        filename = frame.f_code.co_filename
        if is_model_code(filename) and not is_installed(filename):
            variables = frame.f_locals
            values = [variables.get(name) for name in _read_later(frame.f_code, frame.f_lasti)]
            yield from flatten(value for value in values if value is not batch)
        frame = frame.f_back


@functools.cache
def _read_later(code: CodeType, offset: int) -> list[str]:
    instructions = list(dis.get_instructions(code))
    start = next((index for index, instruction in enumerate(instructions) if instruction.offset > offset), None)
    names = [*code.co_varnames, *code.co_cellvars]
    return [name for name in names if start is not None and _reaches_a_read(instructions, start, name)]


def _reaches_a_read(instructions: list[dis.Instruction], start: int, name: str) -> bool:
    """Whether some way from `start` loads the variable before it stores to it."""
    indices = {instruction.offset: index for index, instruction in enumerate(instructions)}
    pending, seen = [start], set()
    while pending:
        index = pending.pop()
        if index in seen or index >= len(instructions) - 1:
            continue
        seen.add(index)
        now, following = instructions[index : index + 2]
        is_variable = now.opcode in (*dis.haslocal, *dis.hasfree)
        if is_variable and name in (now.argval if isinstance(now.argval, tuple) else [now.argval]):
            if "LOAD" not in now.opname:
                continue
            if following.argval not in _NO_VALUES:
                return True
        if now.opcode in (*dis.hasjrel, *dis.hasjabs):
            pending.append(indices[now.argval])
        if now.opname not in _NO_NEXT:
            pending.append(index + 1)
    return False
