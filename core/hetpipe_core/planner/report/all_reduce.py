"""The usual alternative: every card holds the whole model, and gradients are all-reduced after each minibatch."""

from hetpipe_core.formats.plan import Alternative
from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS
from hetpipe_core.planner.inputs.memory import StageRole
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.search.policies import fastest_first


def all_reduce(problem: Problem) -> Alternative:
    """Equal batches, and a ring that overlaps the backward pass, as in PyTorch's DistributedDataParallel."""
    batch, sizes = problem.spec.batch_size, problem.sizes
    role = StageRole(problem.memory.least_copies)
    pools = [problem.pools[device] for device in fastest_first(problem)]
    pools = [pool for pool in pools if batch <= problem.memory.most_samples(pool.card, role, False, 0, sizes.layers)]
    pools = pools[: problem.most_devices]
    if not pools:
        return Alternative(name="allReduce", devices=0, samples_per_second=None)
    nodes = [pool.node for pool in pools]
    links = [problem.node_links[node] for node in set(nodes)] if len(set(nodes)) > 1 else []
    links += [problem.within_node] if len(set(nodes)) < len(nodes) else []
    ring = 0.0
    if links:
        ring = 2 * (len(pools) - 1) / len(pools) * sizes.trainable.item(-1) / min(links) + 2 * MESSAGE_SECONDS
    slowest = 0.0
    for pool in pools:
        forward, backward, step = (sums.item(-1) for sums in pool.card.seconds(batch))
        step /= pool.card.clip_factor
        forward += 2 * pool.card.pass_seconds
        sharing = 1.0
        if problem.spec.devices.kind == "cpu":
            sharing = max(1, nodes.count(pool.node) * 1000 / problem.hosts[pool.node].cpu_millis)
        slowest = max(slowest, sharing * (forward + step) + max(sharing * backward, ring))
    return Alternative(name="allReduce", devices=len(pools), samples_per_second=len(pools) * batch / slowest)
