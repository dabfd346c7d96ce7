"""What a site tells of its features before the first round: which it holds, and their curvature.

Neither end then sends a site's other features, and both can scale coordinates alike. Under masks
the same is known only of all sites together, and the coordinator tells them.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Vector
from rsnag_common.coding import quantiser
from rsnag_common.errors import ProtocolError
from rsnag_common.messages import Payload
from rsnag_common.problem.oracle import LinearOracle, Oracle
from rsnag_common.problem.task import Problem

Mask = NDArray[np.bool_]

_WORTH_DECLARING = 0.01
"""With this share of the features absent, skipping them repays the list within a few rounds."""
_EXPONENTS = range(-700, 1000)


def of_site(oracle: Oracle) -> Mask:
    """The coordinates that this site declares."""
    held = oracle.held()
    return held if 1 - held.mean() >= _WORTH_DECLARING else np.ones_like(held)


def pack(held: Mask, problem: Problem) -> Payload:
    """A compressed bit for each feature, or nothing if all are held."""
    if held.all():
        return Payload()
    mask = quantiser.deflate(np.packbits(held[:: problem.outputs]).tobytes())
    return Payload(mask, count=-(-len(mask) // 8))  # a 64-bit word counts as one scalar


def unpack(payload: Payload, problem: Problem) -> Mask:
    if not payload.values:
        return np.ones(problem.dimension, dtype=bool)
    features = problem.dimension // problem.outputs
    size = -(-features // 8)
    octets = quantiser.inflate(payload.values, size)
    if len(octets) != size:
        raise ProtocolError(f"a list of held features that does not cover all {features}")
    return np.repeat(np.unpackbits(octets, count=features).astype(bool), problem.outputs)


def worker_init(oracle: Oracle, problem: Problem, with_diagonal: bool) -> tuple[Payload, ...]:
    held = of_site(oracle)
    if not with_diagonal:
        return (pack(held, problem),)
    assert isinstance(oracle, LinearOracle)
    return pack(held, problem), pack_diagonal(oracle.diagonal(), held, problem)


def pooled_init(diagonal: Vector | None, problem: Problem) -> tuple[Payload, ...]:
    """Under masks, the `worker_init` of the one site that stands for all."""
    if diagonal is None:
        return (Payload(),)
    held = diagonal > 0
    return pack(held, problem), pack_diagonal(diagonal, held, problem)


def told(held: Mask, problem: Problem) -> tuple[Payload, ...]:
    """The start of a `coordinator_init`, for `travelling` to read."""
    return (pack(held, problem),) if problem.is_masked else ()


def travelling(
    oracle: Oracle, problem: Problem, coordinator_init: tuple[Payload, ...]
) -> tuple[Mask, tuple[Payload, ...]]:
    """The coordinates that travel to and from this site, and the rest of `coordinator_init`."""
    if not problem.is_masked:
        return of_site(oracle), coordinator_init
    return unpack(coordinator_init[0], problem), coordinator_init[1:]


def read_held(worker_inits: Sequence[Sequence[Payload]], problem: Problem) -> list[Mask]:
    if not all(worker_inits):
        raise ProtocolError("a WorkerInit without the features held")
    return [unpack(parts[0], problem) for parts in worker_inits]


def read_diagonal(
    worker_inits: Sequence[Sequence[Payload]], shares: Sequence[float], problem: Problem
) -> Vector:
    """diag 𝕃 without the penalty, rounded as it will reach the sites; 0 where none holds it."""
    if any(len(parts) != 2 for parts in worker_inits):
        raise ProtocolError("a WorkerInit without the features' curvature")
    total = np.zeros(problem.dimension)
    anywhere = np.zeros(problem.dimension, dtype=bool)
    for share, (mask, diagonal) in zip(shares, worker_inits, strict=True):
        held = unpack(mask, problem)
        total += share * unpack_diagonal(diagonal, held, problem)
        anywhere |= held
    return unpack_diagonal(pack_diagonal(total, anywhere, problem), anywhere, problem)


def pack_diagonal(diagonal: Vector, held: Mask, problem: Problem) -> Payload:
    """Each held feature's entry to the nearest power of two: a byte of octaves below the top."""
    entries = diagonal[held][:: problem.outputs]
    exponents = np.rint(np.log2(np.maximum(entries, 2.0 ** _EXPONENTS[0])))
    top = min(exponents.max(initial=_EXPONENTS[0]), _EXPONENTS[-1])
    octaves = np.clip(top - exponents, 0, 255).astype(np.uint8)
    return Payload(quantiser.deflate(octaves.tobytes()), len(entries), (float(top),))


def unpack_diagonal(payload: Payload, held: Mask, problem: Problem) -> Vector:
    count = int(held.sum()) // problem.outputs
    octaves = quantiser.inflate(payload.values, count)
    if len(octaves) != count or len(payload.numbers) != 1 or payload.numbers[0] not in _EXPONENTS:
        raise ProtocolError(f"curvatures that do not fit the {count} features held")
    diagonal = np.zeros(problem.dimension)
    exponents = int(payload.numbers[0]) - octaves.astype(np.int32)
    diagonal[held] = np.repeat(np.ldexp(1.0, exponents), problem.outputs)
    return diagonal
