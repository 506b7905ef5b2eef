"""Workers that would not train the same weights are noticed."""

import pytest

from hetpipe.coordinator.agreement import check_stages_agree
from hetpipe.data.facts import DataFacts
from hetpipe.protocol import Ready
from hetpipe_core.errors import HetPipeError
from tests.runtime import tasks
from tests.runtime.harness import history_of, plan_for, spec_of, train


def ready(*trainable):
    data = DataFacts(data_size=1, size=1, fingerprints=[])
    empty = {"tensors": {}, "borrowed": [], "changing": [], "dtypes": {}, "aliases": {}, "data": data}
    return Ready(trainable=list(trainable), evaluates=False, saves=False, logs=False, keeps_ema=False, **empty)


def test_all_workers_must_lay_their_weights_out_in_one_order():
    cut = {"stage-1-1": ready("head"), "stage-1-0": ready("body")}
    check_stages_agree({"stage-0-0": ready("body", "head")} | cut)
    with pytest.raises(HetPipeError, match="workers 0 and 1 differ"):
        check_stages_agree({"stage-0-0": ready("head", "body")} | cut)


@pytest.mark.parametrize(("task", "warnings"), [(tasks.mlp, 0), (tasks.with_global_norm, 1)])
def test_synchronous_workers_whose_optimizers_step_differently_bring_a_warning(tmp_path, task, warnings):
    spec = spec_of(task, sync={"mode": "synchronous"}, epochs=2)
    train(spec, plan_for(spec, [1, 2]), tmp_path)
    assert sum("drifted apart" in str(row) for row in history_of(tmp_path)) == warnings
