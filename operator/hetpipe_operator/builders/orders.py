"""An attempt's orders are all that its pods are told: a plan to train by, or a round of measurements."""

import hashlib

from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import Object
from hetpipe_operator.builders import probing, training
from hetpipe_operator.builders.pods import Process, pod_template
from hetpipe_operator.builders.resources import Limits
from hetpipe_operator.job.owner import Owner

Orders = Attempt | Probing


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def processes(orders: Orders) -> list[Process]:
    return training.processes(orders.plan) if isinstance(orders, Attempt) else probing.processes(orders)


def templates(owner: Owner, number: int, orders: Orders, limits: Limits) -> list[tuple[Process, Object]]:
    """Each process with the template of its pod."""
    return [(process, template(owner, number, orders, process, limits)) for process in processes(orders)]


def template(owner: Owner, number: int, orders: Orders, process: Process, limits: Limits) -> Object:
    build = training.template if isinstance(orders, Attempt) else pod_template
    return build(owner, number, orders.spec, process, limits)
