from benchmarks.planner import emulated_runs
from hetpipe.profiling import times


def test_the_planners_benchmark_reads_the_trace_of_a_real_run(monkeypatch):
    fields = {"batchSize": 2, "plan": {"workers": 2, "stagesPerWorker": 1}, "sync": {"waveLength": 2}}
    monkeypatch.setattr(emulated_runs, "CASES", {"short": {**fields, "minibatches": 16}})
    monkeypatch.setattr(emulated_runs, "TURNS", 1)
    monkeypatch.setattr(times, "MOST_ROUNDS", times.FEWEST_ROUNDS)
    *_, row, summary, _ = emulated_runs.report(slowdown=1)
    name, stages, _, _, predicted, reached, *_ = row.strip("| ").split(" | ")
    assert (name, stages) == ("short", "1, 1")
    assert float(predicted) > 0 and float(reached) > 0
    assert "mean error" in summary
