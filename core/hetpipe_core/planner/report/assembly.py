"""Writes a prediction out as a plan."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from hetpipe_core.formats.plan import (
    Alternative,
    Plan,
    ServerPlan,
    StageForecast,
    StagePlan,
    WorkerPlan,
    resolve_sync,
)
from hetpipe_core.gpus import override_image
from hetpipe_core.planner.cost.pipeline import Worker, device_bytes
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction
from hetpipe_core.planner.inputs.problem import LEAST_CPU_MILLIS, Problem
from hetpipe_core.planner.inputs.sizes import MIB
from hetpipe_core.planner.report.explanation import explain

STAGE_CPU_MILLIS = {"gpu": 2000, "emulated": 1000, "cpu": 1000}
"""A GPU stage keeps one core busy with launching kernels, and another with transfers."""
LOADER_CPU_MILLIS = 1000
SERVER_CPU_MILLIS = 1000
COORDINATOR_CPU_MILLIS = 250
"""Of a server that only coordinates."""


def assemble(problem: Problem, prediction: Prediction, alternatives: list[Alternative]) -> Plan:
    layout, servers = prediction.layout, prediction.servers
    samples, minibatches = CostModel(problem).filled(layout, prediction.wave_length)
    cpu = _CpuRequests(problem, prediction)
    resources = [iter(pool.resources) for pool in problem.pools]
    rate = minibatches / prediction.limit.seconds
    plan = Plan(
        format_version=2 if problem.profile.division == "blocks" else 1,
        division=problem.profile.division,
        device_kind=problem.spec.devices.kind,
        in_flight=layout.in_flight,
        samples_per_second=prediction.samples_per_second,
        sync=resolve_sync(problem.spec, prediction.wave_length, samples),
        workers=[
            WorkerPlan(batch_size=w.batch, stages=list(_stages(problem, w, layout.in_flight, rate, cpu, resources)))
            for w in layout.workers
        ],
        servers=[
            ServerPlan(
                node=problem.hosts[node].node,
                shard=shard,
                cpu_millis=cpu.fitted(node, cpu.of_server),
                ram_mib=math.ceil(servers.ram[node] / MIB),
            )
            for node, shard in servers.shards().items()
        ],
        explanation=explain(problem, prediction, samples, alternatives),
    )
    return plan.model_copy(update={"checkpoint_mib": math.ceil(_checkpoint_bytes(problem, plan) / MIB)})


def _checkpoint_bytes(problem: Problem, plan: Plan) -> float:
    profile, trainable = problem.profile, problem.sizes.trainable.item(-1)
    weights = sum(layer.parameter_bytes for layer in profile.layers)
    optimizer = profile.optimizer_copies * trainable
    if problem.plan_version == 1:
        return weights + len(plan.workers) * optimizer
    in_source_files = sum(min(layer.source_bytes, layer.parameter_bytes) for layer in profile.layers)
    optimizers = len(plan.workers) if plan.saves_every_optimizer else 1
    return weights - in_source_files + optimizers * optimizer + (trainable if problem.spec.ema else 0)


class _CpuRequests:
    """What each process would like, cut down to the share of its node that goes with the job's devices there."""

    def __init__(self, problem: Problem, prediction: Prediction) -> None:
        self._spec = problem.spec
        self.of_server = SERVER_CPU_MILLIS if len(prediction.layout.workers) > 1 else COORDINATOR_CPU_MILLIS
        pods = [(node, self.of_server, problem.server_claim) for node in prediction.servers.ram]
        used: Counter[int] = Counter()
        for worker in prediction.layout.workers:
            for stage, pool in enumerate(worker.pools):
                used[problem.pools[pool].node] += 1
                pods.append((problem.pools[pool].node, self.of_stage(stage), problem.stage_claim))
        offered = Counter(problem.pools[device].node for device in problem.devices)
        spare = {node: 0.9 * problem.hosts[node].cpu_millis for node, _, _ in pods}
        for node, count in used.items():
            spare[node] *= count / offered[node]
        wanted: Counter[int] = Counter()
        for node, millis, claim in pods:
            spare[node] -= claim.cpu_millis(LEAST_CPU_MILLIS)
            wanted[node] += claim.cpu_millis(millis) - claim.cpu_millis(LEAST_CPU_MILLIS)
        self._scale = {node: min(1, max(0, spare[node]) / max(wanted[node], 1)) for node in spare}

    def of_stage(self, stage: int) -> int:
        loaders = self._spec.loader_processes if stage == 0 else 0
        return STAGE_CPU_MILLIS[self._spec.devices.kind] + loaders * LOADER_CPU_MILLIS

    def fitted(self, node: int, millis: int) -> int:
        return LEAST_CPU_MILLIS + int((millis - LEAST_CPU_MILLIS) * self._scale[node] / 10) * 10


def _stages(
    problem: Problem,
    worker: Worker,
    in_flight: int,
    minibatches_per_second: float,
    cpu: _CpuRequests,
    resources: list[Iterator[str | None]],
) -> Iterator[StagePlan]:
    layers, timing, on_cpus = problem.profile.layers, worker.timing, problem.spec.devices.kind == "cpu"
    tensors = device_bytes(problem, worker, in_flight)
    for stage, (start, end) in enumerate(pairwise(worker.cuts.positions)):
        node, card, _ = problem.pools[worker.pools[stage]]
        yield StagePlan(
            node=problem.hosts[node].node,
            product=card.product,
            first_layer=start,
            last_layer=end - 1,
            memory_mib=math.ceil((tensors[stage] + card.context_bytes) / MIB),
            span=(problem.sizes.offsets[start], problem.sizes.offsets[end]),
            recompute=worker.cuts.recompute[stage],
            slowdown=card.slowdown,
            resource=next(resources[worker.pools[stage]]),
            image=None if on_cpus else override_image(problem.spec.devices, card.product),
            cpu_millis=cpu.fitted(node, cpu.of_stage(stage)),
            ram_mib=math.ceil(problem.memory.stage_ram(start, end, worker.shape.exchanging, tensors[stage]) / MIB),
            forecast=StageForecast(
                first_layer_name=layers[start].name,
                last_layer_name=layers[end - 1].name,
                card_mib=None if on_cpus else card.memory_mib,
                busy=round((timing.forward[stage] + timing.backward[stage]) * minibatches_per_second, 3),
                forward_seconds=round(timing.forward[stage], 7),
                backward_seconds=round(timing.backward[stage], 7),
                send_seconds=round((*timing.send, 0)[stage], 7),
            ),
        )
