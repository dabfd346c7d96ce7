"""A site's own rules about what may leave it. They stop accidents, not a hostile coordinator."""

import base64
import logging
import math
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from rsnag_common import rng
from rsnag_common.errors import InputError
from rsnag_common.limits import MIN_MASKED_SITES
from rsnag_common.messages import Peer
from rsnag_common.schema.columns import EMPTY_LEVEL, Selection, ShardInfo
from rsnag_common.schema.tally import SLOTS, Tally
from rsnag_common.text import counted, listing, quote
from rsnag_worker.readers import Census

log = logging.getLogger("rsnag")

JOB, TRAINING, HELD_OUT = "the job", "a fold's training set", "a held-out fold"
KEPT, REMOVED = "the part that --where keeps", "the part that --where removes"

_COUNTS = ("min_rows", "min_category_rows", "max_categories")
_SWITCHES = ("derived", "secure_aggregation")
_RULES = (*_COUNTS, "min_rows_per_parameter", *_SWITCHES, "columns", "peers")
_MORE_FOLDS = "use more folds or --cv sites"
_WITHOUT = "go on without this site"
_FOR_ROWS = {
    HELD_OUT: "use fewer folds",
    TRAINING: _MORE_FOLDS,
    KEPT: "widen --where, or have it leave the site out whole, with site != 'NAME'",
    REMOVED: "have --where remove more of the site's rows, or none",
}
_MOST_SHOWN = 12


class PolicyRefusal(InputError):
    """The site could do as it was asked, and will not."""


@dataclass(frozen=True)
class Breach:
    rule: str
    """The column and the rule, which the coordinator may learn."""
    detail: str
    """The values and counts, which stay here."""
    cure: str
    """What the analyst can do about it."""


