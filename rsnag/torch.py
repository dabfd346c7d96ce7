"""A PyTorch module, its loss and one site's data, as an objective for `rsnag.minimize`."""

import hashlib
import inspect
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_worker.objectives.custom import Smoothness

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "rsnag.torch needs PyTorch, which is an extra: `pip install 'rsnag[torch]'`.", name="torch"
    ) from error
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Dataset

__all__ = ["TorchObjective"]

log = logging.getLogger("rsnag")

_Batch = Sequence[Tensor]
"""The module's arguments, then the targets."""

_Weighted = tuple[_Batch, float]
"""A batch, and the factor that turns its loss into its part of the site's mean."""

_THRIFT = 16
"""How many times smaller the batches of set-up's backward passes are under the forward oracle."""


class TorchObjective:
    """The mean of `loss(module(inputs), targets)` over a site's rows.

    `data` is a tensor of inputs, with `targets` beside it; a tuple `(inputs, ..., targets)`; or a
    Dataset of such tuples. `loss` returns its batch's mean, as PyTorch's losses do by default.
    Class weights and `ignore_index` count as they would on all sites' rows pooled.
    The variables are the parameters that require gradients. The module runs in eval mode, so that
    the objective is one fixed function, and is left unchanged until `finish`.

    `oracle="backward"` takes a gradient and projects it. `oracle="forward"` takes one forward-mode
    derivative for each column of the sketch, and stores no activations.
    Without `smoothness`, the constants are estimated. The guarantees are for convex objectives.
    """

    def __init__(
        self,
        module: nn.Module,
        loss: Callable[[Any, Tensor], Tensor],
        data: Any,
        targets: Any = None,
        *,
        batch_size: int = 1024,
        oracle: str = "backward",
        smoothness: Smoothness | None = None,
    ) -> None:
        if oracle not in ("backward", "forward"):
            raise InputError(f"oracle must be 'backward' or 'forward', not {oracle!r}.")
        if not (isinstance(batch_size, int | np.integer) and batch_size > 0):
            raise InputError(f"batch_size must be a positive integer, not {batch_size!r}.")
        self._module, self._loss = module, loss
        self._parameters = _trainable(module)
        self._shard = _Shard(data if targets is None else (data, targets), int(batch_size))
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
        digests: dict[int, Any] = defaultdict(hashlib.sha256)  # by column, whatever the batch size
        for batch in self._shard.batches():
            for column, tensor in enumerate(batch):
                packed = tensor.cpu().clone(memory_format=torch.contiguous_format)
                digests[column].update(packed.view(-1).view(torch.uint8).numpy().data)
        return b"".join(digest.digest() for digest in digests.values())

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
                if not share.requires_grad:
                    raise InputError(
                        "the loss does not depend on the module's parameters. Check for argmax, "
                        "detach or no_grad on the way from one to the other."
                    )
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
        return self._loss(*self._run(point, batch[0])).mean() * batch[1]

    def _run(self, point: list[Tensor], batch: _Batch) -> tuple[Any, Tensor]:
        """The module's output, and the targets beside it."""
        first = point[0]
        *inputs, targets = (
            t.to(first) if t.is_floating_point() else t.to(first.device) for t in batch
        )
        named = dict(zip(self._parameters, point, strict=True))
        return torch.func.functional_call(self._module, named, tuple(inputs)), targets

    def _batches(self, shrink: int = 1) -> Iterator[_Weighted]:
        """Without those in which no target counts, whose mean would be 0/0."""
        weights = self._weights(shrink)
        summed, total = getattr(self._loss, "reduction", None) == "sum", sum(weights)
        for batch, weight in zip(self._shard.batches(shrink), weights, strict=True):
            if weight:
                yield batch, (1 if summed else weight) / total

    def _weights(self, shrink: int) -> list[float]:
        """What the loss divides each batch's sum by, found by watching it once."""
        known = self._batch_weights
        if shrink not in known:
            point, weights, is_mixed = self._shaped(self.start()), [], False
            with _evaluating(self._module), torch.no_grad():
                for batch in self._shard.batches(shrink):
                    output, targets = self._run(point, batch)
                    with _Divisors() as seen:
                        loss = self._loss(output, targets)
                    weights.append(seen.divisors[0] if seen.divisors else len(targets))
                    is_mixed |= seen.is_uneven and seen.result is not loss
            if is_mixed:
                log.warning(
                    "The loss changes or adds to a mean with class weights or ignored targets. "
                    "All of it is weighted as that mean is, which is exact only if the rest does "
                    "not depend on the rows."
                )
            known[shrink] = weights
        return known[shrink]


