"""A digest follows what a cell means, and not where or when it ran."""

import pytest

from hetpipe.launch.digests import Digester, is_importable

CELL = """
import dataclasses, enum, functools, numpy, torch

@dataclasses.dataclass
class Settings:
    depth: int = 2
    names: set = dataclasses.field(default_factory=lambda: {"q", "k", "v"})

class Kind(enum.Enum):
    WIDE = 1

class Net(torch.nn.Module):
    @property
    def scale(self):
        return 0.5

@functools.lru_cache
def helper(n):
    return helper(n - 1) if n else 11

settings, model, table = Settings(), torch.nn.Linear(2, 2), numpy.arange(7)
torch.nn.init.constant_(model.weight, 0.25)
torch.nn.init.zeros_(model.bias)
inputs, unused = torch.arange(6.0).bfloat16()[::2], 99

def task(lr=0.125):
    return [lambda: (helper(1), Net, Kind.WIDE, settings, model, table, inputs)]
"""


def digest_of(cell, file="cell"):
    namespace = {"__name__": "__main__"}
    exec(compile(cell, file, "exec"), namespace)
    return Digester(is_importable, lambda _: True).of(namespace["task"])


def test_comments_lines_files_and_unread_variables_do_not_count():
    assert digest_of("# a note\n\n" + CELL.replace("99", "98"), "another kernel") == digest_of(CELL)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *[("int = 2", "int = 3"), ('"v"', '"o"'), ("WIDE = 1", "WIDE = 2"), ("0.5", "0.6"), ("11", "12")],
        *[("n - 1", "n + 1"), ("0.25", "0.75"), ("arange(7)", "arange(1, 8)"), ("[::2]", "[1::2]"), ("0.125", "1")],
    ],
)
def test_all_code_and_data_that_the_task_reads_count(old, new):
    assert old in CELL and digest_of(CELL.replace(old, new)) != digest_of(CELL)
