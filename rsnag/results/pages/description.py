"""description.html."""

from rsnag.results import description
from rsnag.results.pages import markup
from rsnag.results.reports import Report


def render(report: Report) -> bytes:
    blocks = list(map(markup.warning, report["warnings"]))
    for title, headings, lines, is_detail in description.layouts(report):
        blank = [""] * len(headings)
        rows = [line if len(line) > 1 else [markup.strong(line[0]), *blank] for line in lines]
        table = markup.table(["", *headings], rows)
        blocks += [markup.folded(title, table)] if is_detail else [markup.heading(title), table]
    blocks += map(markup.note, description.notes(report))
    return markup.page(description.headline(report), blocks)
