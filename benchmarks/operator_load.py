"""The operator's start latency, memory and idle writes on a real API server: `python -m benchmarks.operator_load`.

The operator runs with its default settings and the chart's RBAC. The tests' stand-in plays the kubelets, so no
container runs. Writes are counted in the API server's audit log.
"""

import argparse
import json
import os
import re
import signal
import statistics
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from tests.apiserver import running_api_server, wait_for
from tests.operator.installation import OperatorProcess, install_chart
from tests.operator.models import foreign_pod, job_object
from tests.operator.site import Job, Site

HOME = "hetpipe-system"
CARDS = {"NVIDIA-TITAN-V": 12288, "NVIDIA-TITAN-RTX": 24576, "NVIDIA-GeForce-RTX-2060": 6144, "Quadro-P4000": 8192}
GPUS_PER_NODE = 4
RUNNING_JOBS = 20
AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [
        {
            "level": "Metadata",
            "users": [f"system:serviceaccount:{HOME}:hetpipe"],
            "verbs": ["create", "update", "patch", "delete", "deletecollection"],
        }
    ],
}


def add_nodes(site, count):
    for index in range(count):
        product, memory = list(CARDS.items())[index % len(CARDS)]
        site.add_nodes(str(index), gpus=GPUS_PER_NODE, product=product, memory=memory, cpu="64", ram="256Gi")


def seconds_to_pods(site, name):
    """From the start of `kubectl apply` until every stage and server has a pod."""
    manifest = job_object(name, podTemplate={"spec": {"nodeSelector": {"site": site.name}}})
    began = time.monotonic()
    applied = site.server.kubectl("apply", "-n", site.name, "-f-", "-ojson", stdin=json.dumps(manifest))
    job = Job(site, json.loads(applied.stdout))
    attempt = job.until(lambda status: status.get("attempt", {}).get("step") == "Training", 300)["attempt"]
    planned = sum(holding["requests"]["pods"] for holding in attempt["holdings"])
    wait_for(lambda: len(job.pods()) == planned, "the pods")
    seconds = time.monotonic() - began
    job.delete()
    wait_for(lambda: not site.list("pods"), "the pods to go")
    return seconds, planned


def show_latency(site, where, runs):
    site.kubelet.starts = lambda pod: False
    seconds, pods = zip(*(seconds_to_pods(site, f"timed-{run}") for run in range(runs)), strict=True)
    median, load = statistics.median(seconds), os.getloadavg()[0]
    print(f"Apply to {pods[0]} pods, {where}: median {median:.2f} s, worst {max(seconds):.2f} s (load {load:.1f})")


def fill(site, others, arguments):
    """Foreign pods hold all GPUs but those of the running jobs, so the other jobs wait."""
    add_nodes(site, arguments.nodes)
    held = arguments.nodes * GPUS_PER_NODE - 2 * RUNNING_JOBS

    def add_pod(index):
        pod = foreign_pod(f"pod-{index}", site.node(str(index % arguments.nodes)), gpus=int(index < held))
        pod["spec"]["containers"][0]["env"] = [{"name": f"SETTING_{n}", "value": "x" * 40} for n in range(20)]
        others.create("pods", pod)

    def add_job(index):
        return site.apply(f"job-{index:04d}", devices={"min": 2, "max": 2})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_pod, range(arguments.pods)))
        add_job(0).until(lambda status: status["phase"] == "Running", 300)
        list(pool.map(add_job, range(1, arguments.jobs)))


def await_rest(operator, jobs):
    def settled():
        running, pending = (operator.metric("hetpipe_jobs", phase=phase) for phase in ("Running", "Pending"))
        return (running, pending) == (RUNNING_JOBS, jobs - RUNNING_JOBS) or time.sleep(1)

    wait_for(settled, "every job to run or wait", 900)


class Writes:
    """The operator's writes since this was made, without dry runs and the renewals of its Lease."""

    def __init__(self, log):
        self._log, self._start = log, log.stat().st_size

    def count(self):
        entries = map(json.loads, self._log.read_bytes()[self._start :].split(b"\n")[:-1])
        kinds = Counter(entry["objectRef"]["resource"] for entry in entries if "dryRun" not in entry["requestURI"])
        return {kind: count for kind, count in kinds.items() if kind not in ("leases", "selfsubjectreviews")}


def peak_megabytes(operator):
    status = Path(f"/proc/{operator.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6


def measure(stack, folder, arguments):
    audit = folder / "audit.log"
    (folder / "policy.json").write_text(json.dumps(AUDIT_POLICY))
    flags = [f"--audit-policy-file={folder / 'policy.json'}", f"--audit-log-path={audit}"]
    server = stack.enter_context(running_api_server(folder, flags))
    operator = OperatorProcess(install_chart(server, HOME), HOME, folder / "operator.log")
    server.start_controllers()
    stack.callback(operator.stop)
    operator.start().await_leading()
    timed, busy, others = sites = [Site(server) for _ in range(3)]
    for site in sites:
        stack.callback(site.kubelet.stop)
    others.kubelet.rest()

    add_nodes(timed, len(CARDS))
    seconds_to_pods(timed, "fills-the-cache")
    show_latency(timed, "idle cluster", arguments.runs)

    fill(busy, others, arguments)
    await_rest(operator, arguments.jobs)
    busy.kubelet.rest()
    time.sleep(10)
    writes, cpu = Writes(audit), operator.metric("process_cpu_seconds_total")
    time.sleep(arguments.quiet_seconds)
    share = (operator.metric("process_cpu_seconds_total") - cpu) / arguments.quiet_seconds
    print(f"{arguments.jobs} jobs ({RUNNING_JOBS} running), {arguments.nodes} nodes, {arguments.pods} foreign pods")
    print(f"Writes in {arguments.quiet_seconds} quiet seconds: {writes.count() or 0}; CPU {share:.1%} of a core")
    show_latency(timed, "full cluster", arguments.runs)
    print(f"Peak memory: {peak_megabytes(operator):.0f} MB")
    print(f"Reconcile errors: {operator.metric('hetpipe_reconcile_errors_total'):.0f}")

    operator.stop(signal.SIGTERM)
    writes, began = Writes(audit), time.monotonic()
    await_rest(operator.start(), arguments.jobs)
    seconds = time.monotonic() - began
    print(f"After a restart: all jobs read in {seconds:.0f} s, {peak_megabytes(operator):.0f} MB", end=", ")
    print(f"writes: {writes.count() or 0}")

    operator.stop(signal.SIGTERM)
    operator.start()
    seconds, _ = seconds_to_pods(timed, "last-in-the-queue")
    print(f"From a restart until the youngest job has its pods: {seconds:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name, default in {"jobs": 1000, "nodes": 200, "pods": 10_000, "runs": 5, "quiet-seconds": 60}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        measure(stack, Path(folder), arguments)


if __name__ == "__main__":
    main()
