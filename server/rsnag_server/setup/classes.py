"""Choose the loss and the classes from the labels that the sites hold."""

from collections.abc import Mapping
from dataclasses import replace

from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.losses.base import Target
from rsnag_common.schema.columns import Schema, ShardInfo
from rsnag_common.schema.labels import (
    MAX_CLASSES,
    look_like_classes,
    loss_for_classes,
    needs_numbers,
)
from rsnag_common.schema.normalise import BOOLEANS, distinct, fold, is_number, plain, value_key
from rsnag_common.text import listing, quote


def agree_on_classes(shards: Mapping[str, ShardInfo], loss: str) -> tuple[str, tuple[str, ...]]:
    """The loss, and the classes in an order that no site's capitals can change."""
    if needs_numbers(loss):
        return loss, ()
    labels = distinct(label for info in shards.values() for label in info.labels)
    words = [label for label in labels if not is_number(label) and fold(label) not in BOOLEANS]
    if loss == "auto":
        if words:
            _refuse_numbers(shards, words[0])
        elif _are_targets(shards, labels):
            return "squared", ()
        _refuse_two_codings(shards)
        loss = loss_for_classes(len(labels))
    classes = sorted(labels, key=float if all(map(is_number, labels)) else fold)
    _check_count(shards, loss, classes)
    return loss, tuple(classes)


def with_event(schema: Schema, event: str | None) -> Schema:
    """The model gives the odds of its second class, so the event goes there."""
    if event is None:
        return schema
    if event_of(schema) is None:
        found = f"{len(schema.classes)} classes" if schema.classes else "numbers"
        raise InputError(
            f"--event is for logistic loss on two classes, and this job has {schema.loss} loss on "
            f"{found}. Leave it out, or derive two classes, as in --formula 'I(y > 0) ~ .'."
        )
    keys = {value_key(event), value_key(plain(event))}
    classes = sorted(schema.classes, key=lambda name: value_key(name) in keys)
    if value_key(classes[1]) not in keys:
        raise InputError(
            f"--event {quote(event)} is not among the label's classes, which are "
            f"{listing(schema.classes)}. Name one of those."
        )
    return replace(schema, classes=tuple(classes))


def event_of(schema: Schema | None) -> str | None:
    """The class whose odds the model gives, if there is one."""
    if schema is None or LOSSES[schema.loss].target is not Target.TWO_CLASSES:
        return None
    return schema.classes[1]


def codings(shards: Mapping[str, ShardInfo]) -> dict[frozenset[str], str]:
    """Each set of labels that some site holds, with the first such site."""
    return {frozenset(map(value_key, o.labels)): site for site, o in reversed(list(shards.items()))}


def _are_targets(shards: Mapping[str, ShardInfo], labels: list[str]) -> bool:
    if not all(info.labels for info in shards.values()):
        return True
    return not look_like_classes([float(value_key(label)) for label in labels])


def _refuse_numbers(shards: Mapping[str, ShardInfo], word: str) -> None:
    holder = next(site for site, info in shards.items() if word in info.labels)
    for site, info in shards.items():
        if not info.labels or any(map(is_number, info.labels)):
            raise InputError(
                f"the labels are numbers at {site} but text at {holder} ({quote(word)}). "
                "Code them alike, or pass --loss softmax if every value is a class of its own"
            )


def _refuse_two_codings(shards: Mapping[str, ShardInfo]) -> None:
    held = codings(shards)
    signs, bits = frozenset({"-1", "1"}), frozenset({"0", "1"})
    if {signs, bits} <= held.keys() and all(s <= signs or s <= bits for s in held):
        raise InputError(
            f"the labels are -1 and 1 at {held[signs]} but 0 and 1 at {held[bits]}. "
            "Code them alike, or pass --loss softmax if these are three classes"
        )


def _check_count(shards: Mapping[str, ShardInfo], loss: str, classes: list[str]) -> None:
    sites = listing(shards)
    if len(classes) < 2:
        raise InputError(
            f"every row at {sites} has the label {listing(classes)}, and a classifier needs two "
            "classes. Check the label column, or for regression pass --loss squared"
        )
    if LOSSES[loss].target is Target.TWO_CLASSES and len(classes) > 2:
        raise InputError(
            f"--loss {loss} needs two classes, but there are {len(classes)} at {sites}: "
            f"{listing(classes)}. Pass --loss softmax, or --loss squared for regression"
        )
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"there are {len(classes):,} classes at {sites}, and the limit is {MAX_CLASSES:,}. "
            "Check the label column, or pass --loss squared for regression"
        )
