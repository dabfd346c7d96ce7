"""The seeded subspace of a weight: W becomes W + U C Vᵀ, and only the small core C is trained.

U and V span about the leading singular vectors of W, as in LoRA-XS (Bałazy et al., 2024). They
come from a few power iterations from a seeded start, so that every site can build them. Unlike an
SVD's vectors, they depend smoothly on W, and so agree across machines up to round-off.
"""

import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from rsnag_common import rng
from rsnag_common.arrays import Vector

_ITERATIONS = 3
_NUDGE = 1e-6
"""How much of the seeded start stays in, to settle the directions in which W is zero."""


def core_shapes(weights: Mapping[str, Tensor], rank: int) -> dict[str, tuple[int, int]]:
    """Shares out up to `rank` values evenly. What a small weight cannot use goes to the others."""
    shapes = {}
    by_size = sorted(weights, key=lambda name: weights[name].numel())
    for done, name in enumerate(by_size):
        height, width = weights[name].flatten(1).shape
        quota = rank // (len(by_size) - done)
        if not quota:
            continue
        rows = min(max(math.isqrt(quota), quota // width), height)
        shapes[name] = rows, min(quota // rows, width)
        rank -= math.prod(shapes[name])
    return shapes


def bases(weight: Tensor, shape: tuple[int, int], seed: int) -> tuple[Vector, Vector]:
    """U and V, with orthonormal columns, for a core of this shape."""
    matrix = _matrix(weight)
    return _leading(matrix.T, shape[0], rng.word(seed, 1)), _leading(matrix, shape[1], seed)


def gain(weight: Tensor, shape: tuple[int, int], seed: int) -> float:
    """About the root mean square of W's leading singular values: the scale of a change to it."""
    matrix = _matrix(weight)
    directions = _leading(matrix, min(shape), seed)
    return float(np.linalg.norm(matrix @ directions)) / math.sqrt(min(shape)) or 1.0


def _matrix(weight: Tensor) -> Vector:
    """A convolution's kernel has a row for each output channel."""
    return weight.detach().flatten(1).cpu().double().numpy()


def _leading(matrix: Vector, count: int, seed: int) -> Vector:
    start = rng.normals(seed, matrix.shape[1] * count).reshape(-1, count)
    basis = start
    for _ in range(_ITERATIONS):
        image = matrix.T @ (matrix @ basis)
        basis, triangle = np.linalg.qr(image + _NUDGE * (np.abs(image).max() or 1.0) * start)
        basis *= np.copysign(1.0, np.diag(triangle))
    return basis
