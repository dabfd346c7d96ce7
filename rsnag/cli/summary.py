"""A run's report, for a person to read."""

import logging
from pathlib import Path

from rsnag.results.reports import (
    SCORED,
    Report,
    evaluations,
    kind_of_errors,
    masks,
    rows_by_site,
    total,
)
from rsnag_common.errors import printable
from rsnag_common.text import aligned, counted, listing, size
from rsnag_server.inference import RATIOS, WALD

log = logging.getLogger("rsnag")


_SHORT_TABLE = 40


def show(report: Report, folder: Path) -> None:
    traffic = report["communication"]
    headline = {
        "converged": f"Converged to a tolerance of {report['tol']:g}",
        "target": "Reached the target loss",
        "completed": "Completed its budget",
        "max_rounds": "Stopped before converging",
        "interrupted": "Interrupted",
    }[report["status"]]
    if report.get("stop_reason") == "separation":
        headline = "Stopped at separation"
    nouns = "row", "parameter" if report["objective"] == "fine-tuning" else "feature", "worker"
    rows = {
        "data": ", ".join(counted(report[f"{noun}s"], noun) for noun in nouns),
        "method": _method(report) + "".join(map(_fallback, report["fallbacks"][-1:])),
        "loss": f"{report['loss']:.10g} ({report['objective']})",
    }
    if report.get("event") is not None:
        rows["event"] = _event(report)
    if "accuracy" in report:
        rows["accuracy"] = f"{report['accuracy']:.2%} on the training rows"
    if "mean_squared_error" in report:
        rows["error"] = f"{report['mean_squared_error'] ** 0.5:.6g} (RMS) on the training rows"
    if report.get("l1"):
        rows["kept"] = f"{report['features_kept']:,} of {report['features']:,} features"
    if search := report.get("cross_validation"):
        folds = "leaving out each site" if search["cv"] == "sites" else f"{search['cv']} folds"
        values = counted(len(search["C"]), "value")
        option = "l2" if "best_l2" in search else "C"
        how = f"the best of {values}" if len(search["C"]) > 1 else "scored"
        rows["penalty"] = f"{option} = {search[f'best_{option}']:.4g}, {how} by {folds}"
    if masks(report):
        rows["masks"] = masks(report)
    rows["traffic"] = (
        f"{size(traffic['bytes_up'])} up, {size(traffic['bytes_down'])} down, "
        f"{total(traffic, 'scalars'):,} scalars"
    )
    phases = {phase: total(tally, "bytes") for phase, tally in traffic["by_phase"].items()}
    rows["by phase"] = ", ".join(f"{name} {size(count)}" for name, count in phases.items() if count)
    if link := report.get("link"):
        rows["sockets"] = (
            f"{size(link['socket_bytes_up'])} up, {size(link['socket_bytes_down'])} down"
        )
    rows["results"] = str(folder)
    rounds = report["rounds"] + (search["rounds"] if search else 0)
    print(f"{headline} after {counted(rounds, 'round')} and {report['seconds']:.1f} s.")
    for name, text in rows.items():
        print(f"  {name:<9} {text}", flush=True)
    if 1 < len(counts := rows_by_site(report)) <= _SHORT_TABLE:
        _show_table(counts)
    for evaluation in evaluations(report):
        _show_scores(evaluation)
    if "coefficients" in report:
        _show_coefficients(report, folder)
    for warning in report["warnings"]:
        log.warning("%s", warning)
    if report["status"] == "interrupted":
        log.info("The model so far is saved. Repeat the command with --resume to go on.")


def show_evaluation(report: Report, folder: Path) -> None:
    traffic = report["communication"]
    print(f"Scored the model at {counted(report['workers'], 'worker')}.")
    print(f"  traffic   {size(traffic['bytes_up'])} up, {size(traffic['bytes_down'])} down")
    if report.get("event") is not None:
        print(f"  event     {_event(report)}")
    if masks(report):
        print(f"  masks     {masks(report)}")
    print(f"  results   {folder}")
    _show_scores(report["evaluation"])
    for warning in report["warnings"]:
        log.warning("%s", warning)


def _event(report: Report) -> str:
    return printable(f"{report['label'] or 'the label'} is {report['event']}", 200)


def _show_scores(evaluation: Report) -> None:
    measures = [name for name in ("loss", "accuracy", "auc", "rmse", "r2") if name in evaluation]
    rows = [[SCORED[evaluation["scored"]], "rows", *measures]]
    for name, found in [("all", evaluation), *evaluation["by_site"].items()]:
        cells = ("" if found.get(each) is None else f"{found[each]:#.4g}" for each in measures)
        rows.append([name, f"{found['rows']:,}", *cells])
    _show_table(rows)
    if evaluation["scored"] == "folds" and evaluation.get("auc") is not None:
        print("  AUC is the mean within folds.", flush=True)


def _show_coefficients(report: Report, folder: Path) -> None:
    if len(coefficients := report["coefficients"]) > _SHORT_TABLE:
        print(f"\nThe {len(coefficients):,} standard errors are in {folder / 'coefficients.csv'}.")
        return
    columns = {key: key for key in WALD}
    if "ratio" in coefficients[0]:
        columns |= {
            "ratio": RATIOS[report["objective"]],
            "ratio_low": "95% from",
            "ratio_high": "to",
        }
    rows = [["term", *columns.values()]]
    for row in coefficients:
        cells = ("" if row[key] is None else f"{row[key]:#.4g}" for key in columns)
        rows.append([row["term"], *cells])
    _show_table(rows)
    if report["reference_levels"]:
        print(f"  Reference levels: {listing(report['reference_levels'], most=20)}.", flush=True)
    if kind := kind_of_errors(report):
        print(f"  Standard errors: {printable(kind, 200)}.", flush=True)


def _show_table(rows: list[list[str]]) -> None:
    """The first column is the user's text, and the others are figures."""
    rows = [[printable(name, 40), *cells] for name, *cells in rows]
    print("", *aligned(rows), sep="\n", flush=True)


def _method(report: Report) -> str:
    sketch = f", {report['sketch']} sketch of rank {report['rank']:,}" if report["sketch"] else ""
    bits = "" if report["method"] == "working-set" else f", {report['bits']} bits"  # its own vary
    return f"{report['method']}{sketch}{bits}"


def _fallback(change: Report) -> str:
    return f" (after {change['from']} until round {change['round']:,}: {change['reason']})"
