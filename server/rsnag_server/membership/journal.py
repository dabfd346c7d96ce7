"""What it takes to rebuild any worker: its set-up, then its rounds again or a snapshot."""

from collections.abc import Callable, Sequence

from rsnag_common.arrays import State
from rsnag_common.messages import Admit, Snapshot
from rsnag_proto import wire


class Journal:
    """Holds committed requests only, each as one frame for each site."""

    def __init__(self) -> None:
        self.setup: list[Sequence[bytes]] = []
        self.start: Sequence[bytes] = ()
        self._site_state: Callable[[int], State] | None = None
        self._rounds: list[Sequence[bytes]] | None = None
        self._room = 0

    def begin(
        self, start: Sequence[bytes], site_state: Callable[[int], State], fresh: bool
    ) -> None:
        """A method has started. Unless it is `fresh`, its earlier rounds are no longer known."""
        self.start, self._site_state = start, site_state
        self._rounds = [start] if fresh else None
        self._room = sum(
            array.nbytes + 32 for site in range(len(start)) for array in site_state(site).values()
        )

    def end_method(self) -> None:
        """What the method was built on is about to change."""
        self.start, self._site_state, self._rounds = (), None, None

    def record(self, frames: Sequence[bytes]) -> None:
        """Keep a round, for as long as replaying them all could be cheaper than snapshots."""
        if self._rounds is not None:
            self._rounds.append(frames)
            self._room -= sum(map(len, frames))
            if self._room < 0:
                self._rounds = None

    def catch_up(self, site: int, epoch: int) -> Admit:
        """The cheapest message that brings a blank worker to the last committed request."""
        setup = tuple(frames[site] for frames in self.setup)
        if self._site_state is None:
            return Admit(epoch, setup)
        ways = [Admit(epoch, (*setup, self.start[site]), Snapshot(self._site_state(site)))]
        if self._rounds is not None:
            ways.append(Admit(epoch, setup + tuple(frames[site] for frames in self._rounds)))
        return min(ways, key=lambda admit: len(wire.encode_down(0, admit)))
