"""What an unquoted YAML word means. The rules are kubectl's, which differ from PyYAML's.

Here `1e-3` is a number and `y` is true, while `12:30` and `2024-01-02` stay text.
"""

import math
import re

Scalar = str | int | float | bool | None


def _spellings(words: str, value: Scalar) -> dict[str, Scalar]:
    return {form: value for word in words.split() for form in (word, word.upper(), word.title())}


_WORDS: dict[str, Scalar] = {
    "": None,
    **_spellings("~ null", None),
    **_spellings("true yes y on", True),
    **_spellings("false no n off", False),
    **_spellings(".inf +.inf", math.inf),
    **_spellings("-.inf", -math.inf),
    **dict.fromkeys((".nan", ".NaN", ".NAN"), math.nan),
}
_BETWEEN_DIGITS = re.compile(r"(?<=[0-9])_(?=[0-9])")
_OCTAL = re.compile(r"[-+]?0[0-7]+")
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|0[oO][0-7]+|0[bB][01]+|0|[1-9][0-9]{0,19})")
_DECIMAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")


def resolve(word: str) -> Scalar:
    if word in _WORDS:
        return _WORDS[word]
    if word[0] not in "+-.0123456789":
        return word
    digits = _BETWEEN_DIGITS.sub("", word) if word[0] == "." else word.replace("_", "")
    base = 8 if _OCTAL.fullmatch(digits) else 0
    if (base or _INTEGER.fullmatch(digits)) and -(2**63) <= (integer := int(digits, base)) < 2**64:
        return integer
    if _DECIMAL.fullmatch(digits) and math.isfinite(number := float(digits)):
        return number
    return word


def as_key(value: Scalar) -> str:
    """Keys travel to the API server as JSON, where they are all text."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
