"""What `rsnag work --preview` prints: all that a job could take from this site."""

import json
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rsnag_common.catalogue import catalogue
from rsnag_common.errors import InputError
from rsnag_common.limits import ROWS_PER_PARAMETER
from rsnag_common.replies.statement import KEPT, SEEN, SUMMED
from rsnag_common.schema.columns import Selection
from rsnag_common.text import counted, listing, quote
from rsnag_worker.policy import Policy
from rsnag_worker.readers import Census, Table, read_table
from rsnag_worker.setup import filled_cells
from rsnag_worker.sources import FileSource, allowed_part, within

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

_OTHER_CHOICES = (
    "A job may take another column as its label, or a column of numbers as categories. The "
    "different values of that column then leave too"
)
_DERIVED = (
    "A job may also filter rows, and derive or cross columns. Then the number of rows removed "
    "leaves, and whether a value that the job names occurs here. derived = false forbids it."
)


def render(file: FileSource, test: Path | None, policy: Policy) -> str:
    table = read_table(file.path, file.file_format)
    if policy.columns is not None:
        file, table = within(file, policy.columns), allowed_part(table, policy.columns)
    lines = [
        f"Nothing was sent. A job would learn this of {quote(file.name)}, with a hash of its data:"
    ]
    lines += _contents(table, file, policy)
    if test is not None:
        rows = len(read_table(test, file.file_format).origin.numbers)
        lines.append(f"Of {test}: its {counted(rows, 'row')}, their measures and binned scores.")
    if policy.is_enforced:
        limit = (
            "" if policy.max_categories is None else f", max_categories = {policy.max_categories}"
        )
        lines.append(
            f"Policy: min_rows = {policy.min_rows}, min_category_rows = {policy.min_category_rows}"
            f"{limit}. A refusal names the column and the rule, and its detail stays here."
        )
        if policy.peers is not None:
            lines.append(f"It masks only with the keys of {listing(policy.peers, most=50)}.")
    else:
        lines.append("No policy is enforced without --stay or --policy. Errors may quote a cell.")
    wrapper = textwrap.TextWrapper(
        100, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, lines))


def _contents(table: Table, file: FileSource, policy: Policy) -> Iterator[str]:
    selection, note = file.localise(Selection(missing="mean")), ""
    try:
        census = table.census(selection)
    except InputError:
        if selection.label is not None:
            raise
        selection, census = _with_last_label(table, selection)
        note = "  (taking the last column as the label: --label shows another choice)"
    breaches = [
        *policy.breaches(census),
        *policy.thin_sums(filled_cells(table.describe(selection))),
    ]
    if policy.is_enforced and any(policy.too_few(census.rows, "")):
        yield "  only that it has too few rows, so that every job is refused"
    else:
        yield from filter(None, [note])
        yield from _names(census, policy)
        yield from _statistics(policy)
        if not policy.secure_aggregation:
            yield _few_rows(census.rows, policy)
        if census.columns:
            yield _OTHER_CHOICES + (", if the policy allows." if policy.is_enforced else ".")
            yield _DERIVED if policy.derived else "No job may filter rows or derive columns."
    for breach in breaches:
        yield f"{'Refused' if policy.is_enforced else 'Concern'}: {breach.rule} ({breach.detail})."


def _statistics(policy: Policy) -> Iterator[str]:
    """All that any job could take, by what becomes of it under masks."""
    titles = {
        SEEN: "The coordinator sees these of this site, with masks or without:",
        SUMMED: "It sees these too, but under --secure-aggregation only summed over all sites:",
        KEPT: "These leave only in a job without masks:",
    }
    if policy.secure_aggregation:
        titles[SUMMED] = "It sees these only summed over all sites, since the policy demands masks:"
        del titles[KEPT]
    listed = catalogue()
    for fate, title in titles.items():
        yield title
        for each in (each for each, how in listed.items() if how == fate):
            yield f"  - {each.what}" + (f" (with {', '.join(each.when)})" if each.when else "")


def _few_rows(rows: int, policy: Policy) -> str:
    ratio = policy.min_rows_per_parameter if policy.is_enforced else 0
    words = (
        f"Few rows: a Hessian in more than {counted(rows // ROWS_PER_PARAMETER, 'parameter')} can "
        "give this site's rows away, and so can gradients. --method auto avoids that Hessian where "
        "it can, but Newton's method, standard errors and a fit with no penalty take it. Under "
        "--secure-aggregation only the sum over all sites is seen. "
    )
    if not ratio:
        return f"{words}Otherwise it leaves, with a warning: min_rows_per_parameter would stop it."
    return f"{words}Otherwise the policy refuses one in more than {int(rows // ratio):,}."


def _with_last_label(table: Table, selection: Selection) -> tuple[Selection, Census]:
    """The last column that can be a label."""
    for position in range(-1, -2 - len(selection.drop), -1):
        guess = replace(selection, label=str(position))
        try:
            return guess, table.census(guess)
        except InputError:
            continue
    return selection, table.census(replace(selection, label="-1"))


def _names(census: Census, policy: Policy) -> Iterator[str]:
    yield f"  {counted(census.rows, 'row')}"
    if census.columns:
        yield f"  the column names {listing(census.columns, most=len(census.columns))}"
    named = {f"the categories of {quote(c)}": (c, found) for c, found in census.categories.items()}
    for title, (column, counts) in (named | {"the classes": (None, census.classes)}).items():
        alone = replace(census, rows=0, categories={column or "": counts}, classes={})
        if policy.is_enforced and any(policy.breaches(alone)):
            yield f"  not {title}: a job that uses them is refused"
        elif counts:
            yield f"  {title}: {listing(counts, most=len(counts))}"


def public_key(name: str, key: "X25519PrivateKey") -> str:
    """In the form that the other sites' operators paste into their policies."""
    from rsnag_worker.masking import identity

    text = identity.as_text(identity.public_bytes(key))
    entry = f"{json.dumps(name, ensure_ascii=False)} = {json.dumps(text)}"
    return f"This site's public key, for `peers` in the other sites' policies:\n  {entry}"
