"""Ridge regression on two Ray actors. The private Ray that this starts ends with the fit."""

from sklearn.datasets import load_diabetes

import rsnag

X, y = load_diabetes(return_X_y=True)

# To use a cluster, pass ray_address="HOST:PORT", or call ray.init(...) first.
model = rsnag.Ridge(alpha=0.1, backend="ray", workers=2).fit(X, y)

print(f"R squared: {model.score(X, y):.3f}")
print(f"rounds: {model.report_['rounds']}")
