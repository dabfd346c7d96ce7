"""A module and its loss, as a function of a batch, and what that loss is a mean over."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rsnag.torch.batches import Batch, mapped
from rsnag_common.errors import InputError

LossFunction = Callable[[Any, Any], Tensor]

_TARGET_NAMES = ("labels", "label", "targets", "target")
_DIVISIONS = (torch.div, Tensor.div, Tensor.__truediv__)


class Criterion:
    """With no `loss`, the batch holds the module's arguments, and the module returns the loss."""

    def __init__(self, module: nn.Module, loss: LossFunction | None) -> None:
        self.module = module
        self.trainable = _trainable(module)
        self.is_summed = getattr(loss, "reduction", None) == "sum"
        self._loss = loss

    def __call__(self, tensors: Mapping[str, Tensor], batch: Batch) -> Tensor:
        """The loss, with these tensors standing in for the module's own of the same names."""
        first = next(iter(self.trainable.values()))
        batch = mapped(
            batch, lambda t: t.to(first) if t.is_floating_point() else t.to(first.device)
        )
        if self._loss is None:
            return _own_loss(self._output(tensors, batch))
        inputs, targets = _apart(batch)
        output = self._output(tensors, inputs)
        if getattr(self._loss, "__module__", "").startswith("torch.nn"):
            output = getattr(output, "logits", output)
        return self._loss(output, targets)

    def _output(self, tensors: Mapping[str, Tensor], inputs: Batch) -> Any:
        if isinstance(inputs, Mapping):
            return torch.func.functional_call(self.module, dict(tensors), (), dict(inputs))
        return torch.func.functional_call(self.module, dict(tensors), tuple(inputs))


class LossWatcher(TorchFunctionMode):
    """Watches a module and its loss for means that do not divide by the rows, and for classes.

    Accuracy is read off the loss's own arguments, so shifted and ignored labels count rightly.
    """

    def __init__(self) -> None:
        self.divisors: list[float] = []
        """Of each mean cross-entropy."""
        self.is_uneven = False
        self.mean: Any = None
        """The last of those means."""
        self.division: tuple[Any, float] = None, 0.0
        """The result and divisor of the last division of one number by another."""
        self.classified = self.correct = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in (nn.functional.cross_entropy, nn.functional.nll_loss):
            self._note_classes(_arguments(func, args, kwargs), result)
        elif func is nn.functional.binary_cross_entropy_with_logits:
            given = _arguments(func, args, kwargs)
            self._count((given["input"] > 0) == (given["target"] > 0.5))
        elif func in _DIVISIONS and len(args) == 2 and not result.ndim:
            self.division = result, float(args[1])
        return result

    def divisor(self, loss: Tensor, rows: int, by_hand: bool) -> float:
        """What the loss divided its sum by. `by_hand` trusts a last division in the user's code."""
        if by_hand and self.division[0] is loss:
            return self.division[1]
        return self.divisors[0] if self.divisors else rows

    def _note_classes(self, given: Mapping[str, Any], result: Tensor) -> None:
        scores, target, weight = given["input"], given["target"], given["weight"]
        axis = min(scores.ndim - 1, 1)
        if target.is_floating_point():
            self._count(scores.argmax(axis) == target.argmax(axis))
            return
        counts = target != given["ignore_index"]
        self._count((scores.argmax(axis) == target)[counts])
        if given["reduction"] == "mean":
            counted = target[counts].long()
            total = len(counted) if weight is None else weight.double()[counted].sum()
            self.divisors.append(float(total))
            self.is_uneven |= weight is not None or len(counted) < target.numel()
            self.mean = result

    def _count(self, is_right: Tensor) -> None:
        self.classified += is_right.numel()
        self.correct += int(is_right.sum())


@contextmanager
def in_mode(module: nn.Module, training: bool) -> Iterator[None]:
    """Afterwards, each part of the module is in the mode that it had."""
    modes = [(part, part.training) for part in module.modules()]
    module.train(training)
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def require_gradient(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise InputError(
            "the loss does not depend on the module's parameters. Check for argmax, "
            "detach or no_grad on the way from one to the other."
        )


def _arguments(func: Any, args: Any, kwargs: Any) -> Mapping[str, Any]:
    call = inspect.signature(func).bind(*args, **(kwargs or {}))
    call.apply_defaults()
    return call.arguments


def _apart(batch: Batch) -> tuple[Batch, Any]:
    """The module's arguments, and the targets."""
    if isinstance(batch, Mapping):
        for name in _TARGET_NAMES:
            if name in batch:
                return {key: part for key, part in batch.items() if key != name}, batch[name]
        raise InputError(f"The batch has {', '.join(batch)}, and `loss` needs `labels` too.")
    if len(batch) < 2:
        raise InputError("The data must be inputs and targets, but a row has just one part.")
    *inputs, targets = batch
    return inputs[0] if len(inputs) == 1 and isinstance(inputs[0], Mapping) else inputs, targets


def _own_loss(output: Any) -> Tensor:
    loss = output.get("loss") if isinstance(output, Mapping) else getattr(output, "loss", output)
    if isinstance(loss, tuple) and loss:
        loss = loss[0]
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise InputError(
            "The module returned no loss. Put `labels` in each row, or pass a function as `loss`."
        )
    return loss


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
