"""Reading and checking a profile: HetPipe's own, or a published one with the same keys."""

import math
from pathlib import Path

from pydantic import ValidationError

from hetpipe_core.documents import read_documents
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.profile import PROFILE_VERSION, Profile, ProfileRecord
from hetpipe_core.record import check_format_version

MAX_BYTES = 64 * 2**20
MAX_LAYERS = 4096
_LARGEST = 2**53
_ADVICE = "write a new one with `hetpipe profile`"


class _Header(ProfileRecord):
    format_version: int = 1


def load_profile(path: Path) -> Profile:
    documents = read_documents(path, max_bytes=MAX_BYTES)
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise HetPipeError(f"{path} is not a profile, which is one object with `layers` and `seconds`; {_ADVICE}")
    try:
        check_format_version("profile", _Header.model_validate(documents[0]).format_version, PROFILE_VERSION)
        profile = Profile.model_validate(documents[0])
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(str(part) for part in first["loc"])
        raise HetPipeError(f"{path} is not a valid profile: {field}: {first['msg']}; {_ADVICE}") from None
    check_profile(profile, str(path))
    return profile


def check_profile(profile: Profile, source: str = "the profile") -> None:
    if fault := _layer_fault(profile) or _tie_fault(profile) or _time_fault(profile):
        raise HetPipeError(f"{source} cannot be used: {fault}; {_ADVICE}")


def _layer_fault(profile: Profile) -> str | None:
    if len(profile.layers) > MAX_LAYERS:
        return f"it has {len(profile.layers):,} layers, and the planner takes at most {MAX_LAYERS:,}"
    if max(profile.value_bytes, profile.optimizer_copies) > 1024 or (profile.startup_mib or 0) > _LARGEST:
        return "value_bytes, optimizer_copies or startup_mib is impossibly large"
    if profile.sized_samples > _LARGEST:
        return "sized_samples is impossibly large"
    for product, card in profile.cards.items():
        if max(card.memory_mib or 0, card.free_mib or 0, card.step_copies) > _LARGEST:
            return f"a figure in cards.{product} is impossibly large"
        if max(value for name, value in card if name.endswith("_seconds") and value is not None) > 1e6:
            return f"a time in cards.{product} is impossibly long"
    seen: set[str] = set()
    for position, layer in enumerate(profile.layers):
        if missing := [name for name in layer.inputs if name not in seen]:
            return f"layers.{position}.inputs names {missing[0]!r}, which is not an earlier layer"
        for field, value in layer:
            if isinstance(value, int) and value > _LARGEST:
                return f"layers.{position}.{field} is impossibly large"
        if (shapes := layer.trainable_shapes) is not None and not _hold(shapes, layer.trainable_values):
            return f"layers.{position}.trainable_shapes do not add up to its trainable_values"
        seen.add(layer.name)
    return None


def _hold(shapes: list[list[int]], values: int | None) -> bool:
    sound = all(len(shape) <= 64 and all(0 <= size <= _LARGEST for size in shape) for shape in shapes)
    return sound and sum(map(math.prod, shapes)) == values


def _tie_fault(profile: Profile) -> str | None:
    for index, tie in enumerate(profile.ties or ()):
        if tie.size_bytes > _LARGEST:
            return f"ties.{index}.size_bytes is impossibly large"
        if not all(tie.owner <= layer < len(profile.layers) for layer in (tie.owner, *tie.readers)):
            return f"ties.{index} names a layer that does not exist, or a reader that comes before the owner"
    return None


def _time_fault(profile: Profile) -> str | None:
    if not profile.seconds:
        return "`seconds` has times for no device"
    for product, by_batch in profile.seconds.items():
        if not by_batch:
            return f"seconds.{product} has times for no batch size"
        for batch, pairs in by_batch.items():
            field = f"seconds.{product}.{batch}"
            if not 1 <= batch <= _LARGEST:
                return f"{field} is not under a batch size of 1 or more"
            if len(pairs) != len(profile.layers):
                return f"{field} has {len(pairs)} entries for {len(profile.layers)} layers"
            if not all(0 <= seconds <= 1e6 for pair in pairs for seconds in pair):
                return f"{field} has a time that is negative or impossibly long"
            if sum(map(sum, pairs)) < 1e-9:
                return f"{field} adds up to no time at all"
    return None
