"""Whether labels are classes or numbers, which a site and the coordinator must judge alike."""

from collections.abc import Collection

from rsnag_common.losses import LOSSES

MAX_CLASSES = 1000
MAX_GUESSED_CLASSES = 20


def needs_numbers(loss: str) -> bool:
    """Whether the loss was named, and is one for regression."""
    return loss != "auto" and not LOSSES[loss].is_classifier


def loss_for_classes(count: int) -> str:
    """The loss of a classifier that does not name one."""
    return "logistic" if count == 2 else "softmax"


def look_like_classes(numbers: Collection[float]) -> bool:
    """Whether these distinct labels are classes. If a site's are not, nor are the pooled ones."""
    if len(numbers) <= 2:
        return True
    return len(numbers) <= MAX_GUESSED_CLASSES and all(n.is_integer() for n in numbers)
