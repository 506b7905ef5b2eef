"""A profile pod's command: `python -m hetpipe.pods.profile FILE NAME`."""

import torch

from hetpipe.devices import UnusableDevice, check_card, local_cards
from hetpipe.failures import outcome_of
from hetpipe.launch.pod.serving import begin, end, serve
from hetpipe.profiling import measure_profile
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.probing import PROFILE_PATH, Probe, Report, own_formats
from hetpipe_core.formats.profile import CPU, CardProfile, Division, Profile


def main(file: str, name: str) -> None:
    probing = begin(file, name)
    try:
        report = measure(probing.spec, probing.probes[name], probing.division)
    except BaseException as error:
        end(outcome_of(name, error, "UserCode"))
    print(report.unusable or f"Measured the model on {report.product}", flush=True)
    serve(probing, {("GET", PROFILE_PATH): lambda _: report})


def measure(spec: JobSpec, probe: Probe, division: Division = "operators") -> Report:
    """Cards of several models are reported as the slowest of them, with the memory of the smallest."""
    formats = own_formats()
    if probe.resource is None:
        return Report(formats=formats, product=CPU, profile=measure_profile(spec, torch.device("cpu"), CPU, division))
    cards, profiles = local_cards(), {}
    product = None
    try:
        if not cards:
            check_card(torch.device("cuda", 0), spec.precision)  # says why
        for index, product, _ in cards:  # noqa: B007 (the report names the card that fails)
            check_card(torch.device("cuda", index), spec.precision)
        for product, card in {card.product: card for card in cards}.items():
            torch.cuda.set_device(card.index)
            device = torch.device("cuda", card.index)
            profiles[product] = measure_profile(spec, device, probe.product or product, division)
    except UnusableDevice as error:
        return Report(formats=formats, product=product, unusable=str(error))
    slowest = max(profiles, key=lambda product: _seconds_per_sample(profiles[product]))
    memory_mib = min(card.memory_mib for card in cards)
    profile = profiles[slowest]
    free = [card.free_mib for each in profiles.values() for card in each.cards.values() if card.free_mib is not None]
    sizes = {"memory_mib": memory_mib, "free_mib": min(free, default=None)}
    smallest = {
        name: profile.cards.get(name, CardProfile.model_construct()).model_copy(update=sizes)
        for name in profile.seconds
    }
    return Report(
        formats=formats, product=slowest, memory_mib=memory_mib, profile=profile.model_copy(update={"cards": smallest})
    )


def _seconds_per_sample(profile: Profile) -> float:
    size, layers = max(next(iter(profile.seconds.values())).items())
    return sum(map(sum, layers)) / size
