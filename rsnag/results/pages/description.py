"""description.html."""

from rsnag.results import description
from rsnag.results.pages import markup
from rsnag.results.reports import Report


def render(report: Report) -> bytes:
    blocks = list(map(markup.warning, report["warnings"]))
    for title, headings, lines, is_detail in description.layouts(report):
        blank = [""] * len(headings)
        rows = [
            [f"\N{EM SPACE}{name}", *cells] if cells else [markup.strong(name), *blank]
            for name, *cells in lines
        ]
        table = markup.table(["", *headings], rows, [False, *(True for _ in headings)])
        blocks += [markup.folded(title, table)] if is_detail else [markup.heading(title), table]
    blocks += map(markup.note, description.notes(report))
    return markup.page(description.headline(report), blocks)
