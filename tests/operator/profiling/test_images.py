"""Images of release 1 and of today, and the two divisions into layers."""

from hetpipe_core.api.added_fields import split_fields
from hetpipe_core.formats.probing import Formats, Probing
from tests.operator.models import report
from tests.operator.site import holds

SILENT = Formats(hetpipe="0.1.0", plan=1)
ONE = {"max": 1}


def as_asked(asked, probe):
    return asked


def test_an_image_of_release_1_gets_only_its_own_keys_and_plans(site):
    site.add_nodes("a", gpus=2)
    told = []

    def measure(probe, spec):
        told.extend(
            map(site.kubelet.orders, (pod for pod in site.list("pods") if "profile" in pod["metadata"]["name"]))
        )
        return report(probe.product, formats=SILENT)

    site.kubelet.report = measure
    job = site.apply(devices=ONE)
    job.reaches("Running")
    assert (job.attempt.plan.format_version, split_fields(job.attempt.spec)[1]) == (1, {})

    newer = site.apply("newer", devices=ONE, ema=0.9, output={"url": "s3://bucket/newer"})
    status = newer.reaches("Failed")
    assert "too old for spec.ema, spec.output.url" in status["message"]
    assert (holds(status, "Failed"), len(newer.pods_ever("profile"))) == ("Refused", 1)  # its tag might have moved
    assert told[-1]["addedFields"] == {"output.url": "s3://bucket/newer", "ema": 0.9}
    assert all(split_fields(Probing.model_validate(orders).spec)[1] == {} for orders in told)

    job.edit(checkpoint={"everyMinibatches": 5})
    assert "spec.checkpoint.everyMinibatches" in job.waits("ImageTooOld")["message"]
    job.edit(checkpoint={"everyMinibatches": None})
    job.reaches("Running")


def test_images_of_two_releases_are_refused_before_any_pod_trains(site):
    site.add_nodes("new", gpus=1, product="NVIDIA-L4")
    site.add_nodes("old", gpus=1, product="NVIDIA-TITAN-V")
    site.kubelet.report = lambda probe, spec: report(
        probe.product, **{"formats": SILENT} if probe.image == "old" else {}
    )
    job = site.apply(devices={"overrides": [{"products": ["*TITAN-V"], "image": "old"}]})
    status = job.reaches("Failed")
    assert holds(status, "Failed") == "Refused"
    assert "old has 0.1.0" in status["message"] and "spec.devices.overrides" in status["message"]
    assert len(job.pods_ever("profile")) == 2
    assert not job.pods_ever("stage")


def test_blocks_are_tried_first_and_operators_only_if_no_card_could_hold_one(site):
    site.add_nodes("a", gpus=8, ram="512Gi")
    site.kubelet.divides = as_asked
    small = site.apply("small", devices=ONE)
    assert small.reaches("Running")["plan"]["division"] == "blocks"
    assert (small.attempt.plan.format_version, small.attempt.plan.layer_count) == (2, 3)

    large = site.apply("large", args={"layer_mib": 1600}, sync={"mode": "synchronous"}, devices={"max": 6})
    assert large.reaches("Running")["plan"]["division"] == "operators"
    assert (large.attempt.plan.layer_count, len(large.pods_ever("profile"))) == (6, 2)


def test_one_plan_never_mixes_divisions(site):
    site.add_nodes("new", gpus=1, product="NVIDIA-L4")
    site.add_nodes("old", gpus=1)
    site.kubelet.divides = lambda asked, probe: asked if "L4" in probe.product else "operators"
    job = site.apply(devices={"min": 2})
    status = job.reaches("Running")
    assert (status["plan"]["division"], status["leftOut"], len(job.pods_ever("profile"))) == ("operators", [], 3)


def test_only_the_new_fields_that_shape_a_profile_bring_a_new_one(site):
    site.add_nodes("a", gpus=8)
    site.apply("first", devices=ONE).reaches("Running")
    shaping = [{"frozenPrecision": "nf4"}, {"compile": True}, {"plan": {"microbatches": 2}}]
    changes = [*shaping, {"stallSeconds": 5, "report": ["wandb"]}]
    jobs = [site.apply(f"job-{index}", devices=ONE, **change) for index, change in enumerate(changes)]
    for job in jobs:
        job.reaches("Running")
    assert [len(job.pods_ever("profile")) for job in jobs] == [1, 1, 1, 0]


def test_a_pod_that_sees_no_card_brings_a_hint_about_the_runtime_class(site):
    site.add_nodes("a", gpus=1)
    site.kubelet.report = lambda probe, spec: report("x", profile=None, unusable="no GPU").model_copy(
        update={"product": None}
    )
    assert "runtimeClassName: nvidia" in site.apply().waits("CannotFit")["message"]
