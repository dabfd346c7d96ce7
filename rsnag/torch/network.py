"""A module whose weights follow a flat vector x, as a recipe says."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from rsnag.torch import subspace
from rsnag.torch.recipe import Part, Recipe, owner, tensors_of, tied
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError


class _Whole:
    """A parameter that is trained as it is: its start, plus its run of x."""

    def __init__(self, part: Part, parameter: Tensor, start: Tensor) -> None:
        self.part = part
        self.parameter = parameter
        self._start = start

    def weight(self, values: Tensor) -> Tensor:
        """The parameter's value for this run of x."""
        change = self._change(values.to(self._start.device).view(self.part.shape))
        return torch.add(self._start, change, alpha=self.part.rate).to(self.parameter.dtype)

    def prepare(self, stack: ExitStack) -> None:
        """Be ready for `load` and `gradient` until the stack closes."""
        self.parameter.requires_grad_()

    def load(self, values: Tensor) -> None:
        self.parameter.data = self.weight(values)
        self.parameter.grad = None

    def gradient(self) -> Tensor | None:
        """In its run of x, over its rate. None if the loss did not use it."""
        gradient = self.parameter.grad
        return None if gradient is None else gradient.to_dense()

    def _change(self, values: Tensor) -> Tensor:
        return values


class _Core(_Whole):
    """A weight W + U C Vᵀ. The gradient in C is the sketch Uᵀ ∇W V."""

    def __init__(self, part: Part, parameter: Tensor, seed: int) -> None:
        super().__init__(part, parameter, parameter.data)
        dtype = torch.promote_types(parameter.dtype, torch.float32)
        rows, columns = part.shape
        bases = subspace.bases(parameter, (rows, columns), seed)
        self._left, self._right = (torch.tensor(b).to(parameter.device, dtype) for b in bases)

    def gradient(self) -> Tensor | None:
        if (gradient := super().gradient()) is None:
            return None
        return self._left.T @ gradient.flatten(1).to(self._left) @ self._right

    def _change(self, values: Tensor) -> Tensor:
        return (self._left @ values.to(self._left) @ self._right.T).view(self._start.shape)


class _LinearCore(_Core):
    """The same for a plain linear layer, which adds its input times V Cᵀ Uᵀ to its output.

    That never forms ∇W, which is a third of the work of a step.
    """

    def __init__(self, part: Part, layer: nn.Linear, seed: int) -> None:
        super().__init__(part, layer.weight, seed)
        self._layer = layer

    def prepare(self, stack: ExitStack) -> None:
        self.parameter.data = self._start
        stack.enter_context(self._layer.register_forward_hook(self._add, prepend=True))

    def load(self, values: Tensor) -> None:
        self._core = (self.part.rate * values).to(self._left).view(self.part.shape)
        self._core.requires_grad_()

    def gradient(self) -> Tensor | None:
        return self._core.grad

    def _add(self, layer: nn.Module, inputs: Any, output: Tensor) -> Tensor:
        sketch = inputs[0] @ self._right.to(output) @ self._core.T.to(output)
        change: Tensor = sketch @ self._left.T.to(output)
        return output + change


class Network:
    """The module keeps its own weights, except while it is `borrowed` and after `write`."""

    def __init__(self, module: nn.Module, recipe: Recipe) -> None:
        self._module = module
        self._tensors = tensors_of(module)
        if name := recipe.mismatch(self._tensors):
            text = (
                f"the module's {name} differs from that of the network that is being fine-tuned. "
                "Load the same pretrained weights everywhere. If it is a new layer, call "
                "torch.manual_seed with the same seed before building the module."
            )
            raise InputError(text, redacted=text)
        self._sizes = [math.prod(part.shape) for part in recipe.parts]
        new = [math.prod(part.shape) for part in recipe.parts if part.kind == "new"]
        starts, shared = iter(torch.tensor(recipe.starts).split_with_sizes(new)), tied(module)
        self._parts: list[_Whole] = []
        for part in recipe.parts:
            parameter = self._tensors[part.name]
            if part.kind == "core" and id(parameter) not in shared and _is_plain(module, part.name):
                layer: Any = owner(module, part.name)
                self._parts.append(_LinearCore(part, layer, recipe.seed))
            elif part.kind == "core":
                self._parts.append(_Core(part, parameter, recipe.seed))
            elif part.kind == "new":
                start = next(starts).view(part.shape).to(parameter.device)
                self._parts.append(_Whole(part, parameter, start))
            else:
                self._parts.append(_Whole(part, parameter, parameter.data))

    def tensor(self, x: Vector) -> Tensor:
        """x on the module's device, in at least single precision."""
        first = self._parts[0].parameter
        dtype = torch.promote_types(first.dtype, torch.float32)
        return torch.tensor(x, dtype=dtype, device=first.device)

    def write(self, x: Vector) -> None:
        """Make the result the module's ordinary weights. Their old tensors are not overwritten."""
        for each, values in zip(
            self._parts, self.tensor(x).split_with_sizes(self._sizes), strict=True
        ):
            each.parameter.data = each.weight(values)

    @contextmanager
    def borrowed(self, for_training: bool) -> Iterator[None]:
        """Whatever happens to the module's parameters and stored buffers inside is undone."""
        with ExitStack() as stack:
            for name, tensor in self._tensors.items():
                if isinstance(tensor, nn.Parameter):
                    stack.callback(
                        _put_back, tensor, tensor.data, tensor.grad, tensor.requires_grad
                    )
                    tensor.requires_grad_(False)
                else:
                    place = owner(self._module, name), name.rpartition(".")[2]
                    stack.callback(setattr, *place, tensor)
                    setattr(*place, tensor.clone())
            for each in self._parts if for_training else ():
                each.prepare(stack)
            yield

    def load(self, x: Tensor) -> None:
        """Stand at x for one backward pass. The module must be borrowed for training."""
        for each, values in zip(self._parts, x.split_with_sizes(self._sizes), strict=True):
            each.load(values)

    def gradient(self, into: Tensor) -> None:
        """That pass's gradient in x, each part's over its rate."""
        for each, run in zip(self._parts, into.split_with_sizes(self._sizes), strict=True):
            if (gradient := each.gradient()) is None:
                run.zero_()
            else:
                run.copy_(gradient.reshape(-1))


def _is_plain(module: nn.Module, name: str) -> bool:
    """Whether this weight is used by calling its layer, which attention's output layer is not."""
    return type(owner(module, name)) is nn.Linear and name.rpartition(".")[2] == "weight"


def _put_back(parameter: Tensor, data: Tensor, grad: Tensor | None, requires_grad: bool) -> None:
    parameter.data = data
    parameter.grad = grad
    parameter.requires_grad_(requires_grad)
