"""Sites' own objectives, written against the release's interface."""

import numpy as np

import rsnag


class LeastSquares:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.rows, self.dimension = 30 + 10 * seed, 5
        self.A = rng.normal(size=(self.rows, self.dimension))
        self.b = self.A @ np.arange(self.dimension) + rng.normal(size=self.rows)

    def value_and_gradient(self, x):
        residual = self.A @ x - self.b
        return residual @ residual / (2 * self.rows), self.A.T @ residual / self.rows


class Equipped(LeastSquares):
    """With the optional members."""

    def __init__(self, seed):
        super().__init__(seed)
        self.smoothness = rsnag.Smoothness(np.linalg.norm(self.A, 2) ** 2 / self.rows, mu=0.1)
        self.fingerprint = bytes([seed])

    def start(self):
        return np.ones(self.dimension)

    def value(self, x):
        return self.value_and_gradient(x)[0]

    def directional_derivatives(self, x, directions):
        gradient = self.value_and_gradient(x)[1]
        return np.array([gradient @ direction for direction in directions])


def objective():
    return LeastSquares(0)


def second():
    return LeastSquares(1)


def equipped():
    return Equipped(2)
