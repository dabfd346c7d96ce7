"""Whether `converged` is true: awkward random problems, each against a dense direct solve.

And how many rounds Newton's method takes on real data.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from rsnag.bench.harness import Bench, measure
from rsnag.results.folder import model_of
from rsnag_common.arrays import Vector
from rsnag_common.schema.columns import Selection
from rsnag_worker.readers import array_table
from rsnag_worker.sources import TableSource

_NARROW_SETS = ("a9a", "phishing", "cpusmall")
TOLERANCE = 1e-6
FAR_OFF = 1e-4
WRONG = (
    "converged outside its tolerance",
    "far off with no warning",
    "warned at the optimum",
    "below the direct solve",
)


@dataclass(frozen=True)
class AwkwardProblem:
    X: Vector
    y: Vector
    options: dict[str, Any]
    cuts: list[int]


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
    return AwkwardProblem(
        X * 10 ** rng.uniform(-6, 12, width), np.asarray(y, np.float64), options, cuts
    )


def outcome(case: AwkwardProblem) -> str:
    """How the run ended, set against the truth. See WRONG."""
    parts = zip(np.split(case.X, case.cuts), np.split(case.y, case.cuts), strict=True)
    sources = [TableSource(f"site {k}", array_table(*part)) for k, part in enumerate(parts)]
    fitted = measure(sources, tol=TOLERANCE, **case.options).outcome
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
    return WRONG[2] if has_optimum and gap < 1e-14 else "stopped short, with a warning"


def _objective(case: AwkwardProblem, margins: Any, coef: Vector) -> float:
    if case.options["loss"] == "squared":
        losses = (margins - case.y) ** 2 / 2
    else:
        losses = np.logaddexp(0, (1 - 2 * case.y) * margins)
    return float((losses.sum() + coef @ coef / (2 * case.options["C"])) / len(losses))


def _solve(case: AwkwardProblem) -> tuple[float, bool]:
    """The least loss by LAPACK's least squares on the pooled rows, and whether it is attained."""
    centred = case.X.astype(np.longdouble) - case.X[0]
    scales = np.abs(centred).max(axis=0).astype(np.float64)
    scales[scales == 0] = 1.0
    A = np.column_stack([centred / scales, np.ones(len(centred))]).astype(np.float64)
    ridge = np.diag(np.append(1 / scales, 0.0) / math.sqrt(case.options["C"]))
    x, is_squared = np.zeros(A.shape[1]), case.options["loss"] == "squared"

    def value(x: Vector) -> float:
        return _objective(case, A.astype(np.longdouble) @ x, x[:-1] / scales)

    for _ in range(3 if is_squared else 100):
        means = A @ x if is_squared else expit(A @ x)
        roots = np.ones(len(A)) if is_squared else np.sqrt(means * expit(-A @ x) + 1e-30)
        rows = np.vstack([roots[:, None] * A, ridge])
        norms = np.linalg.norm(rows, axis=0)
        norms[norms == 0] = 1.0
        residuals = np.append((means - case.y) / roots, ridge @ x)
        step = np.linalg.lstsq(rows / norms, residuals, rcond=1e-13)[0] / norms
        trials = (x - step / 2**k for k in range(30))
        if (better := next((t for t in trials if value(t) < value(x)), None)) is None:
            break
        x = better
    is_bounded = is_squared or case.options["C"] < math.inf or np.abs(A @ x).max() < 20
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
        case = draw(seed)
        counts[case.options["method"], found := outcome(case)] += 1
        if found in WRONG:
            wrong.append(seed)
    methods = sorted({method for method, _ in counts})
    kinds = dict.fromkeys([*sorted({kind for _, kind in counts}), *WRONG])
    bench.heading("Awkward problems")
    bench.table("answers", [{"outcome": k} | {m: counts[m, k] for m in methods} for k in kinds])
    if wrong:
        bench.warn(f"The seeds of the wrong answers: {wrong}.")
