"""`rsnag bench paper`: the experiments of Omiya, Poirion and Takeda, arXiv:2605.00740."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsnag.bench.harness import Bench, Row, datasets, gather
from rsnag.bench.paper import cases, claims, figures
from rsnag.bench.paper.curves import SKETCHES, Study, Variant, trace
from rsnag_common.errors import InputError

_RANKS = 1, 10, 100
_LOGISTIC_CALLS, _LOGISTIC_SEEDS = 10_000, 3
_POINTS_KEPT = 100
_SPREAD = "Lines are means, and bands one standard deviation. Haar and Gaussian nearly coincide."
_BOUNDS = "RS-NAG with r = 1 under the paper's bounds, each averaged over the starts."


def run(bench: Bench, calls: int | None = None) -> None:
    """`calls` replaces the budget of oracle calls for logistic regression."""
    if calls is not None and calls < 1:
        raise InputError(f"--calls must be at least 1, not {calls}.")
    quick = bench.quick
    d, budget, seeds, ranks = (100, 300, 3, (1, 4, 20)) if quick else (1000, 10_000, 10, _RANKS)
    calls = calls or (budget if quick else _LOGISTIC_CALLS)
    sets = _logistic_cases(bench)
    bench.say(
        f"Quadratics: d = {d:,}, {seeds} seeds, {budget:,} oracle calls (the paper: 1,000, 10 and "
        f"10,000). Logistic regression: {_LOGISTIC_SEEDS} seeds, {calls:,} oracle calls (the "
        "paper: 3 seeds and 1,000,000 calls on its wide sets, 10 and 100,000 on its narrow "
        "ones). A sketched round is r calls and a full gradient d. Each run has one worker."
    )
    variants = [Variant("nag"), *(Variant("rs-nag", s, r) for s in SKETCHES for r in ranks)]
    quadratics = _study("Quadratics", cases.quadratics(d), variants, budget, seeds, quick)
    _show(bench, "quadratics", quadratics)
    bench.heading("The scan over r: mean final gap of RS-NAG")
    bench.table("scan", _scan_rows(quadratics, ranks))
    bench.figure("scan", figures.scan(quadratics), f"The scan over r. {_SPREAD}")
    variants = [Variant("nag"), Variant("gd")]
    variants += [Variant(method, s, 1) for s in SKETCHES for method in ("rs-nag", "rs-gd")]
    logistic = _study("Logistic regression", sets, variants, calls, _LOGISTIC_SEEDS, quick)
    _show(bench, "logistic", logistic)
    bench.heading("Constants")
    bench.table("constants", _constant_rows(quadratics | logistic))
    bench.heading("The paper's claims at this budget")
    bench.table("claims", claims.judge(quadratics, logistic))
    bench.say(
        "One method beats another if its final gap is lower from the same starts by more than two "
        "standard errors of the log ratio. Anything closer is too close to call."
    )


def _logistic_cases(bench: Bench) -> list[cases.PaperProblem]:
    files = {name: path for name, path in bench.files.items() if name in cases.PUBLISHED}
    names = bench.chosen(files, list(cases.PUBLISHED))
    found = [datasets.load(name, files[name]) for name in names]
    if not found:
        bench.warn(
            "None of the paper's data sets is in --data, so logistic regression runs on synthetic "
            f"data. It looks for {', '.join(cases.PUBLISHED)}, as in a9a.svm or a9a.svm.gz."
        )
        found = [datasets.synthetic(200, 60 if bench.quick else 300, 20)]
    return [cases.logistic(replace(data, C=1.0)) for data in found]


def _study(
    title: str,
    problems: Sequence[cases.PaperProblem],
    variants: Sequence[Variant],
    budget: int,
    seeds: int,
    quick: bool,
) -> Study:
    tasks = [functools.partial(trace, p, v, budget, seeds) for p in problems for v in variants]
    curves = iter(gather(title, tasks, parallel=not quick))
    return {problem.name: {variant: next(curves) for variant in variants} for problem in problems}


def _show(bench: Bench, kind: str, study: Study) -> None:
    bench.heading(f"{kind.capitalize()}: mean final gap")
    rows = [
        {"problem": name}
        | {str(v): float(c.final.mean()) for v, c in found.items() if v.rank in (None, 1)}
        for name, found in study.items()
    ]
    bench.table(kind, rows)
    restarted = [
        f"{name} ({variant}, r = {variant.rank}): {curve.restarts}"
        for name, found in study.items()
        for variant, curve in found.items()
        if curve.restarts
    ]
    if restarted:
        bench.warn(
            "The guard against a rising loss, which the paper does not have, restarted some runs "
            f"with a larger L. Restarts in {'; '.join(restarted)}."
        )
    bench.record(f"{kind}-curves", _curve_rows(study))
    bench.figure(kind, figures.gaps(study), f"The gap against oracle calls, r = 1. {_SPREAD}")
    bench.figure(f"{kind}-bounds", figures.bounds(study), _BOUNDS)


def _scan_rows(study: Study, ranks: Sequence[int]) -> list[Row]:
    return [
        {"problem": name, "sketch": sketch}
        | {f"r = {r}": float(found[Variant("rs-nag", sketch, r)].final.mean()) for r in ranks}
        for name, found in study.items()
        for sketch in SKETCHES
    ]


def _constant_rows(study: Study) -> list[Row]:
    rows: list[Row] = []
    for name, found in study.items():
        constants = found[Variant("rs-nag", "haar", 1)].constants
        rows.append(
            {
                "problem": name,
                "d": round(constants["omega"]),
                "r_eff": f"{constants['r_eff']:.4f}",
                "δ": f"{constants['delta_diag']:.4f}",
                **{f"Q, {s}": f"{found[Variant('rs-nag', s, 1)].q:.2f}" for s in SKETCHES},
            }
        )
    return rows


def _curve_rows(study: Study) -> list[Row]:
    return [
        {
            "problem": name,
            **vars(variant),
            "oracle_calls": int(curve.calls[k]),
            "mean_gap": curve.gaps[:, k].mean(),
            "deviation": curve.gaps[:, k].std(ddof=1),
            "bound_on_mean": curve.expected[:, k].mean(),
            "high_probability_bound": None if curve.likely is None else curve.likely[:, k].mean(),
        }
        for name, found in study.items()
        for variant, curve in found.items()
        for k in np.unique(np.linspace(0, len(curve.calls) - 1, _POINTS_KEPT).astype(int))
    ]
