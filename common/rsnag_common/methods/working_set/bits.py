"""Integers, vectors of them and subsets, as one stream of bits.

This method's messages are often a few dozen bytes, or a million entries that are nearly all zero.
Deflate's tables outweigh the former, and its bit a symbol the latter. So numbers are written in
Golomb's codes, with the order that suits each vector, and a sparse vector as gaps and values.
Rice's form of the code (Golomb 1966; Rice 1979) suits geometric tails, and the exponential form
(Teuhola 1978) heavy ones. A vector's unary parts come before its binary parts, so that NumPy can
write and read each in one pass.
"""

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Indices
from rsnag_common.coding.quantiser import unfold
from rsnag_common.errors import ProtocolError

Integers = NDArray[np.int64]

WIDEST = 52
"""The bits of the largest magnitude that can be written."""

_ZERO = ord("0")
_SHORT = 16
"""A vector with fewer entries is never worth writing as a sparse one."""


class Writer:
    def __init__(self) -> None:
        self._digits: list[bytes] = []
        """The lowest bit of each byte is one of the stream's."""

    def finish(self) -> bytes:
        return np.packbits(np.frombuffer(b"".join(self._digits), np.uint8) & 1).tobytes()

    def flag(self, value: bool) -> None:
        self._digits.append(b"1" if value else b"0")

    def natural(self, value: int, order: int = 0) -> None:
        """In the exponential Golomb code, which spends order + 1 bits on the smallest values."""
        digits = f"{value + (1 << order):b}".encode()
        self._digits.append(b"0" * (len(digits) - 1 - order) + digits)

    def integer(self, value: int, order: int = 0) -> None:
        self.natural(2 * value if value >= 0 else -2 * value - 1, order)

    def integers(self, values: Integers) -> None:
        """A vector whose length the reader knows."""
        is_sparse = False
        if len(values) >= _SHORT:
            is_sparse = bool(5 * np.count_nonzero(nonzero := values != 0) < 2 * len(values))
            self.flag(is_sparse)
        if is_sparse:
            self.subset(places := nonzero.nonzero()[0])
            values = values[places]
        self._naturals(((values << 1) ^ (values >> 63)) - is_sparse)

    def subset(self, places: Indices) -> None:
        """Ascending places in a range whose length the reader knows."""
        self.natural(len(places))
        gaps = places.astype(np.int64)
        gaps[1:] -= places[:-1] + 1
        self._naturals(gaps)

    def _naturals(self, values: Integers) -> None:
        """Every value's unary part, and then every value's binary part."""
        if not len(values):
            return
        order, is_rice = _best_code(values)
        self.natural(order, 1)
        self.flag(is_rice)
        if is_rice:
            unary = values >> order
            tail = np.empty((len(values), order), np.uint8)
            for place in range(order):
                tail[:, place] = values >> (order - 1 - place)
        else:
            values = values + (1 << order)
            widths = np.frexp(values)[1].astype(np.int64) - 1
            unary = widths - order
            tail = (values.repeat(widths) >> _shifts(widths)).astype(np.uint8)
        stops = (unary + 1).cumsum()
        head = np.zeros(stops[-1], np.uint8)
        head[stops - 1] = 1
        self._digits += [head.tobytes(), tail.tobytes()]


class Reader:
    """Undoes a `Writer`, call for call. Raises ProtocolError for whatever none could write."""

    def __init__(self, data: bytes) -> None:
        self._bits = np.unpackbits(np.frombuffer(data, np.uint8))
        self._digits = (self._bits | _ZERO).tobytes()
        self._at = 0

    def finish(self) -> None:
        rest = self._digits[self._at :]
        _require(len(rest) < 8 and b"1" not in rest)

    def flag(self) -> bool:
        return self._digits[self._take(1)] == b"1"

    def natural(self, order: int = 0) -> int:
        zeros = self._digits.find(b"1", self._at) - self._at
        _require(0 <= zeros <= WIDEST)
        return int(self._digits[self._take(2 * zeros + order + 1)], 2) - (1 << order)

    def integer(self, order: int = 0) -> int:
        return int(unfold(self.natural(order)))

    def integers(self, count: int) -> Integers:
        if count >= _SHORT and self.flag():
            places, values = self.subset(count), np.zeros(count, np.int64)
            values[places] = unfold(self._naturals(len(places)) + 1)
            return values
        return np.asarray(unfold(self._naturals(count)))

    def subset(self, size: int) -> Indices:
        count = self.natural()
        _require(count <= size)
        gaps = self._naturals(count)
        places = (gaps + 1).cumsum() - 1
        _require(not count or (gaps.max() < size and places[-1] < size))
        return np.asarray(places, np.intp)

    def _naturals(self, count: int) -> Integers:
        if not count:
            return np.zeros(0, np.int64)
        order, is_rice = self.natural(1), self.flag()
        stops = self._bits[self._at :].view(bool).nonzero()[0][:count]
        _require(len(stops) == count and order <= WIDEST + 1)
        self._take(int(stops[-1]) + 1)
        unary = stops.astype(np.int64)
        unary[1:] -= stops[:-1] + 1
        longest = int(unary.max())
        _require(order + (longest.bit_length() if is_rice else longest) <= WIDEST + 2)
        if is_rice:
            for column in self._bits[self._take(count * order)].reshape(count, order).T:
                unary = 2 * unary + column
            return unary
        widths = unary + order
        ends = widths.cumsum()
        sums = np.zeros(ends[-1] + 1, np.int64)  # if they wrap round, their differences still hold
        (self._bits[self._take(int(ends[-1]))] << _shifts(widths)).cumsum(out=sums[1:])
        heads = (1 << unary) - 1
        return np.asarray((heads << order) + (sums[ends] - sums[ends - widths]))

    def _take(self, count: int) -> slice:
        self._at += count
        _require(self._at <= len(self._digits))
        return slice(self._at - count, self._at)


def _best_code(values: Integers) -> tuple[int, bool]:
    """The order, and whether Rice's code is shorter than the exponential one for heavy tails."""
    total, largest = len(values), int(values.max())
    if largest < total:  # then a histogram is shorter than the values
        counts, values = np.bincount(values).astype(np.float64), np.arange(largest + 1)
    else:
        counts = np.ones(total)
    typical = int(np.frexp(values)[1] @ counts) // total
    orders = np.arange(max(typical - 1, 0), typical + 2)
    heads = values >> orders[:, None]
    lengths = np.array([heads, 2 * np.frexp(heads + 1)[1] - 2]) @ counts + orders * total
    is_exponential, best = divmod(int(lengths.argmin()), len(orders))
    return int(orders[best]), not is_exponential


def _shifts(widths: Integers) -> Integers:
    """For fields of these widths laid end to end, each bit's place in its field."""
    ends = widths.cumsum()
    return np.asarray(ends.repeat(widths) - np.arange(1, ends[-1] + 1))


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise ProtocolError("a damaged stream of bits")
