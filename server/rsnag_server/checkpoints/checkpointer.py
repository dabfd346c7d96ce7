"""When a run's checkpoints are taken, and taking a run up from them."""

import logging
import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rsnag_common.arrays import State
from rsnag_common.errors import InputError
from rsnag_server.checkpoints.files import Store
from rsnag_server.checkpoints.format import Checkpoint, StoredResult, origin, to_arrays, with_result
from rsnag_server.membership.cluster import Cluster
from rsnag_server.membership.roster import Roster
from rsnag_server.options import Options
from rsnag_server.selection.search import Search
from rsnag_server.state import RunState

log = logging.getLogger("rsnag")

_CHECKPOINT_SHARE = 0.1
"""The most of a run's time that checkpoints of a very large model may take."""


class Checkpointer:
    """With no store it keeps nothing. A failure to write is no reason to lose the run."""

    def __init__(self, store: Store | None, options: Options) -> None:
        self.saved: Checkpoint | None = None
        self._store = store
        self._options = options
        self._origin: dict[str, Any] | None = None
        self._last: State | None = None
        self._next_save = 0.0
        self._round_ended_at = -1
        """The number of the last request before a checkpoint was last offered."""
        self._has_failed = False

    @property
    def result(self) -> StoredResult | None:
        """That of the run to resume, if it had ended and nothing asks it to go further."""
        result = self.saved and self.saved.result
        return result if result and result.stopping == asdict(self._options.stopping) else None

    def load(self, sites: int | Sequence[str]) -> Roster:
        """Find the point to resume from, and return the roster as it was there."""
        assert self._store is not None
        replies, count = self._store.replies, Roster(sites).size
        logged = replies.load()
        if logged and not logged["number"] and not _changes(logged, count, self._options):
            self._origin = logged  # it was cut off during set-up
        elif (saved := self._store.load()) is not None:
            if changes := _changes(saved.origin, count, self._options):
                raise InputError(
                    f"Cannot resume with changed options: {'; '.join(changes)}. Repeat the "
                    "original options, or start afresh in another --out."
                )
            self.saved, self._origin = saved, saved.origin
        if self._origin is None:
            log.warning("There is no checkpoint to resume, so the run starts from the beginning.")
        if not (logged and self._origin and _place(logged) == _place(self._origin)):
            replies.close()
        return Roster(sites) if self._origin is None else Roster.restored(sites, self._origin)

    def attend(self, cluster: Cluster) -> None:
        """Put a new cluster where the run stands: at its start, or where it was cut off."""
        if self._origin is None:
            cluster.assemble()
        else:
            cluster.epoch = self._origin["epoch"] or cluster.epoch
            cluster.number = self._origin["number"]
            if cluster.masks is not None:
                cluster.masks.restore(self._origin["masks"])
        if (saved := self.saved) is not None:
            cluster.take_up(saved.journal)
        if self._store is not None:
            cluster.replies = self._store.replies
            if cluster.replies.is_replaying:
                log.info("Reading back the replies that the sites had already sent.")
            else:
                cluster.replies.begin(origin(cluster, self._options.identity()))

    def save(self, cluster: Cluster, state: RunState, search: Search | None, must: bool) -> None:
        """Take a checkpoint if one is due."""
        if self._store is None or self._store.replies.is_replaying:
            return
        if not must:
            self._round_ended_at = cluster.number
        began, interval = time.monotonic(), self._options.timing.checkpoint_every
        if not must and began < self._next_save:
            return
        if self._write(to_arrays(state, cluster, identity := self._options.identity(), search)):
            self._store.replies.begin(origin(cluster, identity))
        took = time.monotonic() - began
        self._next_save = began + (interval and max(interval, took / _CHECKPOINT_SHARE))

    def is_better_replayed(self, cluster: Cluster) -> bool:
        """Whether the run is amid a round's checks, which a checkpoint would make it skip."""
        store = self._store
        if store is None or cluster.settled_number == self._round_ended_at:
            return False
        return store.replies.is_recording and store.has_unfinished_run

    def hold(self, cluster: Cluster, state: RunState, search: Search | None) -> None:
        """Remember the state after the last round, from which a finished run can go further."""
        if self._store is not None:
            self._last = to_arrays(state, cluster, self._options.identity(), search)

    def save_result(self, result: StoredResult) -> None:
        if self._store is not None and self._last is not None:
            self._store.make_room()
            self._write(with_result(self._last, result))
            self._store.make_room()

    def close(self, is_resumable: bool) -> None:
        if self._store is not None:
            self._store.replies.close()
            if not is_resumable:
                self._store.replies.remove()

    def _write(self, arrays: State) -> bool:
        assert self._store is not None
        try:
            self._store.save(arrays)
        except OSError as error:
            if not self._has_failed:
                log.warning(
                    "Cannot write %s: %s. Any earlier checkpoint stays and the run goes on; "
                    "make room on that disk before it ends.",
                    self._store.latest,
                    error.strerror or error,
                )
            self._has_failed = True
        else:
            self._has_failed = False
        return not self._has_failed


def _place(origin: dict[str, Any]) -> tuple[int, int]:
    return origin["epoch"], origin["number"]


def _changes(origin: dict[str, Any], workers: int, options: Options) -> list[str]:
    then = {**Options().identity(), **origin["options"], "workers": len(origin["seats"])}
    now = {**options.identity(), "workers": workers}
    return [
        f"--{name.replace('_', '-')} was {_shown(then.get(name))} "
        f"and is now {_shown(now.get(name))}"
        for name in then | now
        if then.get(name) != now.get(name)
    ]


def _shown(value: object) -> str:
    return "not given" if value in (None, []) else str(value)
