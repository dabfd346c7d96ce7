"""The text of a formula or a filter to its tree, by precedence climbing (Pratt 1973).

Outside a function, a formula's operators combine terms. Inside one, and in a filter, they compute.
"""

import math
import re
from typing import NamedTuple, NoReturn

from rsnag_common.errors import InputError, printable
from rsnag_common.formulas import tree
from rsnag_common.formulas.tree import BINDING, COMPARISONS, CONDITIONS, FUNCTIONS, Expression

_TOKEN = re.compile(
    rf"""(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<column>{tree.NAME.pattern}|`[^`]+`)"""
    r"""|(?P<text>'[^']*'|"[^"]*")|(?P<sign>not\s+in\b|[a-z]+|%in%|\*\*|&&|\|\||[=!<>]=|\S)"""
)
_ALIASES = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in", "**": "^"}
_OF_TERMS = ("+", "-", "*", ":", "^")
_OF_VALUES = ("+", "-", "*", "/", "^", "and", "or", "in", "not in", *COMPARISONS)
_HINTS = {"=": "To compare, write ==", "~": "Write outcome ~ terms, with one ~"}
_HINTS |= dict.fromkeys("'\"`", "This quote is never closed")


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def parse_formula(text: str) -> Expression:
    parser = _Parser(text, "--formula")
    if "~" not in text:
        parser.fail("There is no ~. Write outcome ~ terms, as in y ~ age + sex", 0)
    outcome = () if parser.next.text == "~" else (parser.expression(0, terms=True),)
    if outcome and outcome[0].operator not in ("column", *FUNCTIONS.keys() - {"C"}):
        parser.fail("The outcome is one column or function. Put arithmetic inside I()", 0)
    parser.expect("~", terms=True)
    right = parser.expression(0, terms=True)
    parser.expect("", terms=True)
    return Expression("~", (*outcome, right))


def parse_filter(text: str) -> Expression:
    parser = _Parser(text, "--where")
    condition = parser.expression(0)
    parser.expect("")
    return parser.checked(Expression("not", (condition,)), 0).operands[0]


