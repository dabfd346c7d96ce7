"""The paper's claims, each judged from the measured curves."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from rsnag.bench.harness import Row
from rsnag.bench.paper.cases import PUBLISHED
from rsnag.bench.paper.curves import RISK, SKETCHES, Curve, Study, Variant

Checks = Mapping[str, bool | None]
"""Whether a claim held in each case; None where the seeds cannot tell."""

_ROUND_OFF = 1e-12
_NAG = Variant("nag")


def judge(quadratics: Study, logistic: Study) -> list[Row]:
    curves = {
        f"{name} ({variant}, r = {variant.rank})": curve
        for name, found in (quadratics | logistic).items()
        for variant, curve in found.items()
        if variant.sketch
    }
    accelerated = {case: curve for case, curve in curves.items() if curve.likely is not None}
    claims: dict[str, Checks] = {
        "RS-NAG's mean gap stays under the theorems' bounds": {
            case: _keeps_mean_bound(curve) for case, curve in accelerated.items()
        },
        f"At most {RISK:.0%} of RS-NAG's runs ever pass the high-probability bound": {
            case: _keeps_likely_bound(curve) for case, curve in accelerated.items()
        },
        "RS-GD's mean gap stays under its bound": {
            case: _keeps_mean_bound(curve)
            for case, curve in curves.items()
            if case not in accelerated
        },
        **_on_quadratics(quadratics),
        **_on_logistic(logistic),
    }
    return [_verdict(claim, checks) for claim, checks in claims.items() if checks]


def _on_quadratics(study: Study) -> dict[str, Checks]:
    ranks = sorted({variant.rank for found in study.values() for variant in found if variant.rank})
    return {
        "Diagonal quadratics: Haar and Gaussian beat coordinate and NAG": {
            f"{name} ({sketch} against {rival})": beats(found[_rs_nag(sketch)], found[rival])
            for name, found in study.items()
            if "diagonal" in name
            for sketch in ("haar", "gaussian")
            for rival in (_rs_nag("coordinate"), _NAG)
        },
        "Dense quadratics: coordinate is best": {
            f"{name} (against {rival})": beats(found[_rs_nag("coordinate")], found[rival])
            for name, found in study.items()
            if "dense" in name
            for rival in (_rs_nag("haar"), _rs_nag("gaussian"), _NAG)
        },
        "A smaller r is better, except for coordinate on the diagonal quadratics": {
            f"{name} ({sketch}, {small} against {large})": beats(
                found[_rs_nag(sketch, small)], found[_rs_nag(sketch, large)]
            )
            for name, found in study.items()
            for sketch in SKETCHES
            if not (sketch == "coordinate" and "diagonal" in name)
            for small, large in pairwise(ranks)
        },
    }


def _on_logistic(study: Study) -> dict[str, Checks]:
    def by_q(found: dict[Variant, Curve]) -> list[Curve]:
        return sorted((found[_rs_nag(s)] for s in ("haar", "coordinate")), key=lambda c: c.q)

    return {
        "Logistic: r_eff and δ are as printed, to four decimals": {
            name: _matches(found[_NAG].constants, PUBLISHED[name])
            for name, found in study.items()
            if name in PUBLISHED
        },
        "Logistic: RS-NAG beats RS-GD with the same sketch": {
            f"{name} ({sketch})": beats(found[_rs_nag(sketch)], found[Variant("rs-gd", sketch, 1)])
            for name, found in study.items()
            for sketch in SKETCHES
        },
        "Logistic: RS-NAG with the sketch of least Q beats NAG": {
            name: beats(by_q(found)[0], found[_NAG]) for name, found in study.items()
        },
        "Logistic: of Haar and coordinate, the one with the smaller Q does better": {
            name: beats(*by_q(found)) for name, found in study.items()
        },
    }


def beats(ours: Curve, theirs: Curve) -> bool | None:
    """Whether our final gap is lower, start for start, by two standard errors of the log ratio."""
    ratios = np.log(np.maximum(theirs.final, _ROUND_OFF) / np.maximum(ours.final, _ROUND_OFF))
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    return bool(ratios.mean() > 0) if abs(ratios.mean()) > 2 * error else None


def _rs_nag(sketch: str, rank: int = 1) -> Variant:
    return Variant("rs-nag", sketch, rank)


def _keeps_mean_bound(curve: Curve) -> bool | None:
    """The bound is on an expectation, so a few seeds' mean may pass it by chance."""
    excess = (curve.gaps - curve.expected)[:, 1:] - _ROUND_OFF
    if (excess.mean(axis=0) <= 0).all():
        return True
    error = excess.std(axis=0, ddof=1) / np.sqrt(len(excess))
    return False if (excess.mean(axis=0) > 2 * error).any() else None


def _keeps_likely_bound(curve: Curve) -> bool:
    assert curve.likely is not None
    return bool((curve.gaps > curve.likely + _ROUND_OFF).any(axis=1).mean() <= RISK)


def _matches(constants: Mapping[str, float], printed: tuple[float, float]) -> bool:
    return np.allclose([constants["r_eff"], constants["delta_diag"]], printed, rtol=0, atol=6e-5)


def _verdict(claim: str, checks: Checks) -> Row:
    failed = [case for case, held in checks.items() if held is False]
    close = [case for case, held in checks.items() if held is None]
    held = len(checks) - len(failed) - len(close)
    kinds = {"failed": failed, "too close to call": close}
    if failed:
        verdict = "held in part" if held else "did not hold"
    else:
        verdict = ("held where decided" if close else "held") if held else "undecided"
    return {
        "claim": claim,
        "verdict": verdict,
        "held in": f"{held} of {len(checks)}",
        "exceptions": ". ".join(f"{k}: {'; '.join(cases)}" for k, cases in kinds.items() if cases)
        or "none",
    }
