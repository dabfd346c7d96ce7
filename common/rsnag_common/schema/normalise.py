"""When two spellings are the same name, label or category, and which of them to show."""

import math
import re
import unicodedata
from collections.abc import Iterable

BOOLEANS = {"false": 0.0, "true": 1.0}
EMPTY = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n", "?", "."})
MISSING_CODE = re.compile(r"\.[a-zA-Z_]")  # as Stata and SAS export their kinds of missing value
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def fold(text: str) -> str:
    """Text without the differences that exports introduce: case, spacing, quotes, Unicode form."""
    folded = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return folded[1:-1] if len(folded) > 2 and folded[0] == folded[-1] == "'" else folded


def name_key(name: str) -> str:
    """What identifies a column. Databases write an underscore where people write a space."""
    return name.lower() if name.isascii() and name.isidentifier() else fold(name).replace(" ", "_")


def normal_number(value: float) -> str:
    """The one spelling of a number, so that 1, +1 and 1.0 are the same label."""
    return str(int(value)) if value.is_integer() and abs(value) < 2**63 else repr(value)


def is_number(label: str) -> bool:
    """Whether this came from normal_number, and so is not a word."""
    try:
        value = float(label)
    except ValueError:
        return False
    return math.isfinite(value) and normal_number(value) == label


def plain(text: str) -> str:
    """A number in its one spelling, so that 007 is 7. A word stays as it is."""
    is_finite = _NUMBER.fullmatch(text) and math.isfinite(float(text))
    return normal_number(float(text)) if is_finite else text


def value_key(text: str) -> str:
    """What identifies a label or a category. True is 1, false is 0, and a full stop is noise."""
    folded = fold(text)
    return normal_number(BOOLEANS[folded]) if folded in BOOLEANS else folded.removesuffix(".")


def distinct(spellings: Iterable[str]) -> list[str]:
    """One spelling of each value, whatever order they come in: 1 before Yes before YES."""
    chosen: dict[str, str] = {}
    for text in sorted(set(spellings), key=lambda s: (s.isupper() or s.islower(), s)):
        chosen.setdefault(value_key(text), text)
    return list(chosen.values())
