from hetpipe.metrics import JobMetrics, ProcessMetrics
from hetpipe_core.formats.attempt import Attempt
from tests.runtime import tasks
from tests.runtime.harness import plan_for, spec_of


def test_series_go_by_the_workers_numbers_and_end_when_a_worker_leaves():
    spec = spec_of(tasks.mlp)
    plan = plan_for(spec, [1, 1, 1], in_flight=1, servers=1)
    fields = {"job": "job", "owner": "", "token": "", "coordinator_host": "", "join_seconds": 1, "output_dir": ""}
    process = ProcessMetrics(attempt := Attempt(spec=spec, plan=plan, **fields), "server-0")
    metrics = JobMetrics(process, attempt)

    def shown(name, label):
        samples = (sample for family in process.registry.collect() for sample in family.samples)
        return {sample.labels[label]: sample.value for sample in samples if sample.name == name}

    metrics.show_clocks({0: 4, 1: 4, 2: 3})
    metrics.show_slowdowns({"stage-2-0": 5.0})
    assert shown("hetpipe_stage_slowdown", "node") == {"node-0": 1, "node-1": 1, "node-2": 5}

    last = plan.workers[2].model_copy(update={"number": 2})
    metrics.show_generation(1, plan.model_copy(update={"workers": [last]}))
    metrics.show_clocks({2: 5})
    assert shown("hetpipe_stage_slowdown", "node") == {"node-2": 5}
    assert shown("hetpipe_worker_clock", "worker") == {"2": 5}
    assert shown("hetpipe_workers", "process") == shown("hetpipe_generation", "process") == {"server-0": 1}
