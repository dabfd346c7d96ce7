"""description.html."""

from rsnag.results import description
from rsnag.results.pages import markup
from rsnag.results.reports import Report


def render(report: Report) -> bytes:
    blocks = list(map(markup.warning, report["warnings"]))
    for layout in description.layouts(report):
        rows, title = layout.rows("\N{EM SPACE}", markup.strong), layout.title
        table = markup.table(
            ["", *layout.headings], rows, [False, *(True for _ in layout.headings)]
        )
        blocks += (
            [markup.folded(title, table)] if layout.is_detail else [markup.heading(title), table]
        )
    blocks += map(markup.note, description.notes(report))
    return markup.page(description.headline(report), blocks)
