"""The values of a tree on a table's rows.

NaN is an empty cell, and what is computed from one is empty. A condition is 1, 0 or empty, in
Kleene's logic, as in R and SQL. Any other value that is not a finite number is a fault.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from rsnag_common.errors import ProtocolError
from rsnag_common.formulas.tree import CONDITIONS, Expression
from rsnag_common.schema.faults import Fault
from rsnag_common.text import quote
from rsnag_worker.readers.cells import UNKNOWN, Cells, Floats, Mask
from rsnag_worker.readers.stored import ColumnType, Stored, Text
from rsnag_worker.readers.table import Origin

_UNARY: dict[str, Any] = {"-": np.negative, "log": np.log, "sqrt": np.sqrt, "I": np.positive}
_BINARY: dict[str, Any] = {
    **{"+": np.add, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"pmin": np.minimum, "pmax": np.maximum, "==": np.equal, "!=": np.not_equal},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
}
_UNDEFINED = (
    "is infinite or undefined, as log(0) is. Make such cells empty, as na_if(x, 0) does, or leave "
    "their rows out with --where"
)
_NO_NUMBER = "is not a number. Compare the column with text in quotes, or name the value with --na"


class Evaluator:
    """`live` marks the rows whose values matter. A fault in another row leaves it empty."""

    def __init__(self, origin: Origin, column: Callable[[str], Stored]) -> None:
        self._origin, self._column = origin, column
        self.faults: list[Fault] = []
        self.conditions: dict[str, Floats] = {}
        """Those that served as numbers."""
        self.matches: dict[str, int] = {}
        """How many rows hold each text that a column was compared with."""

    def stored(self, node: Expression, live: Mask) -> Stored:
        """As a column of a table. Text stays text in a column, in C() and in na_if()."""
        if node.operator == "column":
            return self._column(node.text)
        if node.operator in ("C", "I") and node.operands[0].operator in ("column", "na_if"):
            return self.stored(node.operands[0], live)
        if node.operator == "na_if":
            subject, value = node.operands
            whole = self.stored(subject, live)
            empty = self._among(subject, cells_of(whole), [value]) == 1
            text = replace(whole.text, codes=np.where(empty, UNKNOWN, whole.text.codes))
            return replace(whole, numbers=np.where(empty, np.nan, whole.numbers), text=text)
        numbers = self.numbers(node.operands[0] if node.operator == "C" else node, live)
        return Stored(numbers, Text(np.full(len(live), UNKNOWN, np.int32), kind=ColumnType.DERIVED))

    def numbers(self, node: Expression, live: Mask) -> Floats:
        if node.operator == "number":
            return np.full(len(live), node.number)
        if node.operator in CONDITIONS:
            return self.conditions.setdefault(str(node), self.truths(node, live))
        if node.operator not in ("column", "na_if"):
            return self._computed(node, live)
        stored = self.stored(node, live)
        cells = cells_of(stored)
        if stored.text.fault:
            self.faults.append(Fault(stored.text.fault, _title(node), self._origin.name))
        self._refuse(cells.not_numbers() & live & (not stored.text.fault), node, _NO_NUMBER, cells)
        self._refuse(np.isinf(cells.numbers) & live, node, "is infinite. Correct or empty it")
        return np.where(np.isinf(cells.numbers), np.nan, cells.as_numbers())

    def truths(self, node: Expression, live: Mask) -> Floats:
        operator, operands = node.operator, node.operands
        if operator == "not":
            return 1 - self.truths(operands[0], live)
        if operator in ("and", "or"):  # a row is settled by the first operand that can settle it
            decisive = float(operator == "or")
            truths = np.full(len(live), 1 - decisive)
            for operand in operands:
                more = self.truths(operand, live & (truths != decisive))
                is_settled = (truths == decisive) | (more == decisive)
                truths = np.where(is_settled, decisive, truths * more)
            return truths
        if operator == "in" or any(operand.operator == "text" for operand in operands):
            subject, *values = operands[::-1] if operands[0].operator == "text" else operands
            if any(value.operator == "text" for value in values):
                cells = cells_of(self.stored(subject, live))
            else:
                cells = Cells(self.numbers(subject, live))
            truths = self._among(subject, cells, values)
            return 1 - truths if operator == "!=" else truths
        if operator in CONDITIONS:
            return self._computed(node, live)
        truths = self.numbers(node, live)
        rule = "is neither 0 nor 1, and so no condition. Compare it with a value"
        self._refuse(live & (np.abs(truths - 0.5) != 0.5) & ~np.isnan(truths), node, rule)
        return truths

    @np.errstate(all="ignore")
    def _computed(self, node: Expression, live: Mask) -> Floats:
        table = _UNARY if len(node.operands) == 1 else _BINARY
        if node.operator not in table or not node.operands:
            raise ProtocolError(f"a formula with the operator {quote(node.operator)} out of place")
        inputs = [self.numbers(operand, live) for operand in node.operands]
        function = table[node.operator]
        values = function(inputs[0]) if table is _UNARY else reduce(function, inputs)
        is_empty = reduce(np.logical_or, map(np.isnan, inputs))
        self._refuse(~np.isfinite(values) & ~is_empty & live, node, _UNDEFINED)
        return np.where(is_empty | ~np.isfinite(values), np.nan, values)

    def _among(self, subject: Expression, cells: Cells, values: list[Expression]) -> Floats:
        places = cells.positions([value.value for value in values])
        for value in values:
            if value.operator == "text":
                rows = int((cells.positions([value.text]) == 0).sum())
                self.matches[f"{value} in {_title(subject)}"] = rows
        return np.where(cells.is_empty, np.nan, places != UNKNOWN)

    def _refuse(self, rows: Mask, node: Expression, rule: str, cells: Cells | None = None) -> None:
        found = self._origin.faults(rows, _title(node), rule, cells)
        self.faults += [fault for fault in found if fault not in self.faults]


def cells_of(stored: Stored) -> Cells:
    is_text = stored.text.kind >= ColumnType.CATEGORY or stored.is_mostly_text()
    return stored.cells(text=is_text, spelled=True)


def _title(node: Expression) -> str:
    return f"column {quote(node.text)}" if node.operator == "column" else quote(str(node))
