"""A site's own rules about what may leave it. They stop accidents, not a hostile coordinator."""

import logging
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import ShardInfo
from rsnag_common.text import counted, listing, quote
from rsnag_worker.readers import Census

log = logging.getLogger("rsnag")

_COUNTS = ("min_rows", "min_category_rows", "max_categories")


@dataclass(frozen=True)
class Breach:
    rule: str
    """The column and the rule, which the coordinator may learn."""
    detail: str
    """The values and counts, which stay here."""


@dataclass(frozen=True)
class Policy:
    min_rows: int = 10
    min_category_rows: int = 3
    """Of each category, class and bin of scores."""
    max_categories: int | None = None
    columns: tuple[str, ...] | None = None
    """The only columns that a job can see."""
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
            if name not in (*_COUNTS, "columns"):
                raise InputError(
                    f"{path}: there is no rule {quote(name)}. The rules are {', '.join(_COUNTS)} "
                    "and columns, each on a line of its own, under no heading."
                )
            if name in _COUNTS and not (type(value) is int and value >= 0):
                raise InputError(f"{path}: {name} must be a whole number, not {value!r}.")
        if (columns := rules.get("columns")) is not None:
            if not (isinstance(columns, list) and all(isinstance(name, str) for name in columns)):
                raise InputError(f'{path}: columns must be a list of names, as in ["age", "sex"].')
            rules["columns"] = tuple(columns)
        return cls(**rules)

    @property
    def least_bin(self) -> int:
        return max(self.min_category_rows, 1) if self.is_enforced else 1

    def breaches(self, census: Census, rows: str = "the job") -> Iterator[Breach]:
        """`rows` says which of the site's rows the census is of."""
        yield from self.too_few(census.rows, rows)
        for column, counts in census.categories.items():
            title = f"column {quote(column)}"
            if self.max_categories is not None and len(counts) > self.max_categories:
                rule = f"{title} has more categories than max_categories = {self.max_categories}"
                yield Breach(rule, f"it has {len(counts):,}")
            yield from self._thin(f"{title} has a category", counts, rows)
        yield from self._thin("the label has a class", census.classes, rows)

    def too_few(self, count: int, rows: str) -> Iterator[Breach]:
        if 0 < count < self.min_rows:
            rule = f"{rows} has fewer rows than min_rows = {self.min_rows}"
            yield Breach(rule, f"it has {counted(count, 'row')}")

    def thin_sums(self, info: ShardInfo) -> Iterator[Breach]:
        """The sum of a column that is all but empty would be a row's own value."""
        for position, gaps in enumerate(info.gaps):
            if 0 < info.rows - gaps < self.min_category_rows:
                name = info.columns[position].name if info.columns else ""
                rule = f"min_category_rows = {self.min_category_rows}"
                title = f"column {quote(name) if name else position + 1}"
                yield Breach(
                    f"{title} has fewer filled cells than {rule}", f"it has {info.rows - gaps}"
                )

    def apply(self, breaches: Iterable[Breach]) -> None:
        """Refuse the request, or warn of it."""
        if not (breaches := list(breaches)):
            return
        details = [f"{breach.rule} ({breach.detail})" for breach in breaches]
        if self.is_enforced:
            start = "the site's policy refuses this job: "
            rules = "; ".join(breach.rule for breach in breaches)
            cure = (
                ". Leave that column out with --drop, use fewer folds, or ask the site's operator."
            )
            raise InputError(start + "; ".join(details), redacted=start + rules + cure)
        for breach, detail in zip(breaches, details, strict=True):
            self.warn(breach.rule, f"This job may disclose single rows: {detail}.")

    def warn(self, topic: str, text: str) -> None:
        """Once for each topic, of what an enforced policy would have prevented."""
        if topic not in self._warned:
            self._warned.add(topic)
            log.warning("%s --stay or --policy would not allow it.", text)

    def _thin(self, what: str, counts: Mapping[str, int], rows: str) -> Iterator[Breach]:
        if thin := [name for name, count in counts.items() if 0 < count < self.min_category_rows]:
            where = "" if rows == "the job" else f" in {rows}"
            rule = (
                f"{what} with fewer rows{where} than min_category_rows = {self.min_category_rows}"
            )
            yield Breach(rule, listing(thin))


NO_POLICY = Policy(0, 0, is_enforced=False)
"""For workers that their coordinator's own user starts."""
