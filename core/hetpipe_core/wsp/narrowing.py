"""Fits a plan to the members that are there, and to their real speeds. It needs no profile, so a coordinator can do it.

No batch ever grows past its planned size, so every stage still fits its card.
"""

from collections.abc import Mapping

from hetpipe_core.formats.plan import Plan, ServerPlan, Span, WorkerPlan
from hetpipe_core.wsp.samples import ceil_div


def narrowed(
    plan: Plan, workers: Mapping[int, WorkerPlan], servers: Mapping[int, ServerPlan], shares: Mapping[int, float]
) -> Plan:
    """All three are by number. `shares` gives some workers only a part of their batch."""
    if (list(workers.items()), servers, shares) == (list(plan.workers_by_number.items()), plan.servers_by_number, {}):
        return plan
    sizes = {number: batch_for(worker, shares.get(number, 1.0)) for number, worker in workers.items()}
    joint, sync = sum(sizes.values()), plan.sync
    if sync.mode == "synchronous":  # the step keeps its samples, so its wave gets longer
        length = max(ceil_div(sync.samples_per_wave, joint), 1)
        for number, size in sizes.items():
            even = ceil_div(size * sync.samples_per_wave, length * joint)
            sizes[number] = max(even, smallest_batch(workers[number]))
        sync = sync.model_copy(update={"wave_length": length})
    else:
        sync = sync.model_copy(update={"samples_per_wave": sync.wave_length * joint})
    shards = _shards(plan, list(servers))
    changes = {
        "sync": sync,
        "workers": [each.model_copy(update={"number": n, "batch_size": sizes[n]}) for n, each in workers.items()],
        "servers": [each.model_copy(update={"number": n, "shard": shards[n]}) for n, each in servers.items()],
        "samples_per_second": plan.samples_per_second * joint / sum(worker.batch_size for worker in plan.workers),
        "explanation": None,
    }
    return plan.model_copy(update=changes)


def smallest_batch(worker: WorkerPlan) -> int:
    """Batch norm cannot train on one sample, so each microbatch keeps two if it had them."""
    return min(worker.batch_size, 2 * worker.microbatches)


def batch_for(worker: WorkerPlan, share: float) -> int:
    return max(smallest_batch(worker), min(worker.batch_size, round(worker.batch_size * share)))


def _shards(plan: Plan, servers: list[int]) -> dict[int, list[Span]]:
    """Those of absent servers are divided evenly among these."""
    planned = {number: server.shard for number, server in plan.servers_by_number.items()}
    shards = {number: list(planned.pop(number, [])) for number in servers}
    for start, stop in (span for shard in planned.values() for span in shard):
        for place, number in enumerate(servers):
            first, end = (start + (stop - start) * part // len(servers) for part in (place, place + 1))
            if first < end:
                shards[number].append((first, end))
    return {number: sorted(shard) for number, shard in shards.items()}
