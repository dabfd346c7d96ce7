"""Which tensors of a network are trained, and how a flat vector x changes them.

The first site draws up the recipe. The coordinator hands it to every site and stores it with the
model, without reading it. It holds hashes of the pretrained weights, and none of their values.
"""

import hashlib
import json
import math
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from rsnag.torch import subspace
from rsnag.torch.batches import octets
from rsnag_common.errors import InputError
from rsnag_common.limits import MAX_MESSAGE_BYTES

_LARGEST_HEAD = 2**17
_HEAD_NAMES = ("head", "classifier", "fc")
_LAYERS = (nn.Linear, nn.modules.conv._ConvNd, nn.MultiheadAttention)

_CORE_RATE = 0.04
"""The default with a rank. A core moves by this times its layer's gain, over √(its side)."""
_FIRST_SHARE = 0.1
"""Of that rate, for the first core. It rises to all of it for the last: a change to an early layer
passes through all the others, and what was pretrained there is the most general."""
_DEEP = 36
"""With fewer cores than this, the rate falls at the same pace, and so less far."""
_HEAD_SHARE = 0.1
"""Of the core's rate, for what is trained whole beside it."""
_NEW_RATE = 0.004
_PRETRAINED_RATE = 0.05
"""Over a weight's inputs, since a step of Adam moves each output by the rate times their number."""


@dataclass(frozen=True)
class Part:
    """One tensor's run of x."""

    name: str
    kind: str
    """core: of the subspace. whole: added to the pretrained tensor. new: added to its start."""
    shape: tuple[int, ...]
    rate: float
    """Its peak learning rate, which is also the unit of its run of x."""


