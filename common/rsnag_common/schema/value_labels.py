"""What the codes of a Stata, SPSS or SAS column mean, in a form that sites can compare."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

from rsnag_common.schema.normalise import name_key, value_key


@dataclass(frozen=True)
class ValueLabels:
    """Hashes stand for the labels. schema.proto describes each field."""

    column: str
    codes: tuple[float, ...]
    hashes: tuple[int, ...]
    by_code: bool

    @property
    def pairs(self) -> set[tuple[float, int]]:
        return set(zip(self.codes, self.hashes, strict=False))

    def codes_of(self, label_hash: int) -> set[float]:
        return {code for code, each in self.pairs if each == label_hash}


def hash_of(label: str) -> int:
    return zlib.crc32(value_key(label).encode(errors="replace"))


def differences(held: Iterable[tuple[str, ValueLabels]]) -> Iterator[tuple[str, bool]]:
    """Where two sites label pooled codes differently, and whether a label has another code."""
    for (site, one), (other_site, other) in combinations(held, 2):
        if one.by_code and name_key(one.column) == name_key(other.column):
            shared = set(one.hashes) & set(other.hashes)
            is_moved = any(one.codes_of(each).isdisjoint(other.codes_of(each)) for each in shared)
            if is_moved or len(one.pairs & other.pairs) < len(set(one.codes) & set(other.codes)):
                text = f"{site} and {other_site} label the codes of {one.column!r} differently"
                yield text, is_moved
