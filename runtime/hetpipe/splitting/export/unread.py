"""A stand-in that tells whether code looked at a value."""

from collections.abc import Callable
from typing import Any, NoReturn

_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor".split()  # noqa: SIM905
_PROTOCOLS = "bool len iter contains getitem call hash eq ne lt le gt ge int float index str repr format neg abs round"


class Unread:
    """Reports and fails on any use but a check of its type."""

    def __init__(self, value: Any, report: Callable[[], object]) -> None:
        self._kind = type(value)
        self._report = report

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._kind

    def _read(self, *_: Any, **__: Any) -> NoReturn:
        self._report()
        raise LookupError("the value is needed")

    def __getattr__(self, name: str) -> NoReturn:
        if not hasattr(self._kind, name):
            raise AttributeError(name)
        self._read()


for _name in [*_PROTOCOLS.split(), *_OPERATORS, *(f"r{name}" for name in _OPERATORS)]:
    setattr(Unread, f"__{_name}__", Unread._read)
