"""The planner's cost model against the Sailor project's measured runs on GPUs."""

import json
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.planner.cases import cluster, job
from hetpipe_core.formats.profile import CardProfile, Layer, Profile
from hetpipe_core.planner import Links
from hetpipe_core.planner.cost.pipeline import Layout, Partition, Worker, shapes_of, timing_of
from hetpipe_core.planner.cost.wave_time import CostModel
from hetpipe_core.planner.inputs.cards import GPU_TIME_FACTOR
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.pushes import ServerCost

Run = dict[str, Any]


def node_gbps(runs: list[Run]) -> dict[str, float]:
    """By card: the link of its node, which all of the node's GPUs share. Only stage links were measured that way."""
    found: dict[str, float] = {}
    for kind in ("replica_links", "stage_links"):
        links = [link for run in runs for link in run[kind]]
        for card in {link[end] for link in links for end in ("from", "to")}:
            speeds = (link["peak_bytes_per_second"] for link in links if card in (link["from"], link["to"]))
            found[card] = min(speeds) * 8 / 1e9
    return found


def predicted_seconds(run: Run, card_gbps: dict[str, float], time_scale: float = 1.0) -> float:
    """One iteration is a synchronous wave under the one-forward-one-backward schedule.

    A replica is one device on its own node, with the weights of all its GPUs.
    """
    stages, batch = run["stages"], run["microbatch_size"]
    products = {replica["node"]: replica["gpu"] for stage in stages for replica in stage["replicas"]}
    nodes = sorted(products)
    inventory = cluster([(products[node], 2**20, 1) for node in nodes])
    gbps = {entry.node: card_gbps[entry.product] for entry in inventory.gpus if entry.product in card_gbps}
    profile = Profile(
        model=run["model"],
        layers=[
            Layer(**layer | {"parameter_bytes": layer["parameter_bytes"] * run["tensor_parallel"]})
            for layer in run["layers"]
        ],
        seconds={
            gpu: {batch: [(forward * time_scale, backward * time_scale) for forward, backward in pairs]}
            for gpu, pairs in run["seconds"].items()
        },
        cards={gpu: CardProfile(optimizer_seconds=seconds) for gpu, seconds in run["optimizer_seconds"].items()},
    )
    spec = job(batch, sync={"mode": "synchronous", "waveLength": run["microbatch_count"]})
    problem = Problem(spec, inventory, profile, Links(within_node_gbps=100_000, node_gbps=gbps))
    problem.server_cost = ServerCost(0.0, 0.0)  # those runs had NCCL's all-reduce, and no servers
    pipelines = zip(*(stage["replicas"] for stage in stages), strict=True)
    grouping = tuple(tuple(nodes.index(replica["node"]) for replica in pipeline) for pipeline in pipelines)
    cuts = Partition((0, *(stage["last_layer"] + 1 for stage in stages)), (False,) * len(stages))
    workers = tuple(
        Worker(pools, shape, batch, cuts, timing_of(problem, shape, batch, cuts))
        for pools, shape in zip(grouping, shapes_of(problem, grouping), strict=True)
    )
    prediction = CostModel(problem).predict(Layout(workers, min(len(stages), run["microbatch_count"])))
    assert prediction is not None
    return prediction.bottleneck.seconds


def errors(runs: list[Run], factor: float = GPU_TIME_FACTOR) -> list[float]:
    gbps = node_gbps(runs)
    return [predicted_seconds(run, gbps, factor / GPU_TIME_FACTOR) / run["measured_seconds"] - 1 for run in runs]


def report(data: Path) -> Iterator[str]:
    runs = json.loads((data / "profiles" / "runs.json").read_text())["runs"]
    families = [run["id"].rpartition("/")[0] for run in runs]
    by_factor = {percent / 100: errors(runs, percent / 100) for percent in range(100, 126)}
    shipped, held_out = errors(runs), []
    yield f"| Runs | Count | Mean error at {GPU_TIME_FACTOR} | Worst | Without the factor | Fitted on the others |"
    yield "| --- | --- | --- | --- | --- | --- |"
    for family in (*dict.fromkeys(families), "all"):
        inside = [index for index, name in enumerate(families) if family in (name, "all")]
        unseen = held_out
        if family != "all":
            outside = [index for index in range(len(runs)) if index not in inside]
            fitted = min(by_factor.values(), key=lambda found: sum(abs(found[index]) for index in outside))
            unseen = [abs(fitted[index]) for index in inside]
            held_out += unseen
        own = [shipped[index] for index in inside]
        yield (
            f"| {family} | {len(own)} | {mean(map(abs, own)):.1%} | {max(own, key=abs):+.0%} "
            f"| {mean(abs(by_factor[1][index]) for index in inside):.1%} | {mean(unseen):.1%} |"
        )
