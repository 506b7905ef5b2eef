"""Writes a prediction out as a plan."""

import math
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
from hetpipe_core.planner.cost.pipeline import device_bytes, ram_bytes
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import MIB
from hetpipe_core.planner.report.explanation import explain
from hetpipe_core.planner.report.requests import CpuRequests, server_ram_mib


def assemble(problem: Problem, prediction: Prediction, alternatives: list[Alternative]) -> Plan:
    layout, servers = prediction.layout, prediction.servers
    samples, minibatches = CostModel(problem).wave_size(layout, prediction.wave_length)
    cpu, server_ram = CpuRequests(problem, prediction), server_ram_mib(problem, prediction)
    sync = resolve_sync(problem.spec, prediction.wave_length, samples, problem.plan_version)
    resources = [iter(pool.resources) for pool in problem.pools]
    rate = minibatches / prediction.bottleneck.seconds
    profile, splits = problem.profile, any(worker.partition.microbatches > 1 for worker in layout.workers)
    return Plan(
        format_version=2 if splits or profile.division == "blocks" or not sync.suits_release_1 else 1,
        division=profile.division,
        check_microbatches=splits and not problem.spec.plan.microbatches and not profile.microbatches_checked,
        checkpoint_mib=math.ceil(_checkpoint_bytes(problem, prediction) / MIB),
        device_kind=problem.spec.devices.kind,
        in_flight=layout.in_flight,
        samples_per_second=prediction.samples_per_second,
        sync=sync,
        workers=[
            WorkerPlan(
                batch_size=worker.batch,
                microbatches=worker.partition.microbatches,
                stages=list(_stages(problem, prediction, index, rate, cpu, resources)),
            )
            for index, worker in enumerate(layout.workers)
        ],
        servers=[
            ServerPlan(
                node=problem.hosts[node].node,
                shard=shard,
                cpu_millis=cpu.fitted(node, cpu.of_servers[node]),
                ram_mib=server_ram[node],
            )
            for node, shard in servers.shards().items()
        ],
        explanation=explain(problem, prediction, samples, alternatives),
    )


def _checkpoint_bytes(problem: Problem, prediction: Prediction) -> float:
    layers, trainable = problem.profile.layers, problem.sizes.trainable.item(-1)
    weights = problem.sizes.in_no_file if problem.plan_version > 1 else sum(layer.parameter_bytes for layer in layers)
    optimizers = len(prediction.layout.workers) if problem.saves_every_optimizer(prediction.wave_length) else 1
    return weights + (optimizers * problem.profile.optimizer_copies + problem.memory.ema_copies) * trainable


def _stages(
    problem: Problem,
    prediction: Prediction,
    index: int,
    minibatches_per_second: float,
    cpu: CpuRequests,
    resources: list[Iterator[str | None]],
) -> Iterator[StagePlan]:
    worker, in_flight = prediction.layout.workers[index], prediction.layout.in_flight
    layers, timing, on_cpus = problem.profile.layers, worker.timing, problem.spec.devices.kind == "cpu"
    tensors = device_bytes(problem, worker, in_flight, index == 0)
    ram = ram_bytes(problem, worker, in_flight, index == 0, problem.saves_every_optimizer(prediction.wave_length))
    busy, parts = timing.busy(), timing.microbatches
    for stage, (start, end) in enumerate(pairwise(worker.partition.positions)):
        node, card, _ = problem.pools[worker.pools[stage]]
        yield StagePlan(
            node=problem.hosts[node].node,
            product=card.product,
            first_layer=start,
            last_layer=end - 1,
            memory_mib=math.ceil((tensors[stage] + card.context_bytes) / MIB),
            span=(problem.sizes.offsets[start], problem.sizes.offsets[end]),
            recompute=worker.partition.recompute[stage],
            slowdown=card.slowdown,
            resource=next(resources[worker.pools[stage]]),
            image=None if on_cpus else override_image(problem.spec.devices, card.product),
            cpu_millis=cpu.fitted(node, cpu.of_stage(stage)),
            ram_mib=math.ceil(ram[stage] / MIB),
            forecast=StageForecast(
                first_layer_name=layers[start].name,
                last_layer_name=layers[end - 1].name,
                card_mib=None if on_cpus else card.memory_mib,
                busy=round(busy[stage] * minibatches_per_second, 3),
                forward_seconds=round(parts * timing.forward[stage], 7),
                backward_seconds=round(busy[stage] - parts * timing.forward[stage], 7),
                send_seconds=round(parts * (*timing.send, 0)[stage], 7),
                update_seconds=round(timing.updates[stage], 7) if timing.updates else 0.0,
            ),
        )
