"""A site's labels: what it may say about them, and their encoding as targets."""

import numpy as np

from rsnag_common.losses import LOSSES
from rsnag_common.schema.columns import Schema
from rsnag_common.schema.labels import MAX_CLASSES, look_like_classes, needs_numbers
from rsnag_common.text import quote
from rsnag_worker.readers.cells import UNKNOWN, Cells, Floats
from rsnag_worker.readers.errors import changed_data_error, file_error
from rsnag_worker.readers.row_values import require
from rsnag_worker.readers.table import Origin


def distinct_labels(
    labels: Cells, origin: Origin, loss: str, title: str = "the label"
) -> tuple[str, ...]:
    """The distinct labels, or none if they are regression targets, which stay at the site."""
    if (infinite := np.isinf(labels.numbers)).any():
        raise file_error(origin.first(infinite), ": the label is infinite. Correct or remove it")
    words = labels.not_numbers()
    if words.any():
        _check_words(labels, origin, loss)
    elif needs_numbers(loss):
        what = f"a label of --loss {loss}, which must be {LOSSES[loss].valid_labels}"
        require(~LOSSES[loss].invalid(labels.as_numbers()), labels, origin, title, what)
        return ()
    elif loss == "auto" and not look_like_classes(np.unique(labels.as_numbers())):
        return ()
    spellings = labels.spellings()
    if len(spellings) > MAX_CLASSES:
        raise file_error(
            origin.name,
            f" has {len(spellings):,} different labels, and the limit is "
            f"{MAX_CLASSES:,} classes. Check --label, or pass --loss squared for regression",
        )
    return tuple(spellings)


def encode_labels(labels: Cells, origin: Origin, schema: Schema) -> Floats:
    if not schema.classes:
        if labels.not_numbers().any():
            _check_words(labels, origin, schema.loss)
        return np.ascontiguousarray(labels.as_numbers())
    positions = labels.positions(schema.classes)
    if (unknown := positions == UNKNOWN).any():
        label = quote(labels.text(int(unknown.argmax())))
        error = changed_data_error(origin.first(unknown), f"{label} is not among the classes")
        error.redacted = changed_data_error("", "a label is not among the classes").redacted
        raise error
    return positions.astype(np.float64)


def _check_words(labels: Cells, origin: Origin, loss: str) -> None:
    words = labels.not_numbers()
    word = quote(labels.text(int(words.argmax())))
    if needs_numbers(loss):
        rule = (
            f"is not a number, as --loss {loss} needs. "
            "Correct it, check --label, or leave --loss out"
        )
        raise file_error(origin.first(words), f": the label {word} {rule}", f": a label {rule}")
    if loss == "auto" and not labels.is_word.all():
        cure = "Correct it, or pass --loss softmax if every value is a class of its own"
        raise file_error(
            origin.first(words),
            f": the label {word} is not a number, but the one at "
            f"{origin.unit} {origin.numbers[int(labels.is_word.argmin())]} is. {cure}",
            f": a label is not a number, but others are. {cure}",
        )