class _Divisors(TorchFunctionMode):
    """Watches a loss, be it a module or a function, for means that do not divide by the rows."""

    def __init__(self) -> None:
        self.divisors: list[float] = []
        self.is_uneven = False
        self.result: Any = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in (nn.functional.cross_entropy, nn.functional.nll_loss):
            call = inspect.signature(func).bind(*args, **(kwargs or {}))
            call.apply_defaults()
            target, weight = call.arguments["target"], call.arguments["weight"]
            if call.arguments["reduction"] == "mean" and not target.is_floating_point():
                counted = target[target != call.arguments["ignore_index"]].long()
                total = len(counted) if weight is None else weight.double()[counted].sum()
                self.divisors.append(float(total))
                self.is_uneven |= weight is not None or len(counted) < target.numel()
                self.result = result
        return result


class _Shard:
    """A site's rows, in batches that are the same on every pass."""

    def __init__(self, data: Any, batch_size: int) -> None:
        self._batch_size = batch_size
        self._data = data if isinstance(data, Dataset) else _columns(data)
        if not isinstance(self._data, Dataset):
            self.rows = len(self._data[-1])
        elif hasattr(data, "__len__"):
            self.rows = len(data)
        else:
            self.rows = sum(len(batch[-1]) for batch in self.batches())
        if not self.rows:
            raise InputError("The data has no rows. Leave this site out.")

    def batches(self, shrink: int = 1) -> Iterator[_Batch]:
        size = max(self._batch_size // shrink, 1)
        if not isinstance(self._data, Dataset):
            yield from zip(*(torch.split(column, size) for column in self._data), strict=True)
            return
        # A generator of its own, or every pass would move the caller's random stream.
        yield from map(_columns, DataLoader(self._data, size, generator=torch.Generator()))


def _columns(data: Any) -> list[Tensor]:
    if not (isinstance(data, tuple | list) and len(data) > 1):
        raise InputError(
            "The data must be inputs and targets, or a Dataset of (input, target) tuples, "
            f"not {type(data).__name__}. For a DataLoader, pass its `.dataset`."
        )
    try:
        columns = [c.detach() if isinstance(c, Tensor) else torch.tensor(np.array(c)) for c in data]
    except (TypeError, ValueError) as error:
        raise InputError(f"Inputs and targets must be tensors or arrays: {error}") from None
    if any(column.layout != torch.strided for column in columns):
        raise InputError("Sparse tensors cannot be cut into batches. Pass a Dataset of dense rows.")
    if len({column.shape[:1] for column in columns}) > 1 or not columns[0].ndim:
        shapes = " and ".join(str(tuple(column.shape)) for column in columns)
        raise InputError(f"Inputs and targets need the same number of rows, but are {shapes}.")
    return columns


def _trainable(module: nn.Module) -> dict[str, Tensor]:
    if not isinstance(module, nn.Module) or isinstance(module, torch.jit.ScriptModule):
        raise InputError(f"The model must be a plain nn.Module, not {type(module).__name__}.")
    found: dict[str, Tensor] = {n: p for n, p in module.named_parameters() if p.requires_grad}
    if not found:
        raise InputError("The module has no parameter that requires gradients. Unfreeze some.")
    for name, parameter in found.items():
        if isinstance(parameter, nn.UninitializedParameter):
            raise InputError(f"The parameter {name} has no shape yet. Call the module once first.")
        if parameter.is_complex():
            raise InputError(f"The parameter {name} is complex. Store it as two real ones.")
    return found


def _flat(tensors: Iterable[Tensor]) -> Vector:
    return torch.cat([t.detach().to_dense().cpu().double().reshape(-1) for t in tensors]).numpy()


def _gradients(scalar: Tensor, point: list[Tensor], again: bool = False) -> Sequence[Tensor]:
    return torch.autograd.grad(scalar, point, create_graph=again, materialize_grads=True)


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with ExitStack() as stack:
            if any(isinstance(part, nn.RNNBase) for part, _ in modes):
                # Their fused kernels have no forward mode, and cuDNN's no gradient in eval mode.
                stack.enter_context(_disabled(torch.backends.cudnn))
                stack.enter_context(_disabled(torch.backends.mkldnn))
            yield
    finally:
        for part, mode in modes:
            part.training = mode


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
