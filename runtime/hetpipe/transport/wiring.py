"""Which links follow from a plan."""

from collections.abc import Iterable
from itertools import pairwise

from hetpipe.transport.mesh import Wire
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, StageId, saving_stages, stage_names
from hetpipe_core.wsp.routes import Chunk


def coordinator_wires(attempt: Attempt, process: str) -> list[Wire]:
    """In an elastic attempt any stage may come to write checkpoints."""
    saves = StageId.parse(process) is not None if attempt.elastic else process in map(str, saving_stages(attempt.plan))
    wires: list[Wire] = [("control", COORDINATOR, process), ("checkpoint", COORDINATOR, process)]
    return wires if saves else wires[:1]


def pipeline_wires(attempt: Attempt, worker: int) -> list[Wire]:
    names = stage_names(worker, attempt.plan.workers_by_number[worker])
    return [("pipeline", earlier, later) for earlier, later in pairwise(names)]


def exchange_wires(chunks: Iterable[Chunk]) -> set[Wire]:
    """They last for one generation, so nothing of an earlier one can arrive late."""
    return {("exchange", min(pair), max(pair)) for chunk in chunks for pair in chunk.pushes_to.items()}


def exchange_patience(attempt: Attempt) -> float:
    """Heartbeats find a lost peer sooner. This only ends the thread that still waits to connect to it."""
    return 2 * attempt.spec.network.timeout_seconds + 30
