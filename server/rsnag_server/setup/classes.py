"""Choose the loss and the classes from the labels that the sites hold."""

from collections.abc import Mapping

from rsnag_common.errors import InputError
from rsnag_common.losses import LOSSES
from rsnag_common.losses.base import Target
from rsnag_common.schema.columns import ShardInfo
from rsnag_common.schema.labels import (
    MAX_CLASSES,
    look_like_classes,
    loss_for_classes,
    needs_numbers,
)
from rsnag_common.schema.normalise import BOOLEANS, distinct, fold, is_number, value_key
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
