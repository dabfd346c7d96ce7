"""The penalties that an automatic search tries: where they begin, and where they end."""

from typing import Any

import numpy as np

from rsnag_server.options import Options, Validation
from rsnag_server.selection.search import Search
from rsnag_server.state import RunState

KEEPS_NOTHING = 1e100

_L2_GRID = 1e-4, 1e4, 10
"""scikit-learn's."""
_L1_LENGTH = 20
_PAST_THE_BEST = 1.1
"""An automatic path ends once the first fold's loss has twice been this many times its least."""
_FAIR_SAMPLE = 500
_STILL_FALLING = 1e-3
"""A grid is extended if the value on its edge beats its neighbour by this share of the loss."""
_L2_EXTENSION, _L1_EXTENSION = 2, 5
_MOST_EXTENSIONS = 3
"""The held-out loss of classes that lie well apart can fall for ever."""


def for_l2(validation: Validation, weight: float) -> list[float]:
    values = np.geomspace(*_L2_GRID[:2], validation.path_length or _L2_GRID[2])
    return list((1 / (values * weight) if validation.grid_option == "l2" else values).tolist())


def for_l1(null_fit: RunState, search: Search, options: Options) -> list[float]:
    """From just below the penalty that keeps nothing, down by a factor that suits the shape."""
    half: Any = null_fit.half
    setup, validation = null_fit.setup, options.validation
    assert validation is not None
    top = 0.94 * half.critical_l1() / options.model.l1_ratio
    if not 0 < top < KEEPS_NOTHING**0.5:  # no feature has any gradient
        top = 1.0
    ratio = validation.path_ratio or (1e-2 if setup.rows < setup.features else 1e-3)
    strengths = np.geomspace(top, top * ratio, validation.path_length or _L1_LENGTH)
    grid = strengths if validation.grid_option == "l2" else 1 / (strengths * search.weight)
    return list(grid.tolist())


def is_past_the_best(search: Search, options: Options) -> bool:
    """By the first fold's scores so far. Only a large random fold can judge for the others."""
    validation = options.validation
    assert validation is not None
    if validation.grid or validation.path_length or search.extensions:
        return False
    if validation.cv == "sites" or options.model.selection.groups is not None:
        return False
    if sum(each.rows for each in search.scores[0][0]) < _FAIR_SAMPLE:
        return False
    losses = search.curve("loss", slice(1))
    return len(losses) > 2 and bool(min(losses[-2:]) > _PAST_THE_BEST * min(losses))


def extend(search: Search, options: Options) -> bool:
    """Once every fold is scored: add values beyond an edge at which the loss is still falling.

    Folds always go on at the grid's end, so it is turned round while its strong edge is extended.
    Beyond that edge an L1 path keeps nothing.
    """
    validation, grid, is_l1 = options.validation, search.grid, options.model.l1_ratio > 0
    assert validation is not None
    if validation.grid or validation.path_length or validation.path_ratio or len(search.scores) < 2:
        return False
    is_allowed = validation.criterion == "loss" and search.extensions < _MOST_EXTENSIONS
    if is_allowed and not is_l1 and _is_falling(search.curve("loss")[::-1]):
        search.turn_round()
    if is_allowed and _is_falling(search.curve("loss")):
        count = _L1_EXTENSION if is_l1 else _L2_EXTENSION
        grid += (grid[-1] * (grid[-1] / grid[-2]) ** np.arange(1, count + 1)).tolist()
        search.extensions += 1
        return True
    if (grid[0] < grid[-1]) == (validation.grid_option == "l2"):
        search.turn_round()
    return False


def _is_falling(losses: Any) -> bool:
    """Whether the last is the least, and clearly below the one before."""
    return bool(losses[-1] == losses.min() < losses[-2] - _STILL_FALLING * abs(losses[-2]))
