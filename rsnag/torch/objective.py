"""A PyTorch module, its loss and one site's data, as an objective for `rsnag.minimize`."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from rsnag.torch.batches import Batch, Batcher, Collate, fingerprint_of
from rsnag.torch.criterion import Criterion, LossFunction, in_mode, require_gradient
from rsnag.torch.weighing import Scales, Weighed
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_worker.objectives.custom import Smoothness

log = logging.getLogger("rsnag")

_Weighted = tuple[Batch, float]
"""A batch, and the factor that turns its loss into its part of the site's mean."""

_THRIFT = 16
"""How many times smaller the batches of set-up's backward passes are under the forward oracle."""


class TorchObjective:
    """The mean of `loss(module(inputs), targets)` over a site's rows.

    `data` is a tensor of inputs, with `targets` beside it; a tuple `(inputs, ..., targets)`; or a
    Dataset of such tuples, or of dicts, which `collate_fn` joins. `loss` returns its batch's mean,
    as PyTorch's losses do by default. If it is None, the module returns its own `.loss`.
    Class weights, `ignore_index` and padding count as they would on all sites' rows pooled.
    The variables are the parameters that require gradients. The module runs in eval mode, so that
    the objective is one fixed function, and is left unchanged until `finish`.

    `oracle="backward"` takes a gradient and projects it. `oracle="forward"` takes one forward-mode
    derivative for each column of the sketch, and stores no activations.
    Without `smoothness`, the constants are estimated. The guarantees are for convex objectives.
    """

    def __init__(
        self,
        module: nn.Module,
        loss: LossFunction | None,
        data: Any,
        targets: Any = None,
        *,
        batch_size: int = 1024,
        oracle: str = "backward",
        smoothness: Smoothness | None = None,
        collate_fn: Collate | None = None,
    ) -> None:
        if oracle not in ("backward", "forward"):
            raise InputError(f"oracle must be 'backward' or 'forward', not {oracle!r}.")
        self._module, self._criterion = module, Criterion(module, loss)
        self._parameters = self._criterion.trainable
        self._shard = Batcher(data if targets is None else (data, targets), batch_size, collate_fn)
        self._forward = oracle == "forward"
        self.dimension = sum(parameter.numel() for parameter in self._parameters.values())
        self.rows = self._shard.rows
        self.smoothness = smoothness
        self._batch_weights: dict[int, list[float]] = {}

    @property
    def total_weight(self) -> float:
        """The divisor of this site's mean: its rows, or the weight of the targets that count."""
        return sum(self._weights(1))

    @property
    def fingerprint(self) -> bytes:
        """A hash of the data alone: a replacement worker starts with other random weights."""
        return fingerprint_of(batch for batch, _ in self._shard.in_order())

    def start(self) -> Vector:
        """The module's parameters as they are now, flattened in its own order."""
        return _flat(self._parameters.values())

    def finish(self, x: Vector) -> None:
        """Write x into the module."""
        with torch.no_grad():
            for parameter, values in zip(self._parameters.values(), self._shaped(x), strict=True):
                parameter.copy_(values)

    def value(self, x: Vector) -> float:
        point = self._shaped(x)
        with _evaluating(self._module), torch.no_grad():
            return sum(self._share(point, batch).item() for batch in self._batches())

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        point = [tensor.requires_grad_() for tensor in self._shaped(x)]
        value, gradient = 0.0, np.zeros(self.dimension)
        with _evaluating(self._module), torch.enable_grad():
            for batch in self._batches():
                share = self._share(point, batch)
                require_gradient(share)
                value += share.item()
                gradient += _flat(_gradients(share, point))
        return value, gradient

    def hessian_vector(self, x: Vector, v: Vector) -> Vector:
        """Raises NotImplementedError if an operator cannot be differentiated twice."""
        point, direction = [tensor.requires_grad_() for tensor in self._shaped(x)], self._shaped(v)
        product = np.zeros(self.dimension)
        with _evaluating(self._module), _plain_kernels(), torch.enable_grad():
            for batch in self._batches(_THRIFT if self._forward else 1):
                share = self._share(point, batch)
                try:
                    pairs = zip(_gradients(share, point, again=True), direction, strict=True)
                    derivative: Any = sum((g * d).sum().to(share.device) for g, d in pairs)
                    product += _flat(_gradients(derivative, point))
                except RuntimeError as error:
                    raise NotImplementedError(str(error)) from error
        return product

    @property
    def directional_derivatives(self) -> Callable[[Vector, Iterable[Vector]], Vector] | None:
        """The forward oracle, or None if the backward one was chosen."""
        return self._along if self._forward else None

    def _along(self, x: Vector, directions: Iterable[Vector]) -> Vector:
        """One direction at a time: vmap would multiply the memory, and refuses branches on data."""
        point = self._shaped(x)
        with _evaluating(self._module), _plain_kernels(), torch.no_grad():
            tangents = map(self._shaped, directions)
            return np.array([self._derivative(point, tangent) for tangent in tangents])

    def _derivative(self, point: list[Tensor], tangent: list[Tensor]) -> float:
        derivative = 0.0
        for batch in self._batches():
            try:
                pair = torch.func.jvp(lambda p, b=batch: self._share(p, b), (point,), (tangent,))
            except RuntimeError as error:
                raise InputError(
                    "PyTorch cannot differentiate this module in forward mode "
                    f"({str(error).splitlines()[0]}). Use oracle='backward'."
                ) from error
            derivative += pair[1].item()
        return derivative

    def _shaped(self, x: Vector) -> list[Tensor]:
        """x cut into tensors with the shapes, types and devices of the parameters."""
        parameters = self._parameters.values()
        pieces = torch.split(torch.tensor(np.ascontiguousarray(x)), [p.numel() for p in parameters])
        return [piece.view(p.shape).to(p) for piece, p in zip(pieces, parameters, strict=True)]

    def _share(self, point: list[Tensor], batch: _Weighted) -> Tensor:
        """What this batch adds to the mean loss."""
        named = dict(zip(self._parameters, point, strict=True))
        return self._criterion(named, batch[0]).mean() * batch[1]

    def _batches(self, shrink: int = 1) -> Iterator[_Weighted]:
        """Without those in which no target counts, whose mean would be 0/0."""
        weights = self._weights(shrink)
        total = sum(weights)
        for (batch, _), weight in zip(self._shard.in_order(shrink), weights, strict=True):
            if weight:
                yield batch, (1 if self._criterion.is_summed else weight) / total

    def _weights(self, shrink: int) -> list[float]:
        """What the loss divides each batch's sum by, found by watching it once."""
        if shrink not in self._batch_weights:
            with _evaluating(self._module), torch.no_grad():
                scales = Scales(self._criterion, self._shard)
                found = [scales.weigh(*batch) for batch in self._shard.in_order(shrink)]
            if shrink == 1:
                _check_weights(scales.is_additive, found)
            self._batch_weights[shrink] = [each.weight for each in found]
        return self._batch_weights[shrink]


