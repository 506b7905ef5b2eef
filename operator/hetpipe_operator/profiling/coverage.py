"""What is known about a job's model on each card, and which profile pods would find out the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.status import CachedProfile, LeftOut
from hetpipe_core.formats.probing import Formats, Probe
from hetpipe_core.formats.profile import Division, Profile
from hetpipe_core.gpus import Finding, Gpus, override_image
from hetpipe_core.gpus.products import matches
from hetpipe_operator.job.view import JobView
from hetpipe_operator.profiling.cache import Cache, Measurement
from hetpipe_operator.profiling.fingerprint import profile_name

UNUSABLE_FOR = timedelta(hours=1)
"""After this a card is tried again by new jobs, since its driver may have been mended."""
_NODES_THAT_CONDEMN_A_PRODUCT = 2
"""One failure may be that node's driver or card."""


@dataclass
class Survey:
    """What the cache holds for one job and one division."""

    division: Division
    """The one asked for."""
    profile: Profile | None = None
    """With the times of every measured product."""
    formats: dict[str, Formats] = field(default_factory=dict)
    """By image."""
    findings: list[Finding] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    probes: dict[str, Probe] = field(default_factory=dict)
    """Still to be run, by cache name."""
    cached: dict[str, CachedProfile] = field(default_factory=dict)
    """The entries that are older than the job."""
    complete: bool = True
    """Whether the memory of every card is known, busy ones included."""
    mixed: bool = False
    """Some cards' profiles are in blocks and others in operators, so they cannot make one plan."""


class Surveyor:
    """Makes one `Survey`. `code` is the job's `code_fingerprint`."""

    def __init__(self, job: JobView, spec: JobSpec, code: str, division: Division, cache: Cache) -> None:
        self._job, self._spec, self._code, self._cache = job, spec, code, cache
        self._found: dict[tuple[str, object], tuple[str, Measurement | None]] = {}
        self._survey = Survey(division)

    def of_cpu(self, node: str | None) -> Survey:
        """`node` is where a profile pod could run now."""
        image = self._spec.image or ""
        name, known = self._look_up(image, "cpu")
        if known and known.report.profile:
            self._use(name, image, known, known.report.profile)
        elif node:
            self._survey.probes[name] = Probe(node=node, image=image, cache_name=name)
        return self._survey

    def of_gpus(self, entries: list[Gpus], offer: Mapping[tuple[str, str], int]) -> Survey:
        """`offer` has the cards on which a profile pod could run now, by node and resource."""
        for entry in entries:
            self._card(entry, offer.get((entry.node, entry.resource or ""), 0))
        return self._survey

    def _card(self, entry: Gpus, offered: int) -> None:
        labelled = entry.product is not None and entry.memory_mib is not None
        card: tuple[object, ...] = (entry.product, entry.memory_mib)
        if not labelled:
            card = (entry.product, entry.node, entry.resource, entry.total)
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
        unusable = known.unusable if known and self._job.now - known.time < UNUSABLE_FOR else {}
        profile = known.report.profile if known else None
        if entry.node in unusable:
            self._leave_out(entry.node, product, unusable[entry.node])
        elif len(unusable) >= _NODES_THAT_CONDEMN_A_PRODUCT and profile is None:
            self._leave_out(None, product, next(iter(unusable.values())))
        elif known and profile and (labelled or known.cards >= offered):
            if not self._use(name, image, known, profile):
                self._leave_out(entry.node, product, f"the image {image} splits the model into other layers")
            elif not labelled:
                memory = known.report.memory_mib
                finding = Finding(node=entry.node, resource=entry.resource, product=product, memory_mib=memory)
                self._survey.findings.append(finding)
        else:
            self._survey.complete &= labelled
            if offered and name not in self._survey.probes:
                self._survey.probes[name] = Probe(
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
        """The name of the entry, and the entry if there is one."""
        if (image, card) not in self._found:
            name, known = self._load(image, card, self._survey.division)
            if known is None:
                other: Division = "blocks" if self._survey.division == "operators" else "operators"
                other_name, answer = self._load(image, card, other)
                if answer and self._would_be_the_same(answer):
                    name, known = other_name, answer
            self._found[image, card] = name, known
        return self._found[image, card]

    def _load(self, image: str, card: object, division: Division) -> tuple[str, Measurement | None]:
        name = profile_name(self._code, self._spec, image, card, division)
        return name, self._cache.load(name, Measurement)

    def _would_be_the_same(self, answer: Measurement) -> bool:
        """Whether the answer to a request for the other division also answers one for this."""
        profile, formats = answer.report.profile, answer.report.formats
        if profile is None or profile.division != "operators":
            return False
        return self._survey.division == "operators" or "blocks" not in (formats.divisions or ())

    def _use(self, name: str, image: str, known: Measurement, profile: Profile) -> bool:
        """Adds the profile's times to the survey's, unless its layers differ."""
        survey = self._survey
        whole = survey.profile or profile
        survey.mixed |= whole.division != profile.division
        if whole.division != profile.division or _names(whole) != _names(profile):
            return False
        merged = {
            "seconds": profile.seconds | whole.seconds,
            "cards": profile.cards | whole.cards,
            "startup_mib": max(whole.startup_mib or 0, profile.startup_mib or 0) or None,
        }
        if known.time < (self._job.status.start_time or self._job.now):
            survey.cached[name] = CachedProfile(name=name, image=image, image_id=known.image_id)
        survey.profile = whole.model_copy(update=merged)
        survey.formats[image] = known.report.formats
        return True

    def _leave_out(self, node: str | None, product: str | None, message: str) -> None:
        self._survey.left_out.append(LeftOut(node=node, product=product, message=message))


def _names(profile: Profile) -> list[str]:
    return [layer.name for layer in profile.layers]
