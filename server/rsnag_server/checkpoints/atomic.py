"""Writing a file so that a crash leaves the old one or the new one, never a mixture."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


def create_private(path: Path, buffering: int = -1) -> IO[bytes]:
    """A new file that its owner alone can read. An old one would keep its wider permissions."""
    path.unlink(missing_ok=True)
    return open(path, "xb", buffering, opener=lambda name, flags: os.open(name, flags, 0o600))


@contextmanager
def replacing(path: Path, is_private: bool = False) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of `path` once it is safely on disk."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        with create_private(scratch) if is_private else scratch.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
