"""Reads an attempt's orders back from the ConfigMap in which they were stored before any of its pods existed."""

from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import Api
from hetpipe_operator.builders.orders import Orders, digest
from hetpipe_operator.builders.pods import ORDERS_KEY, orders_name
from hetpipe_operator.job.decision import Cause, Decision
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView


def load_orders(job: JobView, api: Api, notes: Notes) -> Orders | None:
    """None if someone has removed or changed them."""
    if notes.orders is None or notes.orders[0] != job.attempt.digest:
        if (text := _read(job, _name(job), job.attempt.digest, api)) is None:
            return None
        kind = Attempt if job.attempt.step == "Training" else Probing
        notes.orders = (job.attempt.digest, kind.model_validate_json(text))
    return notes.orders[1]


def load_probing(job: JobView, api: Api, notes: Notes) -> Probing | None:
    """The orders of the profile pods that run beside an elastic attempt, if there are any."""
    if (round_ := job.roster.probing) is None:
        return None
    if notes.probing is None or notes.probing[0] != round_.digest:
        name = orders_name(job.owner, job.attempt.number, training=False)
        if (text := _read(job, name, round_.digest, api)) is None:
            return None
        notes.probing = (round_.digest, Probing.model_validate_json(text))
    return notes.probing[1]


def orders_lost(job: JobView) -> Decision:
    return Decision(cause=Cause("PlanLost", f"The ConfigMap {_name(job)} is gone", "cluster", graceful=True))


def _name(job: JobView) -> str:
    revision = job.roster.revision if job.attempt.roster else 0
    return orders_name(job.owner, job.attempt.number, job.attempt.step == "Training", revision)


def _read(job: JobView, name: str, expected_digest: str, api: Api) -> str | None:
    stored = api.get(job.at("configmaps", name)) or {}
    text: str = (stored.get("data") or {}).get(ORDERS_KEY, "")
    return text if digest(text) == expected_digest else None
