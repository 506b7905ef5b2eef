"""Separates tied weights, which go straight to the stages that read them, from what crosses every cut."""

from hetpipe_core.formats.profile import Profile, Tie


def separate_ties(profile: Profile, trainable_bytes: list[int]) -> tuple[list[Tie], list[int]]:
    """The ties, and for each layer the other bytes that cross the cut after it at any batch size."""
    if profile.ties is None:
        return _infer_ties([layer.tied_bytes for layer in profile.layers], trainable_bytes)
    return profile.ties, [profile.fixed_cut_bytes(index) for index in range(len(profile.layers))]


def along_the_pipeline(profile: Profile) -> list[int]:
    """The fixed bytes after each layer in release 1, which sends a tied weight across every cut up to its reader."""
    crossing = [profile.fixed_cut_bytes(index) for index in range(len(profile.layers))]
    for tie in profile.ties or ():
        for index in range(tie.owner, max(tie.readers, default=0)):
            crossing[index] += tie.size_bytes
    return crossing


def _infer_ties(crossing: list[int], trainable_bytes: list[int]) -> tuple[list[Tie], list[int]]:
    """Release 1's profiles give only the bytes at each cut. Those rise at a weight's owner and fall at its last reader.

    A mask or a table of positions looks the same, so a rise counts only as far as that layer has trainable weights.
    """
    crossing, unclaimed, ties = [*crossing[:-1], 0], list(trainable_bytes), []
    falls = [(crossing[reader - 1] - crossing[reader], reader) for reader in range(1, len(crossing))]
    for fall, reader in sorted((entry for entry in falls if entry[0] > 0), reverse=True):
        carried = fall
        for owner in reversed(range(reader)):
            carried = min(carried, crossing[owner])
            rise = crossing[owner] - (crossing[owner - 1] if owner else 0)
            size = min(carried, rise, unclaimed[owner])
            if 2 * size > fall:
                ties.append(Tie(size_bytes=size, owner=owner, readers=[reader]))
                unclaimed[owner] -= size
                crossing[owner:reader] = [each - size for each in crossing[owner:reader]]
                break
    return ties, crossing
