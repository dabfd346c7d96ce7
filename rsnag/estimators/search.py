"""Estimators that choose their penalty by cross-validation."""

import copy
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import get_routing_for_object

from rsnag.estimators.base import LinearEstimator
from rsnag.estimators.data import Data, Fit
from rsnag.estimators.parameters import parameters
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.notices import in_report, report_entries
from rsnag_server.selection.cross_validation import best_at_an_end


@dataclass(frozen=True)
class Choice:
    """`grids` has a row for each L1 ratio, and `measures` is by ratio, value and fold."""

    grids: Vector
    measures: Vector
    ratio: int
    value: int
    fit: Fit

    def point_out_an_end(self, name: str, values: Any) -> None:
        """The job's warning of a best value at the grid's end, in the estimator's own terms."""
        report, best = self.fit.report, values[self.value]
        warnings = [warning for warning in in_report(report) if warning.code != "best_at_an_end"]
        if len(set(values)) > 2 and best in (min(values), max(values)):
            warnings.append(best_at_an_end(name, best))
        report.update(report_entries(warnings))


@parameters
class ChosenPenalty(LinearEstimator):
    _: KW_ONLY
    cv: Any = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit on a matrix, on lists with an entry a site, on (X, y) pairs, or on `Sites`.

        Rows of one of the `groups` share a fold. With `Sites`, the arguments name columns.
        """
        return self._fit(X, y, sample_weight=sample_weight, groups=groups)

    def _fit(self, X: Any, y: Any, **per_row: Any) -> Self:
        if isinstance(self.cv, str) and self.cv != "sites":
            raise InputError(f"cv must be a number, a splitter or 'sites', not {self.cv!r}.")
        if isinstance(self.cv, str) and per_row["groups"] is not None:
            raise InputError("With cv='sites' each site is a fold, so groups has no use. Drop one.")
        return super()._fit(X, y, **per_row)

    def get_metadata_routing(self) -> Any:
        """By default it asks for `groups` if its splitter does, as scikit-learn's do."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            request = copy.deepcopy(request)
            is_wanted = bool(get_routing_for_object(self.cv).consumes("split", ["groups"]))
            request.fit.add_request(param="groups", alias=is_wanted)
        return request

    def _search(self, data: Data, paths: list[dict[str, Any]], measure: str) -> Choice:
        """Each path has the keywords of a job: values of C or of l2, and an L1 ratio.

        A job chooses by the mean over all rows and scikit-learn by the mean of the folds' means.
        Where folds are so uneven that the two disagree, one more fit gives scikit-learn's choice.
        """
        data, option = data.in_folds(self.cv), "C" if "C" in paths[0] else "l2"
        criterion = "accuracy" if measure == "accuracy" else "loss"
        fits = [self._run(data, criterion=criterion, **path) for path in paths]
        curves = [fit.report["cross_validation"] for fit in fits]
        grids, measures = [], []
        for path, curve in zip(paths, curves, strict=True):
            grids.append(curve[option] if path[option] == "auto" else path[option])
            places = [curve[option].index(value) for value in grids[-1]]
            measures.append(np.array(curve[f"fold_{measure}"]).T[places])
        means = np.mean(measures, axis=2) * (-1 if measure == "accuracy" else 1)
        ratio, value = map(int, np.unravel_index(means.argmin(), means.shape))
        fit, curve, best = fits[ratio], curves[ratio], grids[ratio][value]
        if curve[f"best_{option}"] != best:
            l1_ratio = paths[ratio].get("l1_ratio")
            refit = self._run(data, l1_ratio=l1_ratio, start_from=fit.model, **{option: best})
            fit = Fit(refit.model, _after_search(refit.report, fit.report, option, best))
        return Choice(np.array(grids), np.array(measures), ratio, value, fit)

    def _measure(self, scoring: Any, measures: dict[str, str]) -> str:
        """The report's name for what `scoring` asks for. None asks for the first."""
        if scoring is None:
            return next(iter(measures.values()))
        if not (isinstance(scoring, str) and scoring in measures):
            raise InputError(
                f"scoring must be None or {' or '.join(map(repr, measures))}, not {scoring!r}: the "
                "sites score the folds. For another measure on data in memory, use GridSearchCV."
            )
        return measures[scoring]


def _after_search(
    refit: dict[str, Any], search: dict[str, Any], option: str, best: float
) -> dict[str, Any]:
    """The refit's report, with the search's curves and without what it said of its own choice."""
    curve = {k: v for k, v in search["cross_validation"].items() if k != "evaluation"}
    curve |= {f"best_{option}": best, "best_C": curve["C"][curve[option].index(best)]}
    warnings = report_entries([*in_report(refit), *in_report(search)])
    return refit | warnings | {"cross_validation": curve, "search": search}
