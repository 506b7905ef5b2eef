"""What is known about a job's model on each card, and which profile pods would find out the rest."""

from dataclasses import dataclass, field
from datetime import timedelta

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.status import CachedProfile, LeftOut
from hetpipe_core.formats.attempt import ATTEMPT_VERSION
from hetpipe_core.formats.plan import PLAN_VERSION
from hetpipe_core.formats.probing import Probe
from hetpipe_core.formats.profile import Profile
from hetpipe_core.gpus import Finding, Gpus, override_image
from hetpipe_core.gpus.products import matches
from hetpipe_operator.context import ReconcileContext, Wait
from hetpipe_operator.profiling.cache import Measurement, entry_name
from hetpipe_operator.scheduling.queue import Offer

UNUSABLE_FOR = timedelta(hours=1)
"""After this a card is tried again by new jobs, since its driver may have been mended."""
_FORMATS = (ATTEMPT_VERSION, PLAN_VERSION)
"""An image is profiled again when these change, which checks that it still reads the operator's plans."""
_NODES_THAT_CONDEMN_A_PRODUCT = 2
"""One failure may be that node's driver or card."""


@dataclass
class Survey:
    profile: Profile | None = None
    findings: list[Finding] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    probes: dict[str, Probe] = field(default_factory=dict)
    """Still to be run, by cache name."""
    cached: dict[str, CachedProfile] = field(default_factory=dict)
    complete: bool = True
    """Whether the memory of every card is known, busy ones included."""


class Surveyor:
    def __init__(self, job: ReconcileContext, spec: JobSpec) -> None:
        self._job, self._spec = job, spec
        self._code = _code_fingerprint(job, job.spec)
        self._loaded: dict[str, Measurement | None] = {}
        self.survey = Survey()

    def of_cpu(self, node: str | None) -> Survey:
        """`node` is where a profile pod could run now."""
        image = self._spec.image or ""
        name, known = self._look_up(image, "cpu")
        if known and known.report.profile:
            self._use(name, image, known, known.report.profile)
        elif node:
            self.survey.probes[name] = Probe(node=node, image=image, cache_name=name)
        return self.survey

    def of_gpus(self, entries: list[Gpus], offer: Offer) -> Survey:
        for entry in entries:
            self._card(entry, offer.get((entry.node, entry.resource or ""), 0))
        return self.survey

    def _card(self, entry: Gpus, offered: int) -> None:
        labelled = entry.product is not None and entry.memory_mib is not None
        card = (
            (entry.product, entry.memory_mib) if labelled else (entry.product, entry.node, entry.resource, entry.total)
        )
        image = self._image(entry.product)
        name, known = self._look_up(image, card)
        product = entry.product or (known.report.product if known else None)
        if self._image(product) != image:  # only now is it known which image this card gets
            image = self._image(product)
            name, known = self._look_up(image, card)
        wanted = self._spec.devices.products
        if wanted and product and not matches(product, wanted):
            self._leave_out(entry.node, product, "it does not match spec.devices.products")
            return
        fresh = known.unusable if known and self._job.now - known.time < UNUSABLE_FOR else {}
        profile = known.report.profile if known else None
        if entry.node in fresh:
            self._leave_out(entry.node, product, fresh[entry.node])
        elif len(fresh) >= _NODES_THAT_CONDEMN_A_PRODUCT and profile is None:
            self._leave_out(None, product, next(iter(fresh.values())))
        elif known and profile and (labelled or known.cards >= offered):
            if not self._use(name, image, known, profile):
                self._leave_out(entry.node, product, f"the image {image} splits the model into other layers")
            elif not labelled:
                memory = known.report.memory_mib
                self.survey.findings.append(
                    Finding(node=entry.node, resource=entry.resource, product=product, memory_mib=memory)
                )
        else:
            self.survey.complete &= labelled
            if offered and name not in self.survey.probes:
                self.survey.probes[name] = Probe(
                    node=entry.node,
                    image=image,
                    cache_name=name,
                    resource=entry.resource,
                    cards=1 if labelled else offered,
                    product=entry.product,
                )

    def _image(self, product: str | None) -> str:
        return (product and override_image(self._spec.devices, product)) or self._spec.image or ""

    def _look_up(self, image: str, card: object) -> tuple[str, Measurement | None]:
        name = entry_name("profile", _FORMATS, self._code, image, card)
        if name not in self._loaded:
            self._loaded[name] = self._job.cache.load(name, Measurement)
        return name, self._loaded[name]

    def _use(self, name: str, image: str, known: Measurement, profile: Profile) -> bool:
        whole = self.survey.profile or profile
        if [layer.name for layer in whole.layers] != [layer.name for layer in profile.layers]:
            return False
        merged = {
            "seconds": profile.seconds | whole.seconds,
            "cards": profile.cards | whole.cards,
            "startup_mib": max(whole.startup_mib or 0, profile.startup_mib or 0) or None,
        }
        if known.time < (self._job.status.start_time or self._job.now):
            self.survey.cached[name] = CachedProfile(name=name, image=image, image_id=known.image_id)
        self.survey.profile = whole.model_copy(update=merged)
        return True

    def _leave_out(self, node: str | None, product: str | None, message: str) -> None:
        self.survey.left_out.append(LeftOut(node=node, product=product, message=message))


def _code_fingerprint(job: ReconcileContext, spec: JobSpec) -> str:
    """Covers all that may change the model, beside the image: the task, its arguments, and what the pod mounts."""
    pod = (spec.pod_template or {}).get("spec") or {}
    containers = [*(pod.get("containers") or ()), *(pod.get("initContainers") or ())]
    inputs = [pod.get("volumes"), [{k: v for k, v in c.items() if k != "resources"} for c in containers]]
    contents = {}
    for name, optional in sorted(_config_maps(inputs)):
        found = job.api.get(job.at("configmaps", name))
        if found is None and not optional:
            message = f"spec.podTemplate names the ConfigMap {name}, which does not exist; create it"
            raise Wait("ConfigMapMissing", message, job.settings.retry_seconds)
        contents[name] = found and [found.get("data"), found.get("binaryData")]
    model = [spec.task, spec.args, spec.batch_size, spec.precision, spec.devices.kind]
    return entry_name("code", job.owner.namespace, model, inputs, contents)


def _config_maps(value: object) -> set[tuple[str, bool]]:
    if isinstance(value, list):
        return set().union(*map(_config_maps, value))
    if not isinstance(value, dict):
        return set()
    sources = [
        value[key] for key in ("configMap", "configMapRef", "configMapKeyRef") if isinstance(value.get(key), dict)
    ]
    named = {(source["name"], bool(source.get("optional"))) for source in sources if source.get("name")}
    return named | _config_maps(list(value.values()))
