"""Declaring an estimator's parameters, and checking them in their own names."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from rsnag_common.errors import InputError

T = TypeVar("T")


@dataclass_transform(eq_default=False)
def parameters(cls: type[T]) -> type[T]:
    """Write the `__init__` that scikit-learn reads, from the fields of the class and its bases.

    The defaults stay on the class, where an estimator that was pickled without them finds them.
    """
    return dataclass(eq=False, repr=False)(cls)


def given(estimator: Any, group: Any) -> dict[str, Any]:
    """The estimator's values of this group of parameters, but for those that are None."""
    found = {}
    for field in fields(group):
        if (value := getattr(estimator, field.name)) is not None:
            found[field.name] = flag(field.name, value) if field.type is bool else value
    return found


def flag(name: str, value: Any) -> bool:
    if not np.isscalar(value) or value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def number(name: str, value: Any, most: float = math.inf) -> float:
    """A finite number from 0 to `most`."""
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most and math.isfinite(value)):
        limits = "of at least 0" if most == math.inf else f"from 0 to {most:g}"
        raise InputError(f"{name} must be one finite number {limits}, not {value!r}.")
    return float(value)


def listed(value: Any) -> list[Any]:
    """The entries of a collection, or a single value in a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def grid(name: str, values: Any) -> tuple[float, ...]:
    found = tuple(number(f"Each of {name}", value) for value in listed(values))
    if not found or 0 in found:
        raise InputError(f"{name} must be one or more numbers above 0, not {values!r}.")
    return found


def grid_length(name: str, value: Any) -> int | None:
    """The number of values asked for, or None if the values themselves are given."""
    if not isinstance(value, numbers.Integral):
        return None
    if int(value) < 1:
        raise InputError(f"{name} must be a list of values or how many to try, not {value!r}.")
    return int(value)


def ratios(name: str, values: Any) -> list[float]:
    if not (found := [number(f"Each of {name}", value, 1) for value in listed(values)]):
        raise InputError(f"{name} must be one or more numbers from 0 to 1, not {values!r}.")
    return found
