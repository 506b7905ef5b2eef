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
        stored = api.get(job.at("configmaps", _name(job))) or {}
        text = (stored.get("data") or {}).get(ORDERS_KEY, "")
        if digest(text) != job.attempt.digest:
            return None
        kind = Attempt if job.attempt.step == "Training" else Probing
        notes.orders = (job.attempt.digest, kind.model_validate_json(text))
    return notes.orders[1]


def orders_lost(job: JobView) -> Decision:
    return Decision(cause=Cause("PlanLost", f"The ConfigMap {_name(job)} is gone", "cluster", graceful=True))


def _name(job: JobView) -> str:
    return orders_name(job.owner, job.attempt.number, job.attempt.step == "Training")
