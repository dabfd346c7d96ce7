"""A site's rows in the forms that users have them, cut into batches."""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from rsnag_common.errors import InputError

Batch = Sequence[Any] | Mapping[str, Any]
"""The module's arguments, by position or by name, with the targets if the loss is apart."""

Collate = Callable[[list[Any]], Any]


class Batcher:
    """Takes columns (a tuple or dict of tensors), or a Dataset or list of tuples or dicts."""

    def __init__(
        self, data: Any, batch_size: int, collate_fn: Collate | None, name: str = "The data"
    ) -> None:
        if not (isinstance(batch_size, int | np.integer) and batch_size > 0):
            raise InputError(f"batch_size must be a positive integer, not {batch_size!r}.")
        self.batch_size = int(batch_size)
        self.is_stream = isinstance(data, IterableDataset)
        self._collate = collate_fn or default_collate
        self._has_rows = _has_rows(data, collate_fn is not None)
        self._data: Any = data if self._has_rows else _columns(data)
        if not self._has_rows:
            self.rows = len(next(tensors_in(self._data)))
        else:
            self.rows = len(data) if hasattr(data, "__len__") else sum(1 for _ in data)
        if not self.rows:
            raise InputError(f"{name} has no rows. Leave it out.")

    def take(self, indices: Sequence[int]) -> Batch:
        """These rows. A stream is read from its start."""
        if not self._has_rows:
            columns: Batch = mapped(self._data, lambda column: column[list(indices)])
            return columns
        if self.is_stream:
            stream = enumerate(itertools.islice(self._data, max(indices) + 1))
            found = {index: row for index, row in stream if index in indices}
            return self._collated([found[index] for index in indices])
        return self._collated([self._data[index] for index in indices])

    def in_order(self, shrink: int = 1) -> Iterator[tuple[Batch, int]]:
        """Every row once, in batches that are `shrink` times smaller, and each batch's length."""
        size = max(self.batch_size // shrink, 1)
        if self.is_stream:
            stream = iter(self._data)
            while rows := list(itertools.islice(stream, size)):
                yield self._collated(rows), len(rows)
            return
        for first in range(0, self.rows, size):
            run = range(first, min(first + size, self.rows))
            if self._has_rows:
                yield self.take(run), len(run)
            else:
                cut = slice(run.start, run.stop)
                yield mapped(self._data, lambda column, cut=cut: column[cut]), len(run)

    def spread(self, most: int) -> list[int]:
        """Up to `most` rows, evenly spaced, since data is often sorted."""
        count = min(most, self.rows)
        return [index * self.rows // count for index in range(count)]

    def _collated(self, rows: list[Any]) -> Batch:
        try:
            batch = self._collate(rows)
        except (RuntimeError, TypeError, ValueError, LookupError) as error:
            raise InputError(
                f"The rows cannot be joined into a batch ({type(error).__name__}: {error}). "
                "Rows of different lengths, or of text, need a collate_fn that makes tensors."
            ) from error
        return batch if isinstance(batch, Mapping | tuple | list) else (batch,)


def mapped(batch: Any, change: Callable[..., Tensor]) -> Any:
    """The batch with each tensor changed, however deeply it is nested."""
    if isinstance(batch, Mapping):
        return {name: mapped(part, change) for name, part in batch.items()}
    if type(batch) in (tuple, list):
        return type(batch)(mapped(part, change) for part in batch)
    return change(batch) if isinstance(batch, Tensor) else batch


def tensors_in(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping | tuple | list):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from tensors_in(part)


def octets(tensor: Tensor) -> memoryview:
    packed = tensor.detach().to_dense().cpu().clone(memory_format=torch.contiguous_format)
    return packed.view(-1).view(torch.uint8).numpy().data


def fingerprint_of(batches: Iterable[Batch]) -> bytes:
    """Column by column, so that the size of the batches does not matter unless they are padded."""
    digests: dict[int, Any] = defaultdict(hashlib.sha256)
    for batch in batches:
        for column, tensor in enumerate(tensors_in(batch)):
            digests[column].update(octets(tensor))
    return b"".join(digest.digest() for digest in digests.values())


def _has_rows(data: Any, is_collated: bool) -> bool:
    """Whether `data[k]` is a row. A list may also hold columns."""
    if isinstance(data, Dataset):
        return True
    if isinstance(data, tuple | Mapping | Tensor | np.ndarray | DataLoader | str):
        return False
    if not isinstance(data, list):
        return hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if is_collated or not data or isinstance(data[0], Mapping):
        return True
    return isinstance(data[0], tuple) and not all(map(np.isscalar, data[0]))


def _columns(data: Any) -> Batch:
    if not (isinstance(data, tuple | list | Mapping) and len(data) > 1):
        raise InputError(
            "The data must be inputs and targets, or a Dataset of tuples or dicts, "
            f"not {type(data).__name__}. For a DataLoader, pass its `.dataset`."
        )
    given = data.values() if isinstance(data, Mapping) else data
    try:
        columns = [
            c.detach() if isinstance(c, Tensor) else torch.tensor(np.array(c)) for c in given
        ]
    except (TypeError, ValueError) as error:
        raise InputError(f"Inputs and targets must be tensors or arrays: {error}") from None
    if any(column.layout != torch.strided for column in columns):
        raise InputError("Sparse tensors cannot be cut into batches. Pass a Dataset of dense rows.")
    if len({column.shape[:1] for column in columns}) > 1 or not columns[0].ndim:
        shapes = " and ".join(str(tuple(column.shape)) for column in columns)
        raise InputError(f"Inputs and targets need the same number of rows, but are {shapes}.")
    return dict(zip(data, columns, strict=True)) if isinstance(data, Mapping) else columns
