"""Matches a model's `state_dict` keys to those of a file that was saved before the model was wrapped."""

import re
from collections import Counter
from collections.abc import Collection, Iterator

_WRAPPERS = re.compile(
    r"(?:^|(?<=\.))"
    r"(?:base_model\.model|base_layer|original_module|modules_to_save\.[^.]+|_orig_mod|_checkpoint_wrapped_module)\."
)
"""What peft, `torch.compile` and torch's checkpoint wrapper add to a key."""


def match_keys(model_keys: Collection[str], file_keys: Collection[str]) -> dict[str, str]:
    """The file's key for each of the model's that has one.

    One side may have a prefix that the other lacks, such as `transformer.`. The prefix that matches the most keys is
    taken. If two match equally many, neither is: the file might be meant for either part of the model.
    """
    bare = {key: _WRAPPERS.sub("", key) for key in model_keys}
    matches = {key: key if key in file_keys else name for key, name in bare.items()}
    matches = {key: name for key, name in matches.items() if name in file_keys}
    names = set(bare.values())
    votes = Counter((prefix, "") for name in names for prefix, rest in _splits(name) if rest in file_keys)
    votes.update(("", prefix) for key in file_keys for prefix, rest in _splits(key) if rest in names)
    ranked = [*votes.most_common(2), (("", ""), 0), (("", ""), 0)]
    (model_prefix, file_prefix), most = ranked[0]
    if most > max(len(matches), ranked[1][1]):
        for key, name in bare.items():
            renamed = file_prefix + name.removeprefix(model_prefix)
            if name.startswith(model_prefix) and renamed in file_keys:
                matches[key] = renamed
    return matches


def _splits(key: str) -> Iterator[tuple[str, str]]:
    return ((key[: dot.end()], key[dot.end() :]) for dot in re.finditer(r"\.", key))
