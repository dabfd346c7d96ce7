"""What the sites say about their data at set-up, and what they agree on.

These cross the wire: each class has a message of the same name and fields in schema.proto.
"""

from dataclasses import dataclass, replace

from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.text import counted

MISSING_RULES = ("error", "drop", "mean")

MAX_CATEGORIES = 1000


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

    def __post_init__(self) -> None:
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
    def row_columns(self) -> dict[str, str]:
        """The columns that say how a row counts, by the name of the option that gives each."""
        given = {"weights": self.weights, "exposure": self.exposure, "groups": self.groups}
        return {option: column for option, column in given.items() if column is not None}


@dataclass(frozen=True)
class Column:
    """One input column: a number, or text that becomes one feature for each category."""

    name: str = ""
    categories: tuple[str, ...] = ()


@dataclass(frozen=True)
class EmptyCells:
    """Cells that stop a run under missing = "error": where the first is, and how many there are."""

    first: str
    cells: int
    rows: int
    column: str = ""

    def error(self) -> InputError:
        return InputError(self._message(self.first), redacted=self._message(self.redacted().first))

    def redacted(self) -> "EmptyCells":
        return replace(self, first=self.column or "a column")

    def _message(self, place: str) -> str:
        return (
            f"{place}: the value is missing (empty, NA or NaN). In all, the data has "
            f"{counted(self.cells, 'such cell')} in {counted(self.rows, 'row')}. Pass --missing "
            "drop to leave those rows out, or --missing mean to fill the cells in"
        )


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

    def redacted(self) -> "ShardInfo":
        """Without paths, line numbers, and the names of whatever the site left out unasked."""
        return replace(self, empty=self.empty and self.empty.redacted(), ignored=())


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

    @property
    def width(self) -> int:
        """The number of input columns, before text is one-hot encoded."""
        return len(self.columns) or self.features


def are_named(columns: tuple[Column, ...]) -> bool:
    return bool(columns and columns[0].name)
