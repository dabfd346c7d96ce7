"""The tree of a formula or a filter. It is all that crosses the wire, and it has bounds."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from rsnag_common.errors import InputError
from rsnag_common.schema.normalise import normal_number

MAX_NODES, MAX_DEPTH = 5000, 32

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
CONDITIONS = (*COMPARISONS, "in", "and", "or", "not")
FUNCTIONS = {"C": (1, 2), "I": (1,), "log": (1,), "sqrt": (1,), "na_if": (2,)}
"""With the numbers of arguments that each takes. C's second is its reference level."""
FUNCTIONS |= dict.fromkeys(("pmin", "pmax"), tuple(range(2, 10)))
BINDING = {"~": 0, "or": 1, "and": 2, "not": 3, **dict.fromkeys((*COMPARISONS, "in"), 4)}
BINDING |= {"+": 5, "*": 6, "/": 6, ":": 7, "-": 8, "^": 9}
"""How tightly each operator binds, as in R. A minus has one operand: a - b is a + (-b)."""
NAME = re.compile(r"(?!(?:and|or|not|in)(?![\w.]))[^\W\d][\w.]*")
TRUTHS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}


@dataclass(frozen=True)
class Expression:
    """An operator or a function with its operands, or a leaf: column, number, text or `.`."""

    operator: str
    operands: tuple["Expression", ...] = ()
    text: str = ""
    number: float = 0.0

    def __post_init__(self) -> None:
        if self.size > MAX_NODES or self.depth > MAX_DEPTH:
            text = (
                f"A formula or a filter may have {MAX_NODES:,} parts, nested {MAX_DEPTH} deep. "
                "Write a simpler one."
            )
            raise InputError(text, redacted=text)

    @cached_property
    def size(self) -> int:
        return 1 + sum(operand.size for operand in self.operands)

    @cached_property
    def depth(self) -> int:
        return 1 + max((operand.depth for operand in self.operands), default=0)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.text for node in self.walk() if node.operator == "column"))

    @property
    def value(self) -> str:
        """A number or a text, as a cell would spell it."""
        return normal_number(self.number) if self.operator == "number" else self.text

    def walk(self) -> Iterator["Expression"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def __str__(self) -> str:
        """Its one spelling. Stored models name their columns by it, so it must not change."""
        operator, operands = self.operator, self.operands
        match operator:
            case "column":
                is_plain = NAME.fullmatch(self.text) and self.text not in TRUTHS
                return self.text if is_plain else f"`{self.text}`"
            case "text":
                return f'"{self.text}"' if "'" in self.text else f"'{self.text}'"
            case "number" | ".":
                return self.value or "."
            case "in":
                return f"{operands[0]._within(4)} in ({', '.join(map(str, operands[1:]))})"
            case "+":
                return operands[0]._within(5) + "".join(
                    f" - {each.operands[0]._within(5)}"
                    if each.operator == "-"
                    else f" + {each._within(5)}"
                    for each in operands[1:]
                )
        if operator not in BINDING:
            return f"{operator}({(', ref=' if operator == 'C' else ', ').join(map(str, operands))})"
        parts = [operand._within(BINDING[operator]) for operand in operands]
        if len(parts) == 1:
            return operator + " " * (operator != "-") + parts[0]
        return (operator if operator in ":^" else f" {operator} ").join(parts)

    def _within(self, binding: int) -> str:
        is_loose = BINDING.get(self.operator, 10) <= binding
        return f"({self})" if is_loose else str(self)
