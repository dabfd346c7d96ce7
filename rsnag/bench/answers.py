"""Whether `converged` is true: awkward random problems, each against a dense direct solve.

And how many rounds Newton's method takes on real data.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from rsnag.bench.harness import Bench, measure
from rsnag.results.folder import model_of
from rsnag_common.arrays import Vector
from rsnag_common.schema.columns import Selection
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

_NARROW_SETS = ("a9a", "phishing", "cpusmall")
TOLERANCE = 1e-6
FAR_OFF = 1e-4
_MAX_ROUNDS = 5000
WRONG = (
    "converged outside its tolerance",
    "far off with no warning",
    "warned at the optimum",
    "below the direct solve",
)
UNPROVEN = "at the optimum, with no Hessian to prove it"
"""A penalised fit under a named first-order method may not ask for one."""


@dataclass(frozen=True)
class AwkwardProblem:
    X: Vector
    y: Vector
    options: dict[str, Any]
    cuts: list[int]
    weights: Vector
    start: Vector | None = None
    """The coefficients of an earlier model to start from, and then its intercept."""


def draw(seed: int) -> AwkwardProblem:
    """Columns of any scale and offset, near-duplicates, constants, rare flags, and any penalty."""
    rng = np.random.default_rng(seed)
    rows, width = int(rng.integers(60, 300)), int(rng.integers(2, 9))
    latent = rng.normal(size=(rows, width))
    X = latent.copy()
    for j, kind in enumerate(rng.choice(["plain", "offset", "twin", "constant", "flag"], width)):
        if kind == "twin" and j:
            X[:, j] = X[:, j - 1] + 10 ** rng.uniform(-6, -2) * latent[:, j]
        elif kind == "offset":
            X[:, j] += 10 ** rng.uniform(1, 6)
        elif kind == "constant":
            X[:, j], latent[:, j] = 1.0, 0.0
        elif kind == "flag":
            X[:, j] = latent[:, j] = rng.random(rows) < 0.03
    signal = latent @ rng.normal(size=width)
    loss = str(rng.choice(["logistic", "squared"]))
    y = signal + rng.normal(size=rows) if loss == "squared" else rng.random(rows) < expit(signal)
    options = {
        "loss": loss,
        "C": math.inf if rng.random() < 0.3 else 10 ** rng.uniform(-4, 8),
        "method": str(rng.choice(["auto", "auto", "newton", "lbfgs", "adaptive"])),
    }
    cuts = sorted(rng.choice(np.arange(1, rows), rng.integers(0, 4), replace=False).tolist())
    X *= 10 ** rng.uniform(-6, 12, width)
    return AwkwardProblem(X, np.asarray(y, np.float64), options, cuts, np.ones(rows))


def draw_harder(seed: int) -> AwkwardProblem:
    """The same, with any of counts, weights, an L1 part, and a start in the wrong units."""
    case, rng = draw(seed), np.random.default_rng([seed, 1])
    rows, width = case.X.shape
    has_counts, has_weights, has_l1, has_start = rng.random(4) < (0.4, 0.4, 0.3, 0.6)
    options, spreads = dict(case.options), np.ptp(case.X, axis=0)
    if has_counts:
        options["loss"] = "poisson"
        logs = (case.y - case.y.mean()) / (2 * case.y.std() or 1) + rng.uniform(-1, 6)
        case = replace(case, y=rng.poisson(np.exp(logs)).astype(np.float64))
    if has_weights:
        case = replace(
            case, weights=np.power(10, rng.uniform(-2, 2, rows)) * (rng.random(rows) > 0.1)
        )
    if has_l1 and options["C"] < math.inf:
        options |= {"l1_ratio": float(rng.choice([0.5, 1.0])), "method": "auto"}
    if has_start:
        size = 10 ** rng.uniform(
            0, 2.5 if has_counts else 20 if options["loss"] == "squared" else 6
        )
        coef = size * rng.normal(size=width) * (spreads > 0) / np.where(spreads > 0, spreads, 1)
        case = replace(case, start=np.append(coef, -coef @ case.X.mean(axis=0)))
    return replace(case, options=options)


def outcome(case: AwkwardProblem) -> str:
    """How the run ended, set against the truth. See WRONG."""
    parts = zip(
        *(np.split(each, case.cuts) for each in (case.X, case.y, case.weights)), strict=True
    )
    sources = [TableSource(f"site {k}", array_table(*part)) for k, part in enumerate(parts)]
    earlier = None
    if case.start is not None:
        like = model_of(measure(sources, max_rounds=1, **case.options).outcome, Selection())
        earlier = replace(like, coef=case.start[None, :-1], intercept=case.start[-1:])
    options = {"tol": TOLERANCE, "max_rounds": _MAX_ROUNDS, "start_from": earlier, **case.options}
    fitted = measure(sources, **options).outcome
    model, report = model_of(fitted, Selection()), fitted.report
    margins = case.X.astype(np.longdouble) @ model.coef[0] + model.intercept[0]
    optimum, has_optimum = _solve(case)
    gap = (_objective(case, margins, model.coef[0]) - optimum) / max(optimum, 1e-15)
    if gap < -TOLERANCE and has_optimum:
        return WRONG[3]
    if report["status"] == "converged":
        return "converged" if gap <= TOLERANCE else WRONG[0]
    if gap > FAR_OFF and not report["warnings"]:
        return WRONG[1]
    if report["stop_reason"] == "separation" and not has_optimum:
        return "separation, named"
    if not (has_optimum and gap < 1e-14):
        return "stopped short, with a warning"
    is_first_order = case.options["method"] in ("lbfgs", "adaptive")
    return UNPROVEN if is_first_order and case.options["C"] < math.inf else WRONG[2]


def _terms(case: AwkwardProblem, margins: Any) -> tuple[Any, Any, Any]:
    """Each row's loss, and its first two derivatives."""
    y = case.y
    if case.options["loss"] == "squared":
        return (margins - y) ** 2 / 2, margins - y, np.ones(len(y))
    if case.options["loss"] == "poisson":
        means = np.exp(margins)
        return means - y + xlogy(y, y) - y * margins, means - y, means
    chances = expit(margins)
    return np.logaddexp(0, (1 - 2 * y) * margins), chances - y, chances * expit(-margins)