@dataclass(frozen=True)
class Recipe:
    seed: int
    digests: dict[str, str]
    """Of every parameter and buffer, by name."""
    parts: list[Part]
    starts: NDArray[np.float32]
    """The values of the new parts, one after another."""

    @property
    def dimension(self) -> int:
        return sum(math.prod(part.shape) for part in self.parts)

    def pack(self) -> bytes:
        text = json.dumps([self.seed, self.digests, list(map(astuple, self.parts))])
        return zlib.compress(text.encode() + b"\0" + self.starts.astype("<f4").tobytes())

    @classmethod
    def unpack(cls, data: bytes) -> "Recipe":
        try:
            plain = zlib.decompressobj().decompress(data, MAX_MESSAGE_BYTES)
            text, _, starts = plain.partition(b"\0")
            seed, digests, listed = json.loads(text)
            parts = [Part(name, kind, tuple(shape), rate) for name, kind, shape, rate in listed]
            return cls(seed, digests, parts, np.frombuffer(starts, "<f4"))
        except (zlib.error, ValueError, TypeError) as error:
            raise InputError(f"The list of trained weights is damaged ({error}).") from None

    def mismatch(self, tensors: Mapping[str, Tensor]) -> str:
        """The name of a tensor that is not as the recipe has it, or nothing."""
        found = _digests(tensors, {part.name for part in self.parts if part.kind == "new"})
        names = {**self.digests, **found}
        return next((name for name in names if found.get(name) != self.digests.get(name)), "")


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Its parameters and stored buffers. A tensor that is tied has the first of its names."""
    stored = module.state_dict().keys()
    buffers = {name: buffer for name, buffer in module.named_buffers() if name in stored}
    return {**dict(module.named_parameters()), **buffers}


def draw_up(module: nn.Module, rank: int | None, rate: float | None, seed: int) -> Recipe:
    tensors = tensors_of(module)
    trainable = {name: each for name, each in tensors.items() if each.requires_grad}
    new = _new_names(module, trainable)
    cores = {} if rank is None else _cores(module, trainable, new, rank)
    parts = []
    shares = _shares({name: tensor for name, tensor in trainable.items() if name in cores})
    for name, tensor in trainable.items():
        shape = tuple(tensor.shape)
        if name in cores:
            scale = subspace.gain(tensor, cores[name], seed) / math.prod(cores[name]) ** 0.25
            parts.append(
                Part(name, "core", cores[name], (rate or _CORE_RATE) * shares[name] * scale)
            )
        elif name in new:
            own = (rate or _CORE_RATE) * _HEAD_SHARE if cores else rate or _NEW_RATE
            parts.append(Part(name, "new", shape, own))
        elif not cores:
            inputs = math.prod(shape[1:] or shape) or 1
            own = rate or min(_PRETRAINED_RATE / inputs, _NEW_RATE)
            parts.append(Part(name, "whole", shape, own))
    starts = [trainable[name].detach().cpu().float().numpy().ravel() for name in new]
    return Recipe(
        seed, _digests(tensors, set(new)), parts, np.concatenate([[], *starts], dtype="f")
    )


def owner(module: nn.Module, name: str) -> nn.Module:
    return module.get_submodule(name.rpartition(".")[0])


def tied(module: nn.Module) -> set[int]:
    """The ids of parameters that several layers share."""
    uses = Counter(id(each) for _, each in module.named_parameters(remove_duplicate=False))
    return {key for key, count in uses.items() if count > 1}


def _cores(
    module: nn.Module, trainable: Mapping[str, Tensor], new: list[str], rank: int
) -> dict[str, tuple[int, int]]:
    weights = {
        name: tensor
        for name, tensor in trainable.items()
        if tensor.ndim > 1 and tensor.numel() and name not in new and _is_layer(owner(module, name))
    }
    if not weights:
        raise InputError(
            "`rank` covers linear and convolutional layers, and apart from its head or adapters "
            "the module has none that requires gradients. Leave out `rank`, or unfreeze some."
        )
    return subspace.core_shapes(weights, rank)


def _shares(weights: Mapping[str, Tensor]) -> dict[str, float]:
    """Of the rate, for each weight's core. The weights are in the module's order.

    Convolutions divide two shares among them. With batch norm's statistics fixed, nothing
    rescales their outputs, so that their changes compound from one to the next.
    """
    by_depth = np.geomspace(1, _FIRST_SHARE, max(len(weights), _DEEP))
    shares = dict(zip(reversed(list(weights)), by_depth.tolist(), strict=False))
    convolutions = [name for name, weight in weights.items() if weight.ndim > 2]
    for name in convolutions:
        shares[name] *= min(2 / len(convolutions), 1)
    return shares


def _is_layer(module: nn.Module) -> bool:
    return isinstance(module, _LAYERS) or type(module).__name__ == "Conv1D"  # GPT-2's linear layer


def _new_names(module: nn.Module, trainable: Mapping[str, Tensor]) -> list[str]:
    """The head and the adapters, which each site has initialised at random in its own way."""
    most = min(_LARGEST_HEAD, sum(each.numel() for each in module.parameters()) // 2)
    head = {id(each) for each in _head(module, most)} - tied(module)

    def is_new(name: str, tensor: Tensor) -> bool:
        is_pefts_head = ".modules_to_save." in name and tensor.numel() <= _LARGEST_HEAD
        return id(tensor) in head or is_pefts_head or "lora_" in name

    return [name for name, tensor in trainable.items() if is_new(name, tensor)]


def _head(module: nn.Module, most: int) -> list[nn.Parameter]:
    """The last child with layers, or one named as a head. If it is not small, its own head."""
    children = [
        (name in _HEAD_NAMES, place, child)
        for place, (name, child) in enumerate(module.named_children())
        if any(map(_is_layer, child.modules()))
    ]
    if not children:
        return []
    last = max(children)[2]
    size = sum(each.numel() for each in last.parameters())
    if size <= (_LARGEST_HEAD if _is_layer(last) else most):
        return list(last.parameters())
    return _head(last, most)


def _digests(tensors: Mapping[str, Tensor], new: set[str]) -> dict[str, str]:
    """Of the values as float32, so that widening the dtype changes none. New ones: the shape."""
    digests = {}
    for name, tensor in tensors.items():
        digest = hashlib.sha256(repr(tuple(tensor.shape)).encode())
        if name not in new and ".original_module." not in name:  # peft's unused copy of a head
            digest.update(octets(tensor.float() if tensor.is_floating_point() else tensor))
        digests[name] = digest.hexdigest()[:10]
    return digests
