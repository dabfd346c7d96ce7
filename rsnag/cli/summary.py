"""A run's report, for a person to read."""

import logging
from pathlib import Path

from rsnag.results.reports import SCORED, Report, total
from rsnag_common.errors import printable
from rsnag_common.text import counted, listing, size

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
    rows = {
        "data": ", ".join(
            counted(report[f"{noun}s"], noun) for noun in ("row", "feature", "worker")
        ),
        "method": _method(report) + "".join(map(_fallback, report["fallbacks"][-1:])),
        "loss": f"{report['loss']:.10g} ({report['objective']})",
    }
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
    if "evaluation" in report:
        _show_scores(report["evaluation"])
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
    print(f"  results   {folder}")
    _show_scores(report["evaluation"])
    for warning in report["warnings"]:
        log.warning("%s", warning)


def _show_scores(evaluation: Report) -> None:
    measures = [name for name in ("loss", "accuracy", "auc", "rmse", "r2") if name in evaluation]
    rows = {printable(name, 40): each for name, each in evaluation["by_site"].items()}
    title = SCORED[evaluation["scored"]]
    width = max(map(len, [title, *rows]))
    print(f"\n  {title:<{width}}{'rows':>10}" + "".join(f"{name:>10}" for name in measures))
    for name, found in [("all", evaluation), *rows.items()]:
        cells = ("" if found.get(each) is None else f"{found[each]:#.4g}" for each in measures)
        print(
            f"  {name:<{width}}{found['rows']:>10,}" + "".join(f"{c:>10}" for c in cells),
            flush=True,
        )


def _show_coefficients(report: Report, folder: Path) -> None:
    rows = report["coefficients"]
    if len(rows) > _SHORT_TABLE:
        print(f"\nThe {len(rows):,} standard errors are in {folder / 'coefficients.csv'}.")
        return
    names = [printable(row["term"], 40) for row in rows]
    width = max(map(len, names))
    columns = list(rows[0])[1:]
    print(f"\n  {'term':<{width}}" + "".join(f"{column:>12}" for column in columns))
    for name, row in zip(names, rows, strict=True):
        cells = ("" if row[column] is None else f"{row[column]:.4g}" for column in columns)
        print(f"  {name:<{width}}" + "".join(f"{cell:>12}" for cell in cells), flush=True)
    if report["reference_levels"]:
        print(f"  Reference levels: {listing(report['reference_levels'], most=20)}.", flush=True)


def _method(report: Report) -> str:
    sketch = f", {report['sketch']} sketch of rank {report['rank']:,}" if report["sketch"] else ""
    bits = "" if report["method"] == "working-set" else f", {report['bits']} bits"  # its own vary
    return f"{report['method']}{sketch}{bits}"


def _fallback(change: Report) -> str:
    return f" (after {change['from']} until round {change['round']:,}: {change['reason']})"
