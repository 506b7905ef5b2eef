from benchmarks.planner import emulated_runs


def test_the_planners_benchmark_reads_the_trace_of_a_real_run(monkeypatch):
    fields = {"batchSize": 2, "plan": {"workers": 2, "stagesPerWorker": 1}, "sync": {"waveLength": 2}}
    monkeypatch.setattr(emulated_runs, "CASES", {"short": {**fields, "minibatches": 16}})
    *_, row = emulated_runs.report(slowdown=1)
    name, stages, _, predicted, reached, *_ = row.strip("| ").split(" | ")
    assert (name, stages) == ("short", "1, 1")
    assert float(predicted) > 0 and float(reached) > 0