def _check_weights(is_additive: bool, batches: Sequence[Weighed]) -> None:
    if is_mixed := any(batch.is_mixed for batch in batches):
        log.warning(
            "The loss changes or adds to a mean with class weights or ignored targets. "
            "All of it is weighted as that mean is, which is exact only if the rest does "
            "not depend on the rows."
        )
    if is_additive or is_mixed:
        return
    if len(batches) == 1:
        log.warning("The loss is not a mean over rows or tokens. Sites are weighted by their rows.")
    else:
        raise InputError(
            "the loss is not a mean over rows or tokens, so the objective would change with "
            "batch_size. Return a sum divided by its count, and use no random augmentation; or "
            "make batch_size the number of rows."
        )


def _flat(tensors: Iterable[Tensor]) -> Vector:
    return torch.cat([t.detach().to_dense().cpu().double().reshape(-1) for t in tensors]).numpy()


def _gradients(scalar: Tensor, point: list[Tensor], again: bool = False) -> Sequence[Tensor]:
    return torch.autograd.grad(scalar, point, create_graph=again, materialize_grads=True)


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    with in_mode(module, training=False), ExitStack() as stack:
        if any(isinstance(part, nn.RNNBase) for part in module.modules()):
            # Their fused kernels have no forward mode, and cuDNN's no gradient in eval mode.
            stack.enter_context(_disabled(torch.backends.cudnn))
            stack.enter_context(_disabled(torch.backends.mkldnn))
        yield


@contextmanager
def _disabled(backend: Any) -> Iterator[None]:
    enabled, backend.enabled = backend.enabled, False
    try:
        yield
    finally:
        backend.enabled = enabled


@contextmanager
def _plain_kernels() -> Iterator[None]:
    """Fused attention has neither a forward mode nor a second derivative."""
    fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fast)
