"""What is wrong with a site's rows, in a form that adds up over sites into one message."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from rsnag_common.errors import InputError, printable
from rsnag_common.text import counted

_MOST_SHOWN = 50
_LONGEST = 2000


@dataclass(frozen=True)
class Fault:
    """The rows that break one rule in one column. schema.proto describes each field."""

    rule: str
    column: str = ""
    first: str = ""
    detail: str = ""
    rows: int = 0

    def redacted(self) -> "Fault":
        return replace(self, first="", detail="")

    def __str__(self) -> str:
        place = ", ".join(filter(None, (self.first, self.column))) or "the data"
        count = f" ({self.rows:,} such rows in all)" if self.rows > 1 else ""
        return printable(f"{place}: {self.detail or self.rule}{count}", _LONGEST)


@dataclass(frozen=True)
class EmptyCells:
    """Cells that stop a run under missing = "error": where the first is, and how many there are."""

    first: str
    cells: int
    rows: int
    column: str = ""

    def redacted(self) -> "EmptyCells":
        return replace(self, first=self.column)

    def fault(self) -> Fault:
        rule = (
            f"the value is missing (empty, NA or NaN). In all, the data has "
            f"{counted(self.cells, 'such cell')} in {counted(self.rows, 'row')}. Pass --missing "
            "drop to leave those rows out, --missing mean to fill the cells in, or --na '' if NA "
            "and its like are values"
        )
        return Fault(rule, self.column, self.first.removesuffix(self.column).removesuffix(", "))


def refuse(faults: Iterable[Fault]) -> None:
    """Raise one error for all of these, if there are any. Those of one kind count as one."""
    merged: dict[tuple[str, str], Fault] = {}
    for fault in faults:
        earlier = merged.get((fault.column, fault.rule), replace(fault, rows=0))
        merged[fault.column, fault.rule] = replace(earlier, rows=earlier.rows + fault.rows)
    if found := list(merged.values()):
        raise InputError(_report(found), redacted=_report([each.redacted() for each in found]))


def _report(faults: list[Fault]) -> str:
    if len(faults) == 1:
        return str(faults[0])
    lines = [f"  - {fault}" for fault in faults[:_MOST_SHOWN]]
    if len(faults) > _MOST_SHOWN:
        lines.append(f"  - and {len(faults) - _MOST_SHOWN:,} more")
    return "\n".join([f"the data has {len(faults):,} problems:", *lines])
