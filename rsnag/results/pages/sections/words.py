"""Figures and users' names as the report's sections write them."""

from collections.abc import Sequence
from datetime import datetime

_LOSS_NAMES = {
    "logistic": "the mean log loss",
    "softmax": "the mean log loss",
    "squared": "half the mean squared error",
    "poisson": "half the mean Poisson deviance",
    "fine-tuning": "the network's own",
}


def loss_name(loss: str) -> str:
    return _LOSS_NAMES.get(loss, f"the mean {loss} loss")


def figure(value: float | None) -> str:
    """Four significant digits, or a dash for a figure that does not exist."""
    if value is None:
        return "–"
    if 999.95 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.4g}" if value else "0"


def percent(value: float | None) -> str:
    return "–" if value is None else f"{value:.2%}"


def named(text: str) -> str:
    """A user's text within a sentence, isolated so that its direction cannot reorder the rest."""
    return f"“\N{FIRST STRONG ISOLATE}{text}\N{POP DIRECTIONAL ISOLATE}”"


def names(texts: Sequence[str], most: int = 30) -> str:
    shown = ", ".join(map(named, texts[:most]))
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def moment(stamp: str) -> str:
    return f"{datetime.fromisoformat(stamp):%Y-%m-%d %H:%M:%S %Z}"
