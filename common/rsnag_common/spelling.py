"""When two spellings are the same name, label or category, and which of them to show."""

import math
import unicodedata
from collections.abc import Iterable

BOOLEANS = {"false": 0.0, "true": 1.0}


def fold(text: str) -> str:
    """Text without the differences that exports introduce: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def name_key(name: str) -> str:
    """What identifies a column. Databases write an underscore where people write a space."""
    return fold(name).replace(" ", "_")


def spell_number(value: float) -> str:
    """The one spelling of a number, so that 1, +1 and 1.0 are the same label."""
    return str(int(value)) if value.is_integer() and abs(value) < 2**63 else repr(value)


def is_number(label: str) -> bool:
    """Whether this came from spell_number, and so is not a word."""
    try:
        value = float(label)
    except ValueError:
        return False
    return math.isfinite(value) and spell_number(value) == label


def value_key(text: str) -> str:
    """What identifies a label or a category. True is 1, false is 0, and a full stop is noise."""
    folded = fold(text)
    return spell_number(BOOLEANS[folded]) if folded in BOOLEANS else folded.removesuffix(".")


def distinct(spellings: Iterable[str]) -> list[str]:
    """One spelling of each value, whatever order they come in: 1 before Yes before YES."""
    chosen: dict[str, str] = {}
    for text in sorted(set(spellings), key=lambda s: (s.isupper() or s.islower(), s)):
        chosen.setdefault(value_key(text), text)
    return list(chosen.values())


def listing(items: Iterable[str], most: int = 6) -> str:
    """The first few items, quoted, for a message."""
    items = list(items)
    shown = ", ".join(quote(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quote(text: str) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def inert(text: str) -> str:
    """A user's text for a CSV cell, in a form that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
