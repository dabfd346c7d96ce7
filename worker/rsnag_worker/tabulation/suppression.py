"""Withholding small counts and single values, so that subtraction does not bring them back.

Totals are taken to be known. So what is withheld is joined by other parts of the same total until
their union could be released too: complementary suppression. Quartiles come from values that were
first averaged with their neighbours: microaggregation.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rsnag_common.arrays import Indices, Vector

_LARGEST_CODE = 9


def withheld(
    parts: Sequence[Indices], rest: Indices, is_safe: Callable[[Indices], bool], noise: Vector
) -> list[int]:
    """Which parts must join the `rest` of the rows, for that union and each other part to be safe.

    Small parts go first, but by a size that each row's secret `noise` blurs. By the true size,
    the parts shown would bound the one that was added, and so tell the count that it hides.
    """
    hidden = [place for place, rows in enumerate(parts) if not is_safe(rows)]
    spare = [place for place, rows in enumerate(parts) if len(rows) and place not in hidden]
    spare.sort(key=lambda place: len(parts[place]) * (1 + noise[parts[place][0]]))
    while spare and not is_safe(np.concatenate([rest, *(parts[place] for place in hidden)])):
        hidden.append(spare.pop(0))
    return hidden


def has_no_small_count(counts: Sequence[int] | Indices, least: int) -> bool:
    return not any(0 < count < least for count in counts)


def hides_each_value(values: Vector, least: int) -> bool:
    """Whether a mean and a deviation may leave. They give away one or two values that stand alone,
    or beside a value that all other rows share. Codes such as 0 and 1 are no secret."""
    distinct, counts = np.unique(values, return_counts=True)
    are_codes = np.isin(distinct, np.arange(-1, _LARGEST_CODE + 1)).all()
    unlike = 0 if are_codes else len(values) - counts.max()
    return has_no_small_count([len(values), unlike], least)


def blurred(values: Vector, least: int) -> Vector:
    """Values in which each is shared by `least` rows or more, and lies near the row's own."""
    distinct, counts = np.unique(values, return_counts=True)
    ties = distinct[counts >= least]
    is_tie = np.isin(values, ties)
    rare = np.sort(values[~is_tie])
    if len(rare) >= least:
        runs = np.minimum(np.arange(len(rare)) // least, len(rare) // least - 1)
        rare = (np.bincount(runs, rare) / np.bincount(runs))[runs]
    elif len(rare):
        rare = ties[np.abs(rare[:, None] - ties).argmin(axis=1)]
    return np.append(values[is_tie], rare)
