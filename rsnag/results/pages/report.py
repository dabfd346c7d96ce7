"""report.html: the model first, then what it took to fit it."""

from collections.abc import Sequence

from rsnag.results.model import Model
from rsnag.results.pages import markup
from rsnag.results.pages.sections import coefficients, overview, penalty, run, scores
from rsnag.results.reports import Report
from rsnag_server.state import Progress


def render(report: Report, history: Sequence[Progress], model: Model | None = None) -> bytes:
    if report["status"] == "evaluated":
        blocks = [*overview.of_evaluation(report), *scores.section(report), *run.traffic(report)]
    else:
        blocks = [
            *overview.of_fit(report, model),
            *overview.rows(report),
            *coefficients.section(report, model),
            *penalty.section(report),
            *scores.section(report),
            *run.traffic(report),
            *run.convergence(report, history),
        ]
    return markup.page(overview.title(report), [*blocks, *run.incidents(report)])
