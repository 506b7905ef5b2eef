"""Keeps a plan within the namespace's GPU quota, so that a job without `devices.max` takes what it may."""

from typing import NamedTuple

from hetpipe_core.gpus.quantity import amount
from hetpipe_core.kube_api import Api
from hetpipe_operator.job.decision import Wait
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.candidates import Candidates
from hetpipe_operator.scheduling.tickets import Offer
from hetpipe_operator.scheduling.usage import Cluster, is_device
from hetpipe_operator.settings import Settings


class Allowance(NamedTuple):
    """What the namespace's ResourceQuotas leave for a job."""

    left: dict[str, int]
    """How many more devices it may take, for each resource that has a limit."""
    ceiling: int | None
    """The same over all resources. None if it is no fewer than the job could use."""


def allowance(job: JobView, candidates: Candidates, api: Api, cluster: Cluster, settings: Settings) -> Allowance:
    """Raises `Wait` if the quota leaves fewer than `devices.min`."""
    if not candidates.counts_cards:
        return Allowance({}, None)
    left = devices_left(job, api, cluster)
    ceiling, least = sum(trim(candidates.capacity, left).values()), candidates.spec.devices.min
    if ceiling < least:
        message = f"The namespace's quota leaves {ceiling} GPUs, and spec.devices.min is {least}"
        raise Wait("QuotaExceeded", message, settings.retry_seconds)
    return Allowance(left, ceiling if ceiling < candidates.total else None)


def devices_left(job: JobView, api: Api, cluster: Cluster) -> dict[str, int]:
    """How many more the namespace may take, for each resource that has a limit.

    A quota's own count lags behind pods and knows nothing of plans, so use is counted here. Quotas with scopes are
    left to the API server.
    """
    left: dict[str, int] = {}
    used = cluster.devices_used(job.owner.namespace)
    for quota in api.items(job.at("resourcequotas")):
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
