"""What the tests of elastic attempts ask about a job."""

from hetpipe_operator import labels
from tests.apiserver import wait_for
from tests.operator.kubelet import label, planned_node

ONE_CARD_EACH = {"stagesPerWorker": 1}


def trains_on(job, gpus, revision=0):
    """Waits until that many cards train and no change is under way, at this revision or a later one."""

    def settled(status):
        roster = status.get("attempt", {}).get("roster", {})
        changing = roster.get("joining") or roster.get("leaving") or roster.get("probing")
        return (
            (status["phase"], status.get("gpus")) == ("Running", gpus)
            and not changing
            and roster["revision"] >= revision
        )

    return job.until(settled)


def coordinator(job):
    return job.site.kubelet.coordinators[job.uid, str(job.status["attempt"]["number"])]


def backdate(job, **times):
    """Sets times that the policy remembers, so that a test need not wait for them to pass."""
    status = {"status": {"attempt": {"roster": {"policy": times}}}}
    job.site.server.request("PATCH", job.site.at("hetpipejobs", job.name) + "/status", status)


def uids(job):
    return {label(pod, labels.PROCESS): pod["metadata"]["uid"] for pod in job.pods()}


def stage_on(job, short):
    """The name of a stage on that node."""
    return next(label(pod, labels.PROCESS) for pod in job.pods("stage") if planned_node(pod) == job.site.node(short))


def told(job, reason):
    """The message of the first such event."""

    def find():
        events = (event for event in job.site.list("events") if event["involvedObject"].get("uid") == job.uid)
        events = sorted(events, key=lambda event: int(event["metadata"]["resourceVersion"]))
        return [event["message"] for event in events if event["reason"] == reason]

    return wait_for(find, lambda: f"the event {reason} among {job.events()}")[0]
