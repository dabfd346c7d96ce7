"""Choose the loss and the classes from the labels that the sites hold."""

from collections.abc import Collection, Mapping

from rsnag_common.errors import InputError
from rsnag_common.schema import MAX_CLASSES, MAX_GUESSED_CLASSES, Offer
from rsnag_common.spelling import BOOLEANS, distinct, fold, is_number, listing, quote, value_key


def look_like_classes(numbers: Collection[float]) -> bool:
    """Whether these distinct labels are classes. If a site's are not, nor are the pooled ones."""
    if len(numbers) <= 2:
        return True
    return len(numbers) <= MAX_GUESSED_CLASSES and all(n.is_integer() for n in numbers)


def agree_on_classes(offers: Mapping[str, Offer], loss: str) -> tuple[str, tuple[str, ...]]:
    """The loss, and the classes in an order that no site's capitals can change."""
    if loss == "squared":
        return loss, ()
    labels = distinct(label for offer in offers.values() for label in offer.labels)
    words = [label for label in labels if not is_number(label) and fold(label) not in BOOLEANS]
    if loss == "auto":
        if words:
            _refuse_numbers(offers, words[0])
        elif _are_targets(offers, labels):
            return "squared", ()
        _refuse_two_codings(offers)
        loss = "logistic" if len(labels) == 2 else "softmax"
    classes = sorted(labels, key=float if all(map(is_number, labels)) else fold)
    _check_count(offers, loss, classes)
    return loss, tuple(classes)


def codings(offers: Mapping[str, Offer]) -> dict[frozenset[str], str]:
    """Each set of labels that some site holds, with the first such site."""
    return {frozenset(map(value_key, o.labels)): site for site, o in reversed(list(offers.items()))}


def _are_targets(offers: Mapping[str, Offer], labels: list[str]) -> bool:
    if not all(offer.labels for offer in offers.values()):
        return True
    return not look_like_classes([float(value_key(label)) for label in labels])


def _refuse_numbers(offers: Mapping[str, Offer], word: str) -> None:
    holder = next(site for site, offer in offers.items() if word in offer.labels)
    for site, offer in offers.items():
        if not offer.labels or any(map(is_number, offer.labels)):
            raise InputError(
                f"the labels are numbers at {site} but text at {holder} ({quote(word)}). "
                "Code them alike, or pass --loss softmax if every value is a class of its own"
            )


def _refuse_two_codings(offers: Mapping[str, Offer]) -> None:
    held = codings(offers)
    signs, bits = frozenset({"-1", "1"}), frozenset({"0", "1"})
    if {signs, bits} <= held.keys() and all(s <= signs or s <= bits for s in held):
        raise InputError(
            f"the labels are -1 and 1 at {held[signs]} but 0 and 1 at {held[bits]}. "
            "Code them alike, or pass --loss softmax if these are three classes"
        )


def _check_count(offers: Mapping[str, Offer], loss: str, classes: list[str]) -> None:
    sites = listing(offers)
    if len(classes) < 2:
        raise InputError(
            f"every row at {sites} has the label {listing(classes)}, and a classifier needs two "
            "classes. Check the label column, or for regression pass --loss squared"
        )
    if loss == "logistic" and len(classes) > 2:
        raise InputError(
            f"--loss logistic needs two classes, but there are {len(classes)} at {sites}: "
            f"{listing(classes)}. Pass --loss softmax, or --loss squared for regression"
        )
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"there are {len(classes):,} classes at {sites}, and the limit is {MAX_CLASSES:,}. "
            "Check the label column, or pass --loss squared for regression"
        )
