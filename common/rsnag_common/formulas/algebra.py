"""From a formula's tree to its terms, by Wilkinson and Rogers' rules (1973) as R applies them."""

from collections.abc import Sequence

from rsnag_common.errors import InputError
from rsnag_common.formulas.tree import Expression
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import quote

SITE = "site"
MAX_TERMS, MAX_ORDER = 100_000, 8

_Terms = dict[frozenset[str], dict[str, Expression]]
"""Each term's variables by their keys, in the order in which they were written."""


class Formula:
    """A variable is a column or a function of columns, and a term is a product of variables."""

    def __init__(self, tree: Expression) -> None:
        self.outcome = tree.operands[0] if len(tree.operands) > 1 else None
        self._right = right = tree.operands[-1]
        self.has_rest = any(node.operator == "." for node in right.walk())
        self.has_intercept = True
        for part in right.operands if right.operator == "+" else [right]:
            if (bare := part.operands[0] if part.operator == "-" else part).operator == "number":
                self.has_intercept = bool(bare.number) == (bare is part)
        self._calls = [node for node in right.walk() if node.operator == "C"]
        self.named = right.columns
        """Those taken away with a minus too."""
        terms = self._expand(right, [Expression(".")]).values()
        self._used = {key: node for term in terms for key, node in term.items() if key != "."}
        self.variables = {self._name(node): node for node in self._used.values()}
        """Those that the terms name, by the names of their columns in the model."""
        if self.label and name_key(self.label) in map(name_key, self.variables):
            raise InputError(f"--formula has {quote(self.label)} on both sides. Take one away.")
        self.references: dict[str, str] = {}
        for call in (call for call in self._calls if call.operands[1:]):
            name, level = self._name(call), call.operands[1].value
            if self.references.setdefault(name_key(name), level) != level:
                raise InputError(f"--formula gives {quote(name)} two reference levels. Give one.")

    @property
    def label(self) -> str | None:
        return None if self.outcome is None else _plain_name(self.outcome)

    @property
    def columns(self) -> list[str]:
        """Those that every site must have."""
        nodes = filter(None, [self.outcome, *self.variables.values()])
        return list(dict.fromkeys(name for node in nodes for name in node.columns))

    @property
    def derives(self) -> bool:
        """Whether it does more than choose columns, and say which are categories."""
        sides = filter(None, [self.outcome, self._right])
        operators = {node.operator for side in sides for node in side.walk()}
        inside = {call.operands[0].operator for call in self._calls}
        return bool(operators - {"column", "number", "text", *"C+-."} or inside - {"column"})

    def check_label(self, label: str | None) -> None:
        if label and self.label and name_key(label) != name_key(self.label):
            raise InputError(
                f"The formula's outcome is {quote(self.label)}, so the label cannot be "
                f"{quote(label)}. Leave the label out."
            )

    def terms(self, rest: Sequence[str]) -> list[tuple[str, ...]]:
        """In the formula's order. `.` is `rest`, without what is in the outcome or in a C()."""
        taken = [call.operands[0].text for call in self._calls]
        taken += self.outcome.columns if self.outcome else []
        keys = set(map(name_key, taken))
        others = [Expression("column", text=name) for name in rest if name_key(name) not in keys]
        terms = self._expand(self._right, others).values()
        return [tuple(map(self._name, term.values())) for term in terms]

    def _name(self, node: Expression) -> str:
        """C(x) is called x, unless x itself is a variable too."""
        if node.operator != "C":
            return _plain_name(node)
        inner = node.operands[0]
        return f"C({inner})" if _key(inner) in self._used else _plain_name(inner)

    def _expand(self, node: Expression, rest: list[Expression]) -> _Terms:
        if node.operator in ("number", "-"):
            return {}
        if node.operator not in ("+", ":", "*", "^"):
            variables = rest if node.operator == "." else [node]
            return {frozenset([key := _key(each)]): {key: each} for each in variables}
        terms = first = self._expand(node.operands[0], rest)
        if node.operator == "^":
            for _ in range(1, min(int(node.operands[1].number), MAX_ORDER + 1)):
                terms = _union(terms, _product(terms, first))
            return terms
        for operand in node.operands[1:]:
            if operand.operator == "-":
                removed = self._expand(operand.operands[0], rest)
                terms = {keys: term for keys, term in terms.items() if keys not in removed}
                continue
            more = self._expand(operand, rest)
            if node.operator == "*":
                more = _union(more, _product(terms, more))
            terms = _product(terms, more) if node.operator == ":" else _union(terms, more)
        return terms


def _plain_name(node: Expression) -> str:
    return node.text if node.operator == "column" else str(node)


def _key(node: Expression) -> str:
    return name_key(f"C({node.operands[0]})" if node.operator == "C" else str(node))


def _union(left: _Terms, right: _Terms) -> _Terms:
    return left | {keys: term for keys, term in right.items() if keys not in left}


def _product(left: _Terms, right: _Terms) -> _Terms:
    terms: _Terms = {}
    if len(left) * len(right) <= MAX_TERMS:
        for term in (one | other for one in left.values() for other in right.values()):
            terms.setdefault(frozenset(term), term)
        if max(map(len, terms), default=0) <= MAX_ORDER:
            return terms
    text = f"--formula may cross {MAX_ORDER} variables, in {MAX_TERMS:,} terms. Cross fewer."
    raise InputError(text, redacted=text)
