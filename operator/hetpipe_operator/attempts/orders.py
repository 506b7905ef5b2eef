"""What an attempt's pods are told. It is stored in a ConfigMap before any of them exists."""

import hashlib

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import Object
from hetpipe_operator.attempts import stopping
from hetpipe_operator.attempts.verdict import Cause
from hetpipe_operator.builders import probing, training
from hetpipe_operator.builders.pods import ORDERS_KEY, Process, orders_config_map, orders_name, pod_template
from hetpipe_operator.context import ReconcileContext

Orders = Attempt | Probing
_MOST_BYTES = 2**20


def digest(orders: Orders) -> str:
    return _sha256(orders.model_dump_json())


def store(job: ReconcileContext, number: int, orders: Orders) -> None:
    text, trains = orders.model_dump_json(), isinstance(orders, Attempt)
    if len(text.encode()) > _MOST_BYTES:
        raise HetPipeError("the plan does not fit in a ConfigMap; lower spec.devices.max, or shorten spec.args")
    # One of this name is left by an operator that died before it could write the status.
    stale = {orders_name(job.owner, number, trains)}
    if old := job.status.attempt:
        stale.add(orders_name(job.owner, old.number, training=False))
    if trains and job.status.plan:
        stale.add(job.status.plan.config_map)
    for name in stale:
        job.api.delete(job.at("configmaps", name))
    job.api.create(job.at("configmaps"), orders_config_map(job.owner, number, trains, text))
    job.notes.orders = (_sha256(text), orders)


def load(job: ReconcileContext) -> Orders | None:
    """The attempt's orders. If someone has removed or changed them, it is interrupted."""
    if job.notes.orders is None or job.notes.orders[0] != job.attempt.digest:
        trains = job.attempt.step == "Training"
        name = orders_name(job.owner, job.attempt.number, trains)
        text = ((job.api.get(job.at("configmaps", name)) or {}).get("data") or {}).get(ORDERS_KEY, "")
        if _sha256(text) != job.attempt.digest:
            stopping.interrupt(job, Cause("PlanLost", f"The ConfigMap {name} is gone", "cluster", graceful=True))
            return None
        job.notes.orders = (job.attempt.digest, (Attempt if trains else Probing).model_validate_json(text))
    return job.notes.orders[1]


def processes(orders: Orders) -> list[Process]:
    return training.processes(orders.plan) if isinstance(orders, Attempt) else probing.processes(orders)


def templates(job: ReconcileContext, number: int, orders: Orders) -> list[tuple[Process, Object]]:
    build = training.template if isinstance(orders, Attempt) else pod_template
    return [(process, build(job.owner, number, orders.spec, process)) for process in processes(orders)]


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
