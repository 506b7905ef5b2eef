import random

from hetpipe_core.api.added_fields import ADDED_FIELDS, split_fields, with_fields
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.probing import Probing, read_probing

VALUES = {
    "devices.stagesPerCard": 2,
    "plan.microbatches": 4,
    "sync.merge": "isotropic",
    "sync.compression": "int4",
    "output.url": "s3://bucket/demo",
    "output.weights": "trainable",
    "checkpoint.everyMinibatches": 5,
    "checkpoint.keepBest": "evalLoss",
    "evaluation.patience": 3,
    "frozenPrecision": "nf4",
    "compile": False,
    "ema": 0.9,
    "report": ["wandb"],
    "skipMinibatches": 0,
    "stallSeconds": 9,
}
PLAIN = JobSpec(task="a:b", batch_size=1)


def test_every_later_field_is_known():
    assert set(ADDED_FIELDS) == set(VALUES)


def test_any_later_fields_come_apart_from_the_spec_and_back():
    chance = random.Random(0)
    for _ in range(50):
        fields = dict(chance.sample(sorted(VALUES.items()), chance.randint(0, len(VALUES))))
        spec = with_fields(PLAIN, fields)
        assert split_fields(spec) == (PLAIN, fields)
        probing = Probing(token="t", spec=PLAIN, probes={}, added_fields=fields | {"fromTheFuture": 1})
        assert read_probing(probing.to_json()).spec == spec


def test_a_merge_that_release_1_knows_stays_in_the_spec():
    spec = with_fields(PLAIN, {"sync.merge": "sum"})
    assert spec.sync.merge == "sum"
    assert split_fields(spec) == (spec, {})


def test_an_output_on_a_claim_is_written_as_release_1_wrote_it():
    spec = JobSpec.model_validate(PLAIN.to_json() | {"output": {"claimName": "c"}})
    assert spec.output.model_dump_json() == '{"claimName":"c","path":null}'
    assert split_fields(spec) == (spec, {})