@dataclass(frozen=True)
class Policy:
    min_rows: int = 10
    min_category_rows: int = 3
    """Of each category, class and bin of scores."""
    max_categories: int | None = None
    min_rows_per_parameter: float = 0
    """For a Hessian, or its factor, that is to leave unmasked."""
    columns: tuple[str, ...] | None = None
    """The only columns that a job can see."""
    derived: bool = True
    """Whether a job may filter rows, derive columns and cross them."""
    secure_aggregation: bool = False
    """Whether every job must be masked."""
    peers: Mapping[str, bytes] | None = None
    """The public keys of exactly the sites that it masks with, by name. It may be among them."""
    is_enforced: bool = True
    """If not, a breach is only a warning."""
    _warned: set[str] = field(default_factory=set, compare=False, repr=False)

    @classmethod
    def load(cls, path: Path) -> "Policy":
        try:
            rules = tomllib.loads(path.read_text("utf-8-sig"))
        except OSError as error:
            raise InputError(f"Cannot read --policy {path}: {error.strerror}.") from None
        except ValueError as error:
            raise InputError(
                f"--policy {path} is not TOML in UTF-8: {error}. Write lines such as min_rows = 10."
            ) from None
        for name, value in rules.items():
            if name not in _RULES:
                raise InputError(
                    f"{path}: there is no rule {quote(name)}. The rules are {', '.join(_RULES)}, "
                    "each on a line of its own, under no heading."
                )
            if name in _COUNTS and not (type(value) is int and value >= 0):
                raise InputError(f"{path}: {name} must be a whole number, not {value!r}.")
            is_amount = type(value) in (int, float) and 0 <= value < math.inf
            if name == "min_rows_per_parameter" and not is_amount:
                raise InputError(f"{path}: {name} must be a number, such as 3, not {value!r}.")
            if name in _SWITCHES and not isinstance(value, bool):
                raise InputError(f"{path}: {name} must be true or false, not {value!r}.")
        if "peers" in rules:
            rules["peers"] = _peers(path, rules["peers"])
        if (columns := rules.get("columns")) is not None:
            is_list = isinstance(columns, list) and columns
            if not (is_list and all(isinstance(name, str) for name in columns)):
                raise InputError(
                    f"{path}: columns must be a list of names that includes the label, as in "
                    '["age", "sex", "outcome"].'
                )
            rules["columns"] = tuple(columns)
        return cls(**rules)

    @property
    def least_bin(self) -> int:
        return max(self.min_category_rows, 1) if self.is_enforced else 1

    def breaches(
        self, census: Census, rows: str = JOB, job: Selection | None = None
    ) -> Iterator[Breach]:
        """`rows` says which of the site's rows the census is of. The `job` shapes the advice."""
        job = job or Selection()
        yield from self.too_few(census.rows, KEPT if job.where and rows == JOB else rows)
        cure = "take it out of --formula" if job.formula else "leave the column out with --drop"
        cure += ", or merge its rare values, as in I(x in ('a', 'b'))" * self.derived
        for column, counts in census.categories.items():
            title = f"column {quote(column)}"
            are_gaps = 0 < counts.get(EMPTY_LEVEL, 0) < self.min_category_rows
            advice = "pass --missing drop, or " * are_gaps + cure
            yield from self._values(title, ("a category", "categories"), counts, rows, advice)
        cure = "choose another outcome, or for a regression pass --loss squared or poisson"
        cure += ", or merge rare classes, as in --formula 'I(y > 0) ~ .'" * self.derived
        if len(census.classes) <= 2:  # which can be neither merged nor amounts
            cure = _FOR_ROWS[KEPT] if job.where else f"choose another outcome, or {_WITHOUT}"
        yield from self._values("the label", ("a class", "classes"), census.classes, rows, cure)
        for term, count in census.cells.items():
            if 0 < count < self.min_category_rows:
                rule = f"{quote(term)} singles out fewer rows{self._than(rows)}"
                yield Breach(rule, f"a cell has {count}", "take it out of --formula, or coarsen it")

    def too_few(self, count: int, rows: str) -> Iterator[Breach]:
        if 0 < count < self.min_rows:
            rule = f"{rows} has fewer rows than min_rows = {self.min_rows}"
            yield Breach(rule, f"it has {counted(count, 'row')}", _FOR_ROWS.get(rows, _WITHOUT))

    def thin_sums(self, filled: Mapping[str, int], rows: str = JOB) -> Iterator[Breach]:
        """Given each column's count of filled cells. The sum of one would be a row's own value."""
        for column, count in filled.items():
            if 0 < count < self.min_category_rows:
                rule = f"column {quote(column)} has fewer filled cells{self._than(rows)}"
                yield Breach(rule, f"it has {count}", "leave the column out (--drop, --formula)")

    def thin_hessian(self, rows: int, parameters: int) -> Iterator[Breach]:
        if 0 < rows < self.min_rows_per_parameter * parameters:
            rule = (
                f"an unmasked Hessian in {counted(parameters, 'parameter')} needs more rows, "
                f"by min_rows_per_parameter = {self.min_rows_per_parameter:g}"
            )
            cure = (
                "pass --secure-aggregation, or use fewer columns, or a penalty and --method lbfgs"
            )
            yield Breach(rule, f"the fit has {counted(rows, 'row')} here", cure)

    def unmasked(self) -> Iterator[Breach]:
        """Of a job without masks."""
        if self.secure_aggregation:
            rule = "the job is not masked, and secure_aggregation = true"
            yield Breach(rule, "", "pass --secure-aggregation, from rsnag 0.3 or later")

    def strangers(self, sites: Iterable[Peer], own: bytes) -> Iterator[Breach]:
        """Given every site of a masked job, and this one's public key."""
        if self.peers is None:
            return
        offered = {site.identity: site.name for site in sites if site.identity != own}
        for key, name in offered.items():
            if key not in self.peers.values():
                rule = f"the key offered for {quote(name)} is not among its peers"
                cure = "have that site run with the --key that this one was told of"
                yield Breach(rule, f"it is {base64.b64encode(key).decode()}", cure)
        for name, key in self.peers.items():
            if key != own and key not in offered and name not in offered.values():
                yield Breach(f"its peer {quote(name)} is not in the job", "", "include every peer")

    def apply(self, breaches: Iterable[Breach]) -> None:
        """Refuse the request, or warn of it."""
        if not (breaches := list(breaches)):
            return
        details = [
            f"{each.rule} ({each.detail})" if each.detail else each.rule for each in breaches
        ]
        if self.is_enforced:
            start = "the site's policy refuses this job: "
            rules = "; ".join(breach.rule for breach in breaches[:_MOST_SHOWN])
            if len(breaches) > _MOST_SHOWN:
                rules += f"; and {len(breaches) - _MOST_SHOWN:,} more"
            cures = "; ".join(dict.fromkeys(breach.cure for breach in breaches))
            told = f"{start}{rules}. Ask the site's operator, or {cures}."
            raise PolicyRefusal(start + "; ".join(details), redacted=told)
        for breach, detail in zip(breaches, details, strict=True):
            self.warn(breach.rule, f"This job may disclose single rows: {detail}.")

    def cleared(self, info: ShardInfo) -> ShardInfo:
        """A description as it may leave. What is taken out goes to the site's log."""
        if not self.is_enforced:
            return info
        for detail in info.details():
            log.warning("%s", detail)
        info = info.redacted()
        return replace(info, tallies=tuple(map(_without_hashes, info.tallies)))

    def warn(self, topic: str, text: str) -> None:
        """Once for each topic, of what an enforced policy would have prevented."""
        if topic not in self._warned:
            self._warned.add(topic)
            log.warning("%s --stay or --policy would not allow it.", text)

    def _values(
        self, title: str, nouns: tuple[str, str], counts: Mapping[str, int], rows: str, cure: str
    ) -> Iterator[Breach]:
        held = [name for name, count in counts.items() if count]
        if self.max_categories is not None and len(held) > self.max_categories:
            rule = f"{title} has more {nouns[1]} than max_categories = {self.max_categories}"
            yield Breach(rule, f"it has {len(held):,}", cure)
        if thin := [name for name in held if counts[name] < self.min_category_rows]:
            rule = f"{title} has {nouns[0]} with fewer rows{self._than(rows)}"
            yield Breach(rule, listing(thin), cure if rows == JOB else f"{_MORE_FOLDS}, or {cure}")

    def _than(self, rows: str) -> str:
        where = "" if rows == JOB else f" in {rows}"
        return f"{where} than min_category_rows = {self.min_category_rows}"


