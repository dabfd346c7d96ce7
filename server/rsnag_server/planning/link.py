"""The description of a worker's network link."""

import re
from dataclasses import dataclass

from rsnag_common.errors import InputError

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0}
_NUMBER = r"(\d+\.?\d*|\.\d+)"
_FORM = re.compile(rf"{_NUMBER}([kmg]?)(?:bit|bit/s|bps),{_NUMBER}(us|ms|s)")


@dataclass(frozen=True)
class Link:
    bits_per_second: float
    """The rate of each direction."""
    round_trip: float
    """In seconds."""

    @classmethod
    def parse(cls, text: str) -> "Link":
        match = _FORM.fullmatch(str(text).lower().replace(" ", ""))
        if match is None or not float(match[1]):
            raise InputError(
                f"--link {text!r} is not a rate and a round trip. Write it as in 2mbit,20ms: "
                "a positive rate in bit, kbit, mbit or gbit, and a time in us, ms or s."
            )
        return cls(float(match[1]) * _PREFIXES[match[2]], float(match[3]) * _SECONDS[match[4]])

    def seconds(self, size: float, round_trips: float) -> float:
        """The time to move `size` bytes, one direction at a time."""
        return 8 * size / self.bits_per_second + round_trips * self.round_trip
