"""Creates a planned attempt's objects. Their names follow from the plan, so doing it twice makes nothing twice."""

from hetpipe_core.kube_api import ApiError
from hetpipe_operator.attempts import orders, stopping
from hetpipe_operator.attempts.verdict import Cause
from hetpipe_operator.builders import training
from hetpipe_operator.builders.pods import as_pod
from hetpipe_operator.context import ReconcileContext
from hetpipe_operator.scheduling import preflight


def launch(job: ReconcileContext) -> None:
    told = orders.load(job)
    if told is None:
        return
    try:
        _create(job, told)
    except ApiError as error:
        if not error.refusal:
            raise
        stopping.interrupt(job, Cause(*preflight.explain(error), "setback"))
    else:
        job.update_attempt(state="Launched")


def _create(job: ReconcileContext, told: orders.Orders) -> None:
    number = job.attempt.number
    if job.settings.network_policy_peers is not None:
        job.api.ensure(job.at("networkpolicies"), training.network_policy(job.owner, job.settings.network_policy_peers))
    if job.attempt.step == "Training":
        job.api.ensure(job.at("services"), training.service(job.owner))
    # A full quota refuses a pod before its name is found to be taken.
    existing = {pod["metadata"]["name"] for pod in job.list_own("pods")}
    for process, template in orders.templates(job, number, told):
        if process.role == "server":
            job.api.ensure(job.at("statefulsets"), training.stateful_set(job.owner, number, process, template))
        elif job.owner.name_of(number, process.name) not in existing:
            try:
                job.api.ensure(job.at("pods"), as_pod(job.owner, number, process, template))
            except ApiError as error:
                if not (error.refusal and process.role == "link"):  # the planner can do without link speeds
                    raise
