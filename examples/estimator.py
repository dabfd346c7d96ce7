"""Three sites fit one classifier, and get the model that pooling their rows would give."""

import numpy as np
from sklearn import datasets, linear_model, preprocessing

import rsnag

X, y = datasets.load_breast_cancer(return_X_y=True)
X = preprocessing.scale(X)

model = rsnag.LogisticRegression(C=0.5).fit(np.array_split(X, 3), np.array_split(y, 3))
pooled = linear_model.LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12).fit(X, y)

print(f"accuracy: {model.score(X, y):.3f}")
print(f"largest difference from scikit-learn: {np.abs(model.coef_ - pooled.coef_).max():.1e}")
print(f"bytes sent up: {model.report_['communication']['bytes_up']}")
