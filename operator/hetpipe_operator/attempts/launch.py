"""Creates a planned attempt's objects. Their names follow from the plan, so doing it twice makes nothing twice."""

from hetpipe_core.kube_api import Api, ApiError, Object
from hetpipe_operator.attempts.pod_state import list_pods
from hetpipe_operator.builders import training
from hetpipe_operator.builders.orders import Orders, templates
from hetpipe_operator.builders.pods import Process, as_pod, resource_claim
from hetpipe_operator.job.decision import Cause, Decision
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import preflight
from hetpipe_operator.settings import Settings


def launch(job: JobView, orders: Orders, api: Api, settings: Settings) -> Decision:
    try:
        if settings.network_policy_peers is not None:
            api.ensure(job.at("networkpolicies"), training.network_policy(job.owner, settings.network_policy_peers))
        if job.attempt.step == "Training":
            api.ensure(job.at("services"), training.service(job.owner))
        _create_pods(job, orders, api)
    except ApiError as error:
        if not error.refusal:
            raise
        return Decision(cause=Cause(*preflight.explain(error), "setback"))
    return Decision(attempt={"state": "Launched"})


def _create_pods(job: JobView, orders: Orders, api: Api) -> None:
    # A full quota refuses a pod before its name is found to be taken.
    existing = {pod.name for pod in list_pods(job, api)}
    for process, template in templates(job.owner, job.attempt.number, orders, preflight.read_limits(job, api)):
        if job.owner.name_of(job.attempt.number, process.name) in existing:
            continue
        try:
            create(job, process, template, api)
        except ApiError as error:
            if not (error.refusal and process.role == "link"):  # the planner can do without link speeds
                raise


def create(job: JobView, process: Process, template: Object, api: Api) -> None:
    """A server's StatefulSet, or any other process's pod with its claim."""
    owner, number = job.owner, job.attempt.number
    if process.role == "server":
        api.ensure(job.at("statefulsets"), training.stateful_set(owner, number, process, template))
        return
    if process.claimed:
        api.ensure(job.at("resourceclaims"), resource_claim(owner, number, process))
    api.ensure(job.at("pods"), as_pod(owner, number, process, template))
