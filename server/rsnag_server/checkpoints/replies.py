"""The sites' replies since the last checkpoint, appended to a file as they come.

The coordinator is a deterministic function of its checkpoint and these replies. So after a crash it
reads them back, asks no site for them again, and finds the workers that survived still in step.
The file only saves traffic: if it is torn, lost or from another release, the checkpoint is enough.
"""

import json
import struct
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from rsnag_server.checkpoints.atomic import create_private

_FORMAT_VERSION = 1
_RECORD = struct.Struct("<QI")
"""The length and CRC of what follows, which is fields, each after its length."""
_LENGTH = struct.Struct("<Q")


class Exchange(NamedTuple):
    digest: bytes
    """Of the requests."""
    note: bytes
    """JSON about any recovery that came before it ended, or empty."""
    replies: Sequence[bytes]
    """Empty for a site that was not asked."""


class ReplyLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._stream: IO[bytes] | None = None
        self._pending: deque[tuple[Exchange, int]] = deque()
        self._kept = 0
        """The length of the file up to the last exchange that was read back."""

    @property
    def is_replaying(self) -> bool:
        return bool(self._pending)

    @property
    def is_recording(self) -> bool:
        return self._stream is not None

    def load(self) -> dict[str, Any] | None:
        """Take up the file's exchanges, and return what `begin` was told about them."""
        try:
            (header, self._kept), *records = _records(self._path.read_bytes())
            origin: dict[str, Any] = json.loads(header[0])
        except (OSError, ValueError):
            return None
        if origin.get("format_version") != _FORMAT_VERSION:
            return None
        self._pending = deque((Exchange(f[0], f[1], f[2:]), end) for f, end in records)
        return origin

    def take(self, digest: bytes) -> Exchange | None:
        """The next exchange, if it answers these same requests."""
        if not self._pending or self._pending[0][0].digest != digest:
            return None
        exchange, self._kept = self._pending.popleft()
        return exchange

    def go_live(self) -> list[Exchange]:
        """Append after what was read back. Returns the exchanges that were of no use."""
        unused = [exchange for exchange, _ in self._pending]
        self._pending.clear()
        if self._kept:
            with suppress(OSError):
                self._stream = self._path.open("r+b", buffering=0)
                self._stream.truncate(self._kept)
                self._stream.seek(self._kept)
                self._path.chmod(0o600)
            self._kept = 0
        return unused

    def begin(self, origin: dict[str, Any]) -> None:
        """Start afresh, from the point that `origin` identifies."""
        self.close()
        with suppress(OSError):
            self._stream = create_private(self._path, buffering=0)
        self._write([json.dumps({"format_version": _FORMAT_VERSION, **origin}).encode()])

    def append(self, exchange: Exchange) -> None:
        self._write([exchange.digest, exchange.note, *exchange.replies])

    def close(self) -> None:
        self._pending.clear()
        self._kept = 0
        if self._stream is not None:
            stream, self._stream = self._stream, None
            with suppress(OSError):
                stream.close()

    def remove(self) -> None:
        self.close()
        with suppress(OSError):
            self._path.unlink()

    def _write(self, fields: Sequence[bytes]) -> None:
        if self._stream is None:
            return
        body = b"".join([part for field in fields for part in (_LENGTH.pack(len(field)), field)])
        try:
            self._stream.write(_RECORD.pack(len(body), zlib.crc32(body)) + body)
        except OSError:
            self.remove()  # the room is better spent on a checkpoint


def _records(data: bytes) -> Iterator[tuple[list[bytes], int]]:
    """Each whole record's fields, and where it ends."""
    end = 0
    while end + _RECORD.size <= len(data):
        length, crc = _RECORD.unpack_from(data, end)
        at, end = end + _RECORD.size, end + _RECORD.size + length
        if not length or end > len(data) or zlib.crc32(data[at:end]) != crc:
            return
        fields = []
        while at < end:
            (size,), at = _LENGTH.unpack_from(data, at), at + _LENGTH.size
            fields.append(data[at : at + size])
            at += size
        yield fields, end