class _Parser:
    def __init__(self, text: str, flag: str) -> None:
        self._text, self._flag, self._depth = text, flag, 0
        self._tokens = [_Token("sign", "", len(text))]
        for found in reversed(list(_TOKEN.finditer(text))):
            spelling = "not in" if re.fullmatch(r"not\s+in", found[0]) else found[0]
            kind = found.lastgroup or ""
            self._tokens.append(_Token(kind, _ALIASES.get(spelling, spelling), found.start()))

    @property
    def next(self) -> _Token:
        return self._tokens[-1]

    def fail(self, cause: str, at: int) -> NoReturn:
        first = max(at - 60, 0)
        shown = f"    {printable(self._text[first:], 90)}\n    {' ' * (at - first)}^"
        raise InputError(f"{self._flag}, at character {at + 1}: {cause}.\n{shown}")

    def expect(self, sign: str, terms: bool = False) -> None:
        if not self._accept(sign):
            found = self.next.text
            hint = _HINTS.get(found, "Put `backquotes` around a name with spaces or signs")
            if terms and found in _OF_VALUES:
                hint = "Among terms, arithmetic and comparisons go inside I()"
            due = f"An operator or {sign or 'the end'} is due"
            self.fail(f"{due}, not {found!r}. {hint}" if found else due, self.next.at)

    def expression(self, binding: int, terms: bool = False) -> Expression:
        """As far as the operators bind more tightly than `binding`."""
        self._depth += 1
        if self._depth > tree.MAX_DEPTH:
            self.fail(f"This is nested more than {tree.MAX_DEPTH} deep", self.next.at)
        left, last = self._operand(terms), ""
        while (sign := self.next.text) in (_OF_TERMS if terms else _OF_VALUES):
            operator = {"-": "+", "not in": "in"}.get(sign, sign)
            if BINDING[operator] <= binding:
                break
            at = self._tokens.pop().at
            if last in COMPARISONS and operator in COMPARISONS:
                self.fail("Compare two values at a time, as in 40 <= age and age < 60", at)
            if operator == "in":
                right = self._list()
            else:
                is_power = operator == "^"  # which groups from the right
                right = (self.expression(BINDING[operator] - is_power, terms and not is_power),)
            if sign == "-":
                right = (self.checked(Expression("-", right), at, terms),)
            goes_on = operator == last and operator in ("+", "*", ":", "and", "or")
            operands = (*left.operands, *right) if goes_on else (left, *right)
            left, last = self.checked(Expression(operator, operands), at, terms), operator
            if sign == "not in":
                left = Expression("not", (left,))
        self._depth -= 1
        return left

    def checked(self, node: Expression, at: int, terms: bool = False) -> Expression:
        """The node, if its operands are of the types that it takes."""
        operator, kinds = node.operator, [operand.operator for operand in node.operands]
        if terms:
            numbers = {each.number for each in node.operands if each.operator == "number"}
            if operator == "^":
                if kinds[1] != "number" or node.operands[1].number not in range(2, 9):
                    self.fail("Terms cross to a power from 2 to 8", at)
                if kinds[0] not in ("+", "*", "."):
                    self.fail("Among terms, ^ crosses a sum. For a square, write I(x^2)", at)
            elif operator not in "+-" and (numbers or "-" in kinds):
                self.fail("Only variables can be crossed. Put arithmetic inside I()", at)
        elif "text" in kinds:
            subject = kinds[1] if kinds[0] == "text" and operator in ("==", "!=") else kinds[0]
            takes_text = operator in ("==", "!=", "in", "na_if") and subject in ("column", "na_if")
            if not (takes_text or (operator == "C" and subject != "text")):
                self.fail("Text can only be compared with a column, by ==, != or in", at)
        elif operator in ("and", "or", "not") and set(kinds) - {*CONDITIONS, "column", "I"}:
            self.fail("A condition is due, such as age >= 55", at)
        return node

    def _accept(self, sign: str) -> bool:
        if (is_next := self.next.text == sign) and sign:
            self._tokens.pop()
        return is_next

    def _operand(self, terms: bool) -> Expression:
        kind, text, at = self.next
        if self._accept("("):
            inner = self.expression(0, terms)
            self.expect(")", terms)
            parts = inner.operands if inner.operator == "+" else [inner]
            if terms and any(str(part).lstrip("-") in ("0", "1") for part in parts):
                self.fail("Put the intercept's 1 or 0 outside the brackets", at)
            return inner
        if self._accept("-") or (not terms and self._accept("not")):
            operand = self.expression(BINDING[text], terms)
            return self.checked(Expression(text, (operand,)), at, terms)
        if terms and self._accept("."):
            return Expression(".")
        if kind == "sign" or (terms and kind != "column" and text not in ("0", "1")):
            due = "A column, a function, 1 or 0" if terms else "A column or a value"
            self.fail(_HINTS.get(text, f"{due} is due"), at)
        self._tokens.pop()
        if kind == "number" or text in tree.TRUTHS:
            number = float(tree.TRUTHS.get(text, text))
            if math.isinf(number):
                self.fail("This number is too large", at)
            return Expression("number", number=number)
        if kind == "column" and self._accept("("):
            return self._call(text, at, terms)
        return Expression(kind, text=text[1:-1] if text[0] in "`'\"" else text)

    def _call(self, name: str, at: int, terms: bool) -> Expression:
        if name not in FUNCTIONS:
            self.fail(f"There is no function {name}. There are {', '.join(FUNCTIONS)}", at)
        if name == "C" and not terms:
            self.fail("C() makes a term, and cannot be computed with", at)
        operands = [self.expression(0)]
        while self._accept(","):
            if name == "C" and not (self._accept("ref") and self._accept("=")):
                self.fail("Name the reference level, as in C(x, ref='a')", self.next.at)
            operands.append(self._value() if name in ("C", "na_if") else self.expression(0))
        self.expect(")")
        if len(operands) not in FUNCTIONS[name]:
            self.fail(f"{name}() cannot take {len(operands)} arguments", at)
        if not any(operand.columns for operand in operands) and terms:
            self.fail("This uses no column, and so is the same in every row", at)
        return self.checked(Expression(name, tuple(operands)), at)

    def _list(self) -> tuple[Expression, ...]:
        self._accept("c")  # as R writes a list
        if not (self._accept(opening := "(") or self._accept(opening := "[")):
            self.fail("A list is due, such as (1, 2) or ('a', 'b')", self.next.at)
        closing, values = ")" if opening == "(" else "]", [self._value()]
        while self._accept(",") and self.next.text != closing:
            values.append(self._value())
        self.expect(closing)
        return tuple(values)

    def _value(self) -> Expression:
        at, sign = self.next.at, -1 if self._accept("-") else 1
        value = self._operand(terms=False)
        if value.operator == "number":
            return Expression("number", number=sign * value.number)
        if value.operator != "text" or sign < 0:
            self.fail("A number is due, or text in quotes", at)
        return value
