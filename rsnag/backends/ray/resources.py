"""What each worker asks of Ray: `ray_options`, checked, as a placement group's bundle."""

import json
import math
import numbers
from collections.abc import Mapping
from typing import Any

from rsnag_common.errors import InputError

Bundle = dict[str, float]
"""Amounts by Ray's name for the resource. None of them is zero."""

OPTION_NAMES = {"CPU": "num_cpus", "GPU": "num_gpus", "memory": "memory"}
_EXAMPLE = '{"num_cpus": 4, "memory": 8e9, "resources": {"ssd": 1}}'


def bundle_of(options: Mapping[str, Any] | str | None) -> Bundle:
    """From a mapping with the names that `ray.remote` uses, or from its JSON."""
    try:
        given = json.loads(options) if isinstance(options, str) else options
    except ValueError:
        given = options
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and isinstance(given.get("resources") or {}, Mapping)):
        raise InputError(f"--ray-options must be of the form {_EXAMPLE}, not {options!r}.")
    known = [*OPTION_NAMES.values(), "resources"]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"--ray-options has no {unknown[0]!r}. It takes {', '.join(known)}.")
    amounts = dict(given.get("resources") or {})
    for name in amounts:
        if name in OPTION_NAMES or not isinstance(name, str):
            raise InputError(f"--ray-options: {name!r} is no custom resource. Write {_EXAMPLE}.")
    amounts = {name: given.get(option) for name, option in OPTION_NAMES.items()} | amounts
    checked = {name: _amount(name, value) for name, value in amounts.items() if value is not None}
    return {name: amount for name, amount in checked.items() if amount}


def in_words(bundle: Mapping[str, float]) -> str:
    words = [
        f"{amount / 1e9:.3g} GB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in bundle.items()
    ]
    return " and ".join(words)


def require_room(bundle: Bundle, workers: int, room: Bundle, owner: str, cure: str) -> None:
    """Refuse at once where waiting could never help."""
    needed = {name: amount * workers for name, amount in bundle.items()}
    if any(round(amount - room.get(name, 0), 4) > 0 for name, amount in needed.items()):
        offered = {name: room.get(name, 0) for name in needed}
        raise InputError(
            f"The workers need {in_words(needed)} in all, and {owner} has {in_words(offered)} for "
            f"them. Ask for less in --ray-options, use fewer workers, or {cure}."
        )


def _amount(name: str, value: Any) -> float:
    if name == "memory" and isinstance(value, float) and 1 < value < math.inf:
        value = math.ceil(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value < math.inf and (value < 1 or value % 1 == 0)):
        raise InputError(
            f"--ray-options: {OPTION_NAMES.get(name, name)} must be a whole number, or a fraction "
            f"from 0 to 1, not {value!r}."
        )
    return float(value)
