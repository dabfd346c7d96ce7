"""The demo's last part: the same problem by L-BFGS, side by side."""

import logging
from collections.abc import Sequence
from typing import Any

from rsnag import session
from rsnag.cli.display import Watcher
from rsnag.job import Job
from rsnag.results.reports import Report, total
from rsnag_common.text import size
from rsnag_worker.sources import Source

log = logging.getLogger("rsnag")


def compare_with_lbfgs(
    report: Report, keywords: dict[str, Any], sources: Sequence[Source], watcher: Watcher
) -> None:
    if report["status"] != "converged" or report["method"] == "lbfgs":
        return
    log.info("For comparison, the same problem by L-BFGS, plain and then quantised.")
    plain = keywords | {"method": "lbfgs", "sketch": None, "rank": None, "simulate_link": False}
    reports = [report]
    for bits in (32, 4):
        reports.append(session.fit(Job.of(**plain | {"bits": bits}), sources, watch=watcher).report)
        watcher.exit_if_signalled()
    _print_table(reports)


def _print_table(reports: Sequence[Report]) -> None:
    """Runs side by side, with each one's bytes as a multiple of the first's."""
    print(f"\n  {'method':<10}{'bits':>5}{'rounds':>8}{'loss':>13}{'scalars':>13}{'bytes':>10}")
    first = total(reports[0]["communication"], "bytes")
    for report in reports:
        scalars, sent = (total(report["communication"], what) for what in ("scalars", "bytes"))
        print(
            f"  {report['method']:<10}{report['bits']:>5}{report['rounds']:>8,}"
            f"{report['loss']:>13.8f}{scalars:>13,}{size(sent):>10}{sent / first:>7.1f}x"
        )
