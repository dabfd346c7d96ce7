"""The checkpoint files of one output folder."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rsnag_common.arrays import State
from rsnag_common.errors import InputError
from rsnag_server.checkpoints.atomic import replacing
from rsnag_server.checkpoints.format import FORMAT_VERSION, Checkpoint, from_arrays
from rsnag_server.checkpoints.replies import ReplyLog

log = logging.getLogger("rsnag")


class Store:
    """An unfinished run has `latest`, and `previous` to fall back on; a finished one, `final`."""

    def __init__(self, folder: Path) -> None:
        self.latest = folder / "checkpoint.npz"
        self._previous = folder / "checkpoint-previous.npz"
        self._final = folder / "checkpoint-final.npz"
        self.replies = ReplyLog(folder / "checkpoint-replies.bin")
        self._latest_is_sound = False

    @property
    def has_unfinished_run(self) -> bool:
        return self.latest.exists() or self._previous.exists()

    def save(self, arrays: State) -> None:
        """Raises OSError, with the last good checkpoint still in place."""
        named: dict[str, Any] = arrays
        with replacing(self.latest, is_private=True) as stream:
            np.savez(stream, **named)
            self._previous.unlink(missing_ok=True)
            if self._latest_is_sound:
                with suppress(OSError):  # some file systems have no hard links
                    os.link(self.latest, self._previous)
        self._latest_is_sound = True
        self._final.unlink(missing_ok=True)

    def make_room(self) -> None:
        """Give up the spare copy, so that it is not what keeps the results off a full disk."""
        if self._latest_is_sound:
            with suppress(OSError):
                self._previous.unlink()

    def finish(self) -> None:
        """Mark the run as finished. It can still be resumed, say with a tighter tolerance."""
        self.replies.remove()
        if self.latest.exists():
            self.latest.replace(self._final)
        self._previous.unlink(missing_ok=True)

    def load(self) -> Checkpoint | None:
        """The newest checkpoint that is whole, or None if there is none at all."""
        damage = []
        for path in (self.latest, self._previous, self._final):
            if not path.exists():
                continue
            try:
                checkpoint = _read(path)
            except InputError:
                raise
            except Exception as error:  # a torn zip file fails in a dozen ways
                damage.append(f"{path} is torn or damaged ({type(error).__name__}: {error}).")
                continue
            if damage:
                log.warning("%s Resuming from the one before, %s.", " ".join(damage), path)
            with suppress(OSError):  # release 0.2 left it open to all
                path.chmod(0o600)
            self._latest_is_sound = path == self.latest
            return checkpoint
        if damage:
            raise InputError(
                f"{' '.join(damage)} No good checkpoint is left: restore one from a backup, or "
                "start afresh with --overwrite in place of --resume."
            )
        return None


def _read(path: Path) -> Checkpoint:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        arrays = dict(archive)
    if (version := int(arrays["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade rsnag to resume it."
        )
    return from_arrays(arrays)
