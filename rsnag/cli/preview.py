"""What `rsnag work --preview` prints: all that a job could take from this site."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_common.text import counted, listing, quote
from rsnag_worker.policy import Policy
from rsnag_worker.readers import Table, read_table
from rsnag_worker.sources import FileSource

_STATISTICS = (
    "Statistics: the loss, gradients, and bounds on the curvature. If the job asks: which features "
    "occur here, each feature's mean, variance and curvature, a factor of the Hessian, counts of "
    "empty cells, and the measures and binned scores of held-out rows."
)


def render(file: FileSource, test: Path | None, policy: Policy) -> str:
    table = read_table(file.path, file.file_format)
    table = table if policy.columns is None else table.restricted(policy.columns)
    lines = [
        f"Nothing was sent. A job would learn this of {quote(file.name)}, with a hash of its data:"
    ]
    lines += _contents(table, file, policy)
    lines.append(_STATISTICS)
    if test is not None:
        read_table(test, file.file_format)
        lines.append(f"Of {test}: the number of rows, the measures and the binned scores.")
    if policy.is_enforced:
        limit = (
            "" if policy.max_categories is None else f", max_categories = {policy.max_categories}"
        )
        lines.append(
            f"Policy: min_rows = {policy.min_rows}, min_category_rows = {policy.min_category_rows}"
            f"{limit}. A refusal names the column and the rule, and its detail stays here."
        )
    else:
        lines.append("No policy is enforced without --stay or --policy. Errors may quote a cell.")
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


def _contents(table: Table, file: FileSource, policy: Policy) -> Iterator[str]:
    selection = file.localise(Selection(missing="mean"))
    try:
        try:
            census = table.census(selection)
        except InputError:
            if selection.label is not None:
                raise
            census = table.census(replace(selection, label="-1"))
            yield "  (taking the last column as the label: --label shows another choice)"
    except InputError as error:
        yield f"  A job that used every column would fail: {error}"
        return
    breaches = list(policy.breaches(census))
    yield f"  {counted(census.rows, 'row')}"
    if census.columns:
        yield f"  the column names {listing(census.columns, most=200)}"
    named = {f"the categories of {quote(c)}": (c, found) for c, found in census.categories.items()}
    for title, (column, counts) in (named | {"the classes": (None, census.classes)}).items():
        alone = replace(census, rows=0, categories={column or "": counts}, classes={})
        if policy.is_enforced and any(policy.breaches(alone)):
            yield f"  not {title}: a job that uses them is refused"
        elif counts:
            yield f"  {title}: {listing(counts, most=len(counts))}"
    for breach in breaches:
        yield f"{'Refused' if policy.is_enforced else 'Concern'}: {breach.rule} ({breach.detail})."
