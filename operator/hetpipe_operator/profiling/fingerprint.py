"""The names under which profiles are cached. Each covers all that may change a profile."""

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.profile import Division
from hetpipe_core.kube_api import Api
from hetpipe_operator.job.decision import Wait
from hetpipe_operator.job.view import JobView
from hetpipe_operator.profiling.cache import entry_name

_RELEASE_1_FORMATS = (1, 1)
"""Part of every name, so that the entries of release 1 are still found."""


def code_fingerprint(job: JobView, spec: JobSpec, api: Api, retry_seconds: float) -> str:
    """Covers the task, its arguments and what the pod mounts, but neither the image nor the card."""
    pod = (spec.pod_template or {}).get("spec") or {}
    containers = [*(pod.get("containers") or ()), *(pod.get("initContainers") or ())]
    inputs = [pod.get("volumes"), [{k: v for k, v in c.items() if k != "resources"} for c in containers]]
    contents = {}
    for name, optional in sorted(_config_maps(inputs)):
        found = api.get(job.at("configmaps", name))
        if found is None and not optional:
            message = f"spec.podTemplate names the ConfigMap {name}, which does not exist; create it"
            raise Wait("ConfigMapMissing", message, retry_seconds)
        contents[name] = found and [found.get("data"), found.get("binaryData")]
    model: list[object] = [spec.task, spec.args, spec.batch_size, spec.precision, spec.devices.kind]
    later = [spec.frozen_precision, spec.compile or None, spec.plan.microbatches, pod.get("runtimeClassName")]
    if any(later):
        model.append(later)
    return entry_name("code", job.owner.namespace, model, inputs, contents)


def profile_name(code: str, spec: JobSpec, image: str, card: object, division: Division) -> str:
    """`division` is the one asked for. An image may answer a request for blocks with operators."""
    if division == "operators":
        return entry_name("profile", _RELEASE_1_FORMATS, code, image, card)
    pins = [spec.plan.stages_per_worker, spec.plan.policy]  # with too few blocks for these, it gives operators
    return entry_name("profile", division, code, image, card, pins)


def _config_maps(value: object) -> set[tuple[str, bool]]:
    """Each ConfigMap that is named anywhere in the value, and whether it is optional."""
    if isinstance(value, list):
        return set().union(*map(_config_maps, value))
    if not isinstance(value, dict):
        return set()
    sources = [
        value[key] for key in ("configMap", "configMapRef", "configMapKeyRef") if isinstance(value.get(key), dict)
    ]
    named = {(source["name"], bool(source.get("optional"))) for source in sources if source.get("name")}
    return named | _config_maps(list(value.values()))
