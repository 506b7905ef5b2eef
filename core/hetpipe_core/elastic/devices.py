"""The devices that a running job holds or could take, in the planner's terms and at their known speeds."""

import copy
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from hetpipe_core.elastic.situation import CardId, Situation, Workers
from hetpipe_core.elastic.state import SERVER, CardTrouble
from hetpipe_core.formats.attempt import stage_names
from hetpipe_core.formats.plan import StagePlan, keep_rule
from hetpipe_core.gpus import Host, Inventory
from hetpipe_core.planner.inputs.budget import Budget
from hetpipe_core.planner.inputs.cards import CardModel
from hetpipe_core.planner.inputs.devices import Pool
from hetpipe_core.planner.inputs.problem import Problem


class OfferedDevice(NamedTuple):
    """One device."""

    id: CardId
    model: CardModel
    is_slow: bool = False

    def slowed(self, factor: float) -> "OfferedDevice":
        return OfferedDevice(self.id, self.model.slowed(factor), is_slow=True)


class DeviceStock:
    """The devices that these `workers` hold, and the spare ones but for those that are left out."""

    def __init__(self, situation: Situation, troubles: Sequence[CardTrouble], workers: Workers) -> None:
        assert situation.profile is not None
        plan, now = situation.plan, situation.now
        no_server = {each.card.node for each in troubles if each.card.resource == SERVER and each.is_left_out(now)}
        self.problem = Problem(
            keep_rule(situation.spec, plan.sync.rule),
            _with_own_hosts(situation, no_server),
            situation.profile,
            situation.links,
            situation.extra_headroom,
            plan.sync.samples_per_wave,
            situation.coordinator_nodes,
            situation.plan_version,
        )
        self.nodes = {host.node: index for index, host in enumerate(self.problem.hosts)}
        self.spare = [
            OfferedDevice(CardId(self.problem.hosts[pool.node].node, resource), pool.card)
            for pool in self.problem.pools
            for resource in pool.resources
        ]
        stages = situation.stages
        names = [name for number, worker in workers.items() for name in stage_names(number, worker)]
        self.held = {name: self._take(stages[name]) for name in names}
        self._keep_emulated_pace(names[0], stages[names[0]])
        for trouble in troubles:
            if now < trouble.until:
                self._apply(trouble)

    def freed(self, staying: Iterable[str]) -> list[OfferedDevice]:
        """All devices but those of these stages. A slow one is among them only if a process can ask for just it."""
        kept = set(staying)
        devices = [device for name, device in self.held.items() if name not in kept] + self.spare
        counts = Counter(device.id for device in devices)
        return [device for device in devices if not device.is_slow or counts[device.id] == 1]

    def problem_for(self, devices: Sequence[OfferedDevice]) -> tuple[Problem, list[int]]:
        """The job on just these devices, and the pool of each. A pool hands out its resources in their order."""
        places: dict[tuple[str, CardModel], int] = {}
        problem = copy.copy(self.problem)
        problem.pools, problem.budget, pools = [], Budget(len(devices)), []
        for (node, resource), model, _ in devices:
            if (node, model) not in places:
                places[node, model] = len(problem.pools)
                problem.pools.append(Pool(self.nodes[node], model, []))
            pools.append(places[node, model])
            problem.pools[pools[-1]].resources.append(resource)
        problem.devices, problem.fewest_devices, problem.most_devices = sorted(pools), 1, len(pools)
        return problem, pools

    def _take(self, stage: StagePlan) -> OfferedDevice:
        card = CardId(stage.node, stage.resource)
        if device := next((device for device in self.spare if device.id == card), None):
            self.spare.remove(device)
            return device
        host = self.problem.hosts[self.nodes[stage.node]]  # it is cordoned, say, and the stage runs on
        on_cpu = self.problem.spec.devices.kind == "cpu"
        memory_mib = host.ram_mib if on_cpu else stage.forecast.card_mib if stage.forecast else None
        return OfferedDevice(card, self.problem.catalogue.card(stage.product, memory_mib))

    def _keep_emulated_pace(self, name: str, stage: StagePlan) -> None:
        """Emulated cards are paced by the fastest one on offer, which may have come or gone since the attempt began."""
        factor = stage.slowdown / self.held[name].model.slowdown
        if factor == 1:
            return
        models = {}
        for model in {device.model for device in (*self.held.values(), *self.spare)}:
            slowdown = max(1.0, round(model.slowdown * factor, 3))
            models[model] = replace(model.slowed(slowdown / model.slowdown), slowdown=slowdown)
        self.held = {name: device._replace(model=models[device.model]) for name, device in self.held.items()}
        self.spare = [device._replace(model=models[device.model]) for device in self.spare]

    def _apply(self, trouble: CardTrouble) -> None:
        if trouble.process in self.held and trouble.slowdown:
            self.held[trouble.process] = self.held[trouble.process].slowed(trouble.slowdown)
        device = next((each for each in self.spare if each.id == trouble.card and not each.is_slow), None)
        if device and trouble.process is None:
            self.spare.remove(device)
            if trouble.slowdown:
                self.spare.append(device.slowed(trouble.slowdown))


def _with_own_hosts(situation: Situation, no_server: set[str]) -> Inventory:
    """What the job's processes have stays theirs, even on a node that would not take them today."""
    plan, hosts = situation.plan, {host.node: host for host in situation.inventory.hosts}
    cpu_millis: Counter[str] = Counter()
    ram_mib: Counter[str] = Counter()
    for node, millis, mib in [(each.node, each.cpu_millis, each.ram_mib) for each in plan.stages] + [
        (each.node, each.cpu_millis, each.ram_mib) for each in plan.servers
    ]:
        cpu_millis[node] += millis
        ram_mib[node] += mib + 1
    for node in ram_mib:
        host = hosts.get(node) or Host(node=node, cpu_millis=0, ram_mib=0, takes_stages=False, takes_servers=False)
        least = {"cpu_millis": max(host.cpu_millis, cpu_millis[node]), "ram_mib": max(host.ram_mib, ram_mib[node])}
        hosts[node] = host.model_copy(update=least)
    for node in no_server & hosts.keys():
        hosts[node] = hosts[node].model_copy(update={"takes_servers": False})
    return Inventory(gpus=situation.inventory.gpus, hosts=list(hosts.values()))