def _objective(case: AwkwardProblem, margins: Any, coef: Vector) -> float:
    ratio = case.options.get("l1_ratio", 0.0)
    penalty = (ratio * np.abs(coef).sum() + (1 - ratio) * coef @ coef / 2) / case.options["C"]
    counted = case.weights > 0
    return float(
        (case.weights[counted] @ _terms(case, margins)[0][counted] + penalty) / case.weights.sum()
    )


def _solve(case: AwkwardProblem) -> tuple[float, bool]:
    """The least loss by LAPACK's least squares on the pooled rows, and whether it is attained.

    Each step replaces |w| by the parabola that touches it at the last w.
    """
    kept = case.weights > 0
    case = replace(case, X=case.X[kept], y=case.y[kept], weights=case.weights[kept])
    centred = case.X.astype(np.longdouble) - case.X[0]
    scales = np.abs(centred).max(axis=0).astype(np.float64)
    scales[scales == 0] = 1.0
    A = np.column_stack([centred / scales, np.ones(len(centred))]).astype(np.float64)
    ratio, C = case.options.get("l1_ratio", 0.0), case.options["C"]
    x = np.full(A.shape[1], 1.0 if ratio else 0.0)

    def value(x: Vector) -> float:
        return _objective(case, A.astype(np.longdouble) @ x, x[:-1] / scales)

    for _ in range(5000 if ratio else 100):
        _, derivatives, curvatures = _terms(case, A @ x)
        roots = np.sqrt(case.weights * curvatures + 1e-30)
        stiffness = 1 - ratio + ratio * scales / np.maximum(np.abs(x[:-1]), 1e-100)
        ridge = np.diag(np.append(np.sqrt(stiffness / C) / scales, 0.0))
        rows = np.vstack([roots[:, None] * A, ridge])
        norms = np.linalg.norm(rows, axis=0)
        norms[norms == 0] = 1.0
        residuals = np.append(case.weights * derivatives / roots, ridge @ x)
        step = np.linalg.lstsq(rows / norms, residuals, rcond=1e-13)[0] / norms
        least, trials = value(x), (x - step / 2**k for k in range(30))
        if (better := next((t for t in trials if value(t) < least), None)) is None:
            break
        x = better
    is_bounded = case.options["loss"] == "squared" or math.inf > C or np.abs(A @ x).max() < 20
    return value(x), bool(is_bounded)


def run(bench: Bench, problems: int) -> None:
    if bench.files:
        _newton_rounds(bench)
    else:
        _sweep(bench, problems)


def _newton_rounds(bench: Bench) -> None:
    """On each narrow data set, unscaled, beside the default at the same tolerance."""
    rows = []
    for data in bench.sets(_NARROW_SETS):
        row: dict[str, Any] = {"data": data.name}
        for method in ("newton", "auto"):
            sources = data.sources(bench.workers)
            fit = measure(sources, loss=data.loss, C=data.C, method=method, tol=1e-9)
            row |= {
                f"{method}: status": fit.report["status"],
                f"{method}: rounds": fit.rounds,
                f"{method}: kB": fit.bytes / 1e3,
            }
        rows.append(row)
    bench.heading("Rounds to --tol 1e-9")
    bench.table("newton", rows)


def _sweep(bench: Bench, problems: int) -> None:
    counts: Counter[tuple[str, str]] = Counter()
    wrong = []
    for seed in range(20 if bench.quick else problems):
        case = draw_harder(seed) if seed % 2 else draw(seed)
        with np.errstate(all="ignore"):
            found = outcome(case)
        counts["L1" if "l1_ratio" in case.options else case.options["method"], found] += 1
        if found in WRONG:
            wrong.append(seed)
    methods = sorted({method for method, _ in counts})
    kinds = dict.fromkeys([*sorted({kind for _, kind in counts}), *WRONG])
    bench.heading("Awkward problems")
    bench.table("answers", [{"outcome": k} | {m: counts[m, k] for m in methods} for k in kinds])
    if wrong:
        bench.warn(f"The seeds of the wrong answers: {wrong}.")
