"""What a kind of reply discloses, and how the sites' replies combine: a rule for each field.

All else follows from these rules: the pooled value that the coordinator works with, what is masked,
the site's log, `rsnag work --preview`, and the table in docs/disclosure.md.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rsnag_common.arrays import Vector, weighted_sum
from rsnag_common.coding.precision import Digits, Precision, Total

SEEN, SUMMED, KEPT = "seen", "summed", "not sent"
"""What becomes of a field under masks."""


class Disclosure(NamedTuple):
    """Something that leaves a site, in words for its operator."""

    what: str
    when: tuple[str, ...] = ()
    """The jobs that take it, by their flags, methods or data. With none, every job does."""


class Summands(NamedTuple):
    """A reply as it goes under masks."""

    visible: Any
    vectors: Sequence[Vector]
    is_empty: bool = False
    """Whether the site has no rows for this request."""


@dataclass(frozen=True)
class FieldRule:
    """As it stands: a field that does not add up, and so stays at the site under masks."""

    disclosure: Disclosure | None
    """None for what the coordinator knows already."""
    is_sent: Callable[[Any], object] = lambda value: (
        value.size if isinstance(value, np.ndarray) else value
    )
    """Whether a value says anything."""
    under_masks = KEPT

    def pool(self, values: Sequence[Any], shares: Sequence[float]) -> Any:
        return values[0]


class Own(FieldRule):
    """Each site's own, which the coordinator sees even under masks."""

    under_masks = SEEN


@dataclass(frozen=True)
class Sum(FieldRule):
    """A float, a count or a vector that adds up. It is None if any site's is."""

    digits: int = 53
    """The binary digits that each entry needs."""
    is_short: bool = False
    """For a vector: whether it never has more than about a hundred entries."""
    under_masks = SUMMED

    def pool(self, values: Sequence[Any], shares: Sequence[float]) -> Any:
        return sum(values)

    def summand(self, value: Any, share: float) -> Vector:
        return np.asarray(value, np.float64).reshape(-1)

    def value(self, total: Vector) -> Vector:
        return total


class Mean(Sum):
    """The same, weighted by each site's share of the rows."""

    def pool(self, values: Sequence[Any], shares: Sequence[float]) -> Any:
        if isinstance(values[0], np.ndarray):
            return weighted_sum(shares, values)
        return float(np.dot(shares, values))

    def summand(self, value: Any, share: float) -> Vector:
        return share * super().summand(value, share)


@dataclass(frozen=True)
class Largest(Sum):
    """The largest of the sites' floats. A maximum does not add up, so masks tell only whether it
    is above `limit`, by a count of sites. It is then infinite, and otherwise zero."""

    limit: float = 0.0

    def pool(self, values: Sequence[Any], shares: Sequence[float]) -> Any:
        return float(np.nan_to_num(values, nan=1e300).max())

    def summand(self, value: Any, share: float) -> Vector:
        return np.array([not value <= self.limit], np.float64)

    def value(self, total: Vector) -> Vector:
        return np.where(total > 0.5, math.inf, 0.0)


class Statement:
    """A kind of reply whose fields combine one by one. Others override the methods."""

    def __init__(self, kind: Any, rules: Mapping[str, FieldRule]) -> None:
        """Every field of the dataclass has a rule. `a.b` is the field b of the field a."""
        self.kind = kind
        self.rules = rules
        self._fields = {field.name: field for field in dataclasses.fields(kind)}
        self._summed = {name: rule for name, rule in rules.items() if isinstance(rule, Sum)}

    @property
    def is_summed(self) -> bool:
        """Whether it needs masks. If not, it is sent as `visible` leaves it."""
        return bool(self._summed)

    def disclosures(self, reply: Any) -> Iterator[tuple[Disclosure, str]]:
        """What this reply gives away, each with what would become of it under masks."""
        for name, rule in self.rules.items():
            value = functools.reduce(
                lambda at, step: at and getattr(at, step), name.split("."), reply
            )
            if rule.disclosure is not None and value is not None and rule.is_sent(value):
                yield rule.disclosure, rule.under_masks

    def pool(self, replies: Sequence[Any], shares: Sequence[float]) -> Any:
        """One reply for all the sites, from theirs. Fields that do not add up are the first's."""
        pooled = {}
        for name, rule in self._summed.items():
            values = list(map(operator.attrgetter(name), replies))
            pooled[name] = None if any(v is None for v in values) else rule.pool(values, shares)
        return replace(replies[0], **pooled)

    def visible(self, reply: Any) -> Any:
        """The reply with nothing but what is seen under masks."""
        seen = {name for name, rule in self.rules.items() if rule.under_masks == SEEN}
        hidden = (field for name, field in self._fields.items() if name not in seen)
        return replace(reply, **{field.name: _blank(field) for field in hidden})

    def summands(self, request: Any, reply: Any, share: float) -> Summands:
        """What a site with this share of the rows masks."""
        vectors = [
            np.zeros(0) if (value := getattr(reply, name)) is None else rule.summand(value, share)
            for name, rule in self._summed.items()
        ]
        return Summands(self.visible(reply), vectors)

    def precisions(self, request: Any) -> Sequence[Precision]:
        """One for each vector of `summands`."""
        precisions = []
        for name, rule in self._summed.items():
            is_short = rule.is_short or _is_number(self._fields[name])
            precisions.append(Digits(f"{self.kind.__name__}.{name}", rule.digits, is_short))
        return precisions

    def from_totals(self, request: Any, totals: Sequence[Total], visible: Sequence[Any]) -> Any:
        """What `pool` would have given."""
        pooled: dict[str, Any] = {}
        for (name, rule), (total, _) in zip(self._summed.items(), totals, strict=True):
            if len(total):
                field, value = self._fields[name], rule.value(total)
                pooled[name] = value.item() if _is_number(field) else value
                pooled[name] = round(pooled[name]) if field.type is int else pooled[name]
        return replace(visible[0], **pooled)


def _is_number(field: dataclasses.Field[Any]) -> bool:
    return field.type in (int, float, float | None)


def _blank(field: dataclasses.Field[Any]) -> Any:
    if field.default is not dataclasses.MISSING:
        return field.default
    if field.type in (Vector, np.ndarray):
        return np.zeros(0)
    return field.type() if isinstance(field.type, type) else None
