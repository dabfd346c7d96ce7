"""Pickles what a user of the Python interface would keep, beside what each object then said."""

import pickle
import re
import sys
from pathlib import Path

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rsnag

folder = Path(sys.argv[1])
rng = np.random.default_rng(0)
X = rng.normal(size=(60, 4))
numbers = X @ rng.normal(size=(4, 3)) + rng.normal(size=(60, 3))
words = np.array(["ash", "elm", "oak"])[numbers.argmax(axis=1)]
estimators = {
    "binary": (rsnag.LogisticRegression(0.5, class_weight="balanced"), numbers[:, 0] > 0),
    "softmax": (rsnag.LogisticRegression(standardize=True, workers=2), words),
    "ridge": (rsnag.Ridge(2.0, fit_intercept=False, method="lbfgs"), numbers[:, 0]),
    "targets": (rsnag.Ridge(workers=2), numbers),
    "pipeline": (make_pipeline(StandardScaler(), rsnag.LogisticRegression(workers=2)), words),
}
if hasattr(rsnag, "Lasso"):
    counts, exact = rng.poisson(np.exp(X[:, 0] / 2)), {"tol": 1e-14}
    estimators |= {
        "lasso": (rsnag.Lasso(0.1, **exact), numbers[:, 0]),
        "net": (rsnag.ElasticNet(0.1, l1_ratio=0.3, workers=2, **exact), numbers[:, 1]),
        "poisson": (rsnag.PoissonRegressor(0.1, **exact), counts),
        "errors": (rsnag.LogisticRegression(standard_errors=True), numbers[:, 0] > 0),
        "logistic-cv": (rsnag.LogisticRegressionCV(Cs=[0.1, 1], cv=2), numbers[:, 0] > 0),
        "ridge-cv": (rsnag.RidgeCV([0.1, 10], cv=2), numbers[:, 0]),
        "net-cv": (rsnag.ElasticNetCV(alphas=[0.05, 1], cv=2, **exact), numbers[:, 0]),
    }
for name, (estimator, y) in estimators.items():
    unfitted = pickle.dumps(estimator)
    estimator.fit(X, y)
    methods = [each for each in dir(estimator) if each.startswith(("predict", "decision_f"))]
    kept = {
        "X": X,
        "y": y,
        "unfitted": unfitted,
        "fitted": pickle.dumps(estimator),
        "repr": repr(estimator),
        "parameters": {key: repr(value) for key, value in estimator.get_params().items()},
        "learnt": {
            key: repr(value)
            for key, value in vars(estimator).items()
            if re.fullmatch("[^_].*_", key)
        },
        "answers": {method: getattr(estimator, method)(X) for method in methods},
    }
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(kept))
    if name in ("binary", "softmax", "ridge"):
        estimator.save(folder / f"{name}.npz")


class Bowl:
    dimension = 3

    def value_and_gradient(self, x):
        return (x - 1) @ (x - 1), 2 * (x - 1)


result = rsnag.minimize([Bowl()], l2=0.5)
fields = {**vars(result), "history": [progress._asdict() for progress in result.history]}
small = [rsnag.Smoothness(2.0, 3.0, 1.0, 0.5), rsnag.InputError("bad"), rsnag.RunError("lost")]
(folder / "result.pickle").write_bytes(pickle.dumps((result, fields)))
(folder / "small.pickle").write_bytes(pickle.dumps(small))
