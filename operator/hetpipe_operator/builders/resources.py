"""The CPU, memory and devices that a pod's main container asks for, within its namespace's LimitRanges."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from hetpipe_core.gpus.objects import amounts
from hetpipe_core.gpus.quantity import amount
from hetpipe_core.kube_api import Object

_MIB = 2**20


@dataclass(frozen=True)
class Limits:
    """What a namespace's LimitRanges ask of a container, by resource. CPU is in thousandths and memory in bytes."""

    default: dict[str, int] = field(default_factory=dict)
    least: dict[str, int] = field(default_factory=dict)
    most: dict[str, int] = field(default_factory=dict)
    ratio: dict[str, float] = field(default_factory=dict)
    """The largest limit, as a multiple of the request."""

    @classmethod
    def of(cls, limit_ranges: Iterable[Object]) -> "Limits":
        limits = cls()
        rules = [rule for raw in limit_ranges for rule in raw["spec"].get("limits") or ()]
        for rule in (rule for rule in rules if rule["type"] in ("Container", "Pod")):
            limits.default.update(amounts(rule.get("default")))
            for name, count in amounts(rule.get("min")).items():
                limits.least[name] = max(count, limits.least.get(name, count))
            for name, count in amounts(rule.get("max")).items():
                limits.most[name] = min(count, limits.most.get(name, count))
            for name, quantity in (rule.get("maxLimitRequestRatio") or {}).items():
                ratio = amount("cpu", str(quantity)) / 1000
                limits.ratio[name] = min(ratio, limits.ratio.get(name, ratio))
        return limits


NO_LIMITS = Limits()


def requirements(planned: dict[str, int], own: Object, limits: Limits, slack: int) -> tuple[Object, Object]:
    """The requests and limits of CPU and memory to put over `own`, which are the user's and replace the planner's.

    A container gets a limit only where a LimitRange would otherwise give it one, which is usually below its request.
    That limit is `slack` times the request, as far as the LimitRange allows.
    """
    own_requests, own_limits = amounts(own.get("requests")), amounts(own.get("limits"))
    requests, ceilings = {}, {}
    for name, count in planned.items():
        if name in own_limits:
            continue
        request = own_requests.get(name)
        if request is None:
            request = max(count, limits.least.get(name, 0))
            if name == "cpu":  # less CPU is only slower, while less memory is fatal
                request = min(request, limits.most.get(name, request))
            if request:
                requests[name] = _quantity(name, request)
        if request and (name in limits.default or name in limits.most or name in limits.ratio):
            limit = max(limits.default.get(name, 0), slack * request)
            limit = min(limit, limits.most.get(name, limit), int(limits.ratio.get(name, limit) * request))
            ceilings[name] = _quantity(name, max(limit, request))
    return requests, ceilings


def _quantity(resource: str, count: int) -> str:
    if resource == "cpu":
        return f"{count}m"
    return str(count) if count % _MIB else f"{count // _MIB}Mi"
