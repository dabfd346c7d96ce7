"""What the sites say about their data at set-up, and what they agree on.

These cross the wire: each class has a message of the same name and fields in schema.proto.
"""

from dataclasses import dataclass, replace

from rsnag_common.errors import InputError
from rsnag_common.formulas.tree import Expression
from rsnag_common.losses import LOSSES
from rsnag_common.schema.faults import EmptyCells, Fault
from rsnag_common.schema.normalise import name_key
from rsnag_common.schema.tally import Tally
from rsnag_common.schema.value_labels import ValueLabels
from rsnag_common.text import quote

MISSING_RULES = ("error", "drop", "mean")

EMPTY_LEVEL = "(empty)"
"""The last category of a formula's column whose empty cells stay in the fit."""

# A sparse file with more columns than this is fitted on just those in use, if they are few.
COMPACT_ABOVE = 2**19

_UNNAMED = "some sheet, folder or column of a site's data, which that site's own output names"


@dataclass(frozen=True)
class FollowUp:
    """The coordinator's questions about one site's description. schema.proto describes each."""

    tally: tuple[int, ...] = ()
    name: tuple[int, ...] = ()
    numeric: tuple[int, ...] = ()
    indices: bool = False
    by_code: tuple[int, ...] = ()


@dataclass(frozen=True)
class Selection:
    """The user's choices for the whole run. Columns go by name, or by position from 1 or -1."""

    loss: str = "auto"
    label: str | None = None
    drop: tuple[str, ...] = ()
    missing: str = "error"
    index_base: int | None = None
    weights: str | None = None
    exposure: str | None = None
    groups: str | None = None
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    na: tuple[str, ...] = ()
    follow_up: FollowUp | None = None
    """Set by a coordinator that can ask again. Without it, a site judges its own rows alone."""
    formula: Expression | None = None
    where: Expression | None = None
    cluster: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for option in ("drop", "categorical", "numeric", "na"):
            given = getattr(self, option)
            object.__setattr__(self, option, (given,) if isinstance(given, str) else tuple(given))
        for name in self.categorical:
            if name_key(name) in map(name_key, self.numeric):
                raise InputError(f"{quote(name)} cannot be both --categorical and --numeric")
        if self.loss not in (names := ("auto", *LOSSES)):
            raise InputError(f"--loss must be one of {', '.join(names)}, not {self.loss!r}")
        if self.missing not in MISSING_RULES:
            raise InputError(
                f"--missing must be one of {', '.join(MISSING_RULES)}, not {self.missing!r}"
            )
        if self.index_base not in (None, 0, 1):
            raise InputError(f"--index-base must be 0 or 1, not {self.index_base}")
        rates = [name for name, loss in LOSSES.items() if loss.has_log_link]
        if self.exposure is not None and self.loss not in rates:
            raise InputError(
                f"--exposure multiplies an expected count, so it needs --loss {' or '.join(rates)}"
            )

    @property
    def wording(self) -> dict[str, str | None]:
        """The formula and the filter as text, for people to read."""
        trees = {"formula": self.formula, "where": self.where}
        return {option: None if tree is None else str(tree) for option, tree in trees.items()}

    @property
    def row_columns(self) -> dict[str, str]:
        """The columns that say how a row counts, by the name of the option that gives each."""
        given = {"weights": self.weights, "exposure": self.exposure, "groups": self.groups}
        given["cluster"] = self.cluster
        return {option: column for option, column in given.items() if column is not None}


@dataclass(frozen=True)
class Column:
    """One input column: a number, or text that becomes one feature for each category."""

    name: str = ""
    categories: tuple[str, ...] = ()


@dataclass(frozen=True)
class Term:
    """A product of columns, each with or without its first category. The intercept has none."""

    columns: tuple[int, ...]
    contrasts: tuple[bool, ...]


@dataclass(frozen=True)
class Derivation:
    """What a formula or a filter came to at one site. schema.proto describes each field."""

    filtered_rows: int = 0
    site: str = ""
    rest: tuple[str, ...] = ()
    unmatched: tuple[str, ...] = ()


@dataclass(frozen=True)
class ShardInfo:
    """What one site says about its shard. schema.proto describes each field."""

    rows: int
    width: int = 0
    lowest_index: int | None = None
    columns: tuple[Column, ...] = ()
    label: str = ""
    labels: tuple[str, ...] = ()
    sums: tuple[float, ...] = ()
    gaps: tuple[int, ...] = ()
    dropped_rows: int = 0
    ignored: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    empty: EmptyCells | None = None
    weights: str = ""
    exposure: str = ""
    faults: tuple[Fault, ...] = ()
    tallies: tuple[Tally, ...] = ()
    padded: tuple[int, ...] = ()
    serial: tuple[int, ...] = ()
    index_steps: tuple[int, ...] = ()
    derivation: Derivation | None = None
    hides_columns: bool = False
    new_columns: tuple[str, ...] = ()
    value_labels: tuple[ValueLabels, ...] = ()

    def details(self) -> list[str]:
        """What is wrong with this site's rows, judged alone, with the lines and values."""
        faults = [*self.faults, self.empty and self.empty.fault()]
        for tally in self.tallies:
            name = self.columns[tally.column].name
            title = f"column {quote(name)}" if name else f"feature column {tally.column + 1}"
            faults.append(tally.fault(title))
        left_out = [f"Left out {thing}." for thing in self.ignored]
        return [str(fault) for fault in faults if fault] + left_out

    def redacted(self) -> "ShardInfo":
        """Without paths, lines, bad cells, and the names of whatever the site left out unasked."""
        return replace(
            self,
            empty=self.empty and self.empty.redacted(),
            ignored=(_UNNAMED,) if self.ignored else (),
            faults=tuple(fault.redacted() for fault in self.faults),
            tallies=tuple(tally.redacted() for tally in self.tallies),
        )


@dataclass(frozen=True)
class Schema:
    """The encoding that all sites use and the model keeps. schema.proto describes each field."""

    features: int
    loss: str
    classes: tuple[str, ...] = ()
    columns: tuple[Column, ...] = ()
    label: str = ""
    index_base: int | None = None
    means: tuple[float, ...] = ()
    weights: str = ""
    exposure: str = ""
    indices: tuple[int, ...] = ()
    terms: tuple[Term, ...] = ()

    @property
    def width(self) -> int:
        """The number of input columns, before text is one-hot encoded."""
        return len(self.columns) or self.features

    @property
    def nominal_features(self) -> int:
        """`features`, plus those of a sparse file that were left out because no row uses them."""
        return self.indices[-1] + 1 if self.indices else self.features


def are_named(columns: tuple[Column, ...]) -> bool:
    return bool(columns and columns[0].name)
