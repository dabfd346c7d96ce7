"""Which levels of each variable a term has features for: R's treatment coding, of full rank.

A term of k categorical variables spans 2^k pieces, one for each subset of them under contrasts.
It keeps those that no earlier term has, and merges two that differ in one variable by giving that
variable all its levels. The rule is patsy's (Smith, "How formulas work"), and so statsmodels'.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

from rsnag_common.errors import InputError
from rsnag_common.formulas.algebra import Formula
from rsnag_common.schema import layout
from rsnag_common.schema.columns import Column, Schema, ShardInfo, Term
from rsnag_common.schema.normalise import is_number, name_key, plain, value_key
from rsnag_common.text import listing, quote
from rsnag_server.setup.agreement import with_empty_levels

_Piece = dict[int, bool]
"""Its categorical columns, and whether each is under contrasts."""


def with_terms(
    schema: Schema, formula: Formula, shards: Mapping[str, ShardInfo], intercept: bool
) -> Schema:
    """From the one-hot schema of the formula's variables."""
    ordered = tuple(_levels(column, formula) for column in schema.columns)
    columns = with_empty_levels(replace(schema, columns=ordered), shards).columns
    places = {name_key(column.name): place for place, column in enumerate(columns)}
    derivation = shards[min(shards)].derivation
    names = formula.terms(derivation.rest if derivation else ())
    written = [()] * intercept + [tuple(places[name_key(n)] for n in term) for term in names]
    spanned: set[frozenset[int]] = set()
    coded = {term: _coded(term, columns, spanned) for term in sorted(written, key=len)}
    schema = replace(schema, columns=columns, terms=tuple(t for w in written for t in coded[w]))
    if (features := layout.count(schema)) > layout.MAX_PRODUCTS:
        raise InputError(
            f"--formula makes {features:,} features, and the limit is {layout.MAX_PRODUCTS:,}. "
            "Cross fewer categories."
        )
    if not (features or intercept):
        raise InputError("--formula leaves nothing to fit. Give it a term, or an intercept.")
    return replace(schema, features=features)


def _levels(column: Column, formula: Formula) -> Column:
    """The reference comes first."""
    levels = list(column.categories)
    if all(is_number(plain(level)) for level in levels):
        levels.sort(key=float)
    if (reference := formula.references.get(name_key(column.name))) is not None and levels:
        keys = {value_key(reference), value_key(plain(reference))}
        levels.sort(key=lambda level: value_key(level) not in keys)
        if value_key(levels[0]) not in keys:
            raise InputError(
                f"--formula takes {quote(reference)} as the reference of {quote(column.name)}, "
                f"whose levels in the rows used are {listing(levels, most=12)}. Name one of those."
            )
    return Column(column.name, tuple(levels))


def _coded(
    term: tuple[int, ...], columns: tuple[Column, ...], spanned: set[frozenset[int]]
) -> list[Term]:
    """Adds this term's pieces to `spanned`, each with the columns of numbers that it multiplies."""
    text = [place for place in term if columns[place].categories]
    numbers = frozenset(term).difference(text)
    subsets = (subset for size in range(len(text) + 1) for subset in combinations(text, size))
    pieces = [dict.fromkeys(each, True) for each in subsets if numbers.union(each) not in spanned]
    spanned.update(numbers.union(piece) for piece in pieces)
    while pair := next(filter(_can_merge, combinations(pieces, 2)), None):
        short, long = pair
        long[(long.keys() - short.keys()).pop()] = False
        pieces.remove(short)
    held = ([place for place in term if place in numbers or place in piece] for piece in pieces)
    return [
        Term(tuple(places), tuple(piece.get(place, False) for place in places))
        for places, piece in zip(held, pieces, strict=True)
    ]


def _can_merge(pair: tuple[_Piece, _Piece]) -> bool:
    short, long = pair
    return len(long) == len(short) + 1 and short.items() <= long.items()
