"""Keeps a plan within the namespace's GPU quota, so that a job without `devices.max` takes what it may."""

from hetpipe_core.gpus.quantity import amount
from hetpipe_operator.context import ReconcileContext
from hetpipe_operator.scheduling.queue import Offer
from hetpipe_operator.scheduling.usage import is_device


def allowance(job: ReconcileContext) -> dict[str, int]:
    """How many more devices the namespace may take, for each resource that has a limit.

    A quota's own count lags behind pods and knows nothing of plans, so use is counted here. Quotas with scopes are
    left to the API server.
    """
    left: dict[str, int] = {}
    used = job.cluster.devices_used(job.owner.namespace)
    for quota in job.api.items(job.at("resourcequotas")):
        spec = quota.get("spec") or {}
        for name, limit in (spec.get("hard") or {}).items():
            resource = name.removeprefix("requests.")
            if resource != name and is_device(resource) and not (spec.get("scopes") or spec.get("scopeSelector")):
                room = max(0, amount(resource, limit) - used[resource])
                left[resource] = min(room, left.get(resource, room))
    return left


def trim(offer: Offer, allowed: dict[str, int]) -> Offer:
    """The first devices of the offer that the allowance covers."""
    left, trimmed = dict(allowed), {}
    for (node, resource), count in offer.items():
        if resource in left:
            count = min(count, left[resource])
            left[resource] -= count
        if count:
            trimmed[node, resource] = count
    return trimmed