def _peers(path: Path, listed: object) -> dict[str, bytes]:
    how = 'Write peers = { north = "KEY", ... }, with what `rsnag work --key FILE --preview` prints'
    if not isinstance(listed, dict):
        raise InputError(f"{path}: peers must be a table of names and public keys. {how}.")
    keys = {}
    for name, text in listed.items():
        try:
            keys[name] = base64.b64decode(str(text).strip(), validate=True)
        except ValueError:
            keys[name] = b""
        if len(keys[name]) != 32:
            raise InputError(f"{path}: the peer {quote(name)} has no public key. {how} there.")
    if len(set(keys.values())) < max(len(keys), MIN_MASKED_SITES - 1):
        raise InputError(
            f"{path}: peers must list at least {MIN_MASKED_SITES - 1} other sites, each with a key "
            "of its own."
        )
    return keys


def _without_hashes(tally: Tally) -> Tally:
    """Mostly numbers are no categories, so no rule has counted their rows. Only the counts go."""
    if tally.typed or 2 * tally.numbers < tally.filled:
        return tally
    lone, numbers = set(tally.lone_slots), set(tally.number_slots)
    ranked = sorted(tally.slots, key=lambda slot: (slot in lone, slot in numbers))
    spare = rng.permutation(tally.filled * SLOTS + len(ranked), SLOTS).tolist()
    moved = dict(zip(ranked, spare, strict=False))
    slots, lone_slots, number_slots = (
        tuple(sorted(moved[slot] for slot in each)) for each in (ranked, lone, numbers)
    )
    return replace(tally, slots=slots, lone_slots=lone_slots, number_slots=number_slots)


NO_POLICY = Policy(0, 0, is_enforced=False)
"""For workers that their coordinator's own user starts."""
