"""The norm of a symmetric operator from as few products as possible."""

from collections.abc import Callable

import numpy as np

from rsnag_common import rng
from rsnag_common.arrays import Vector


def operator_norm(
    multiply: Callable[[Vector], Vector], dimension: int, tolerance: float, max_products: int = 300
) -> float:
    """The largest |eigenvalue|, to a relative residual of `tolerance`.

    Each product may cross the wire, so this stops at the first one that suffices and holds three
    vectors, where ARPACK would fill and keep a basis of twenty. NaN if a product is not finite.
    """
    vector = rng.normals(0, dimension)
    vector /= np.linalg.norm(vector)
    previous, beta, norm = np.zeros(dimension), 0.0, 0.0
    alphas: list[float] = []
    betas: list[float] = []
    for _ in range(max_products):
        image = multiply(vector) - beta * previous
        alphas.append(float(vector @ image))
        image -= alphas[-1] * vector
        beta = float(np.linalg.norm(image))
        if not np.isfinite(beta):
            return float("nan")
        values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas, -1))
        top = np.argmax(np.abs(values))
        norm = float(abs(values[top]))
        # A random start is nearly orthogonal to the top eigenvector, so a small residual
        # means little until the first products have had time to bring it out.
        settled = len(alphas) >= 5 or beta <= 1e-13 * norm
        if settled and beta * abs(vectors[-1, top]) <= tolerance * norm:
            break
        betas.append(beta)
        previous, vector = vector, image / beta
    return norm
