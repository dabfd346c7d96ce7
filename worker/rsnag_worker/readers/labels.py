"""A site's labels: what it may say about them, and their encoding as targets."""

from collections.abc import Iterator

import numpy as np

from rsnag_common.losses import LOSSES
from rsnag_common.schema.columns import Schema
from rsnag_common.schema.faults import Fault, refuse
from rsnag_common.schema.labels import MAX_CLASSES, look_like_classes, needs_numbers
from rsnag_worker.readers.cells import UNKNOWN, Cells, Floats, Mask
from rsnag_worker.readers.errors import CHANGED
from rsnag_worker.readers.table import Origin


def distinct_labels(labels: Cells, loss: str) -> tuple[str, ...]:
    """The distinct labels, or none if they are regression targets, which stay at the site."""
    labels = labels.take(~labels.is_empty)
    if needs_numbers(loss):
        return ()
    is_guessed = loss == "auto" and not labels.not_numbers().any()
    if is_guessed and not look_like_classes(np.unique(labels.as_numbers())):
        return ()
    return tuple(labels.spellings())


def label_faults(labels: Cells, origin: Origin, loss: str, title: str = "") -> Iterator[Fault]:
    def faults(rows: Mask, rule: str, column: str = "") -> Iterator[Fault]:
        return origin.faults(rows, column, rule, labels, "" if column else "the label ")

    yield from faults(np.isinf(labels.numbers), "is infinite. Correct or remove it")
    words = labels.not_numbers()
    if needs_numbers(loss):
        cure = "Correct it, check --label, or leave --loss out"
        yield from faults(words, f"is not a number, as --loss {loss} needs. {cure}")
        what = f"a label of --loss {loss}, which must be {LOSSES[loss].valid_labels}"
        invalid = LOSSES[loss].invalid(np.nan_to_num(labels.as_numbers()))
        yield from faults(invalid, f"cannot be {what}. Correct it or remove the row", title)
    elif loss == "auto" and not np.isnan(labels.numbers).all():
        cure = "Correct it, or pass --loss softmax if every value is a class of its own"
        yield from faults(words, f"is not a number, but others are. {cure}")
    if len(distinct_labels(labels, loss)) > MAX_CLASSES:
        rule = (
            f"there are more different labels than the limit of {MAX_CLASSES:,} classes. "
            "Check --label, or pass --loss squared for regression"
        )
        yield Fault(rule, title, origin.name)


def encode_labels(labels: Cells, origin: Origin, schema: Schema) -> Floats:
    if not schema.classes:
        refuse(label_faults(labels, origin, schema.loss))
        return np.ascontiguousarray(labels.as_numbers())
    positions = labels.positions(schema.classes)
    rule = f"is not among the classes {CHANGED}"
    refuse(origin.faults(positions == UNKNOWN, "", rule, labels, "the label "))
    return positions.astype(np.float64)
