"""What it takes to rebuild any worker: its set-up, then its rounds again or a snapshot."""

from collections.abc import Callable, Sequence

from rsnag_common.arrays import State
from rsnag_common.messages import Admit, Snapshot


class Journal:
    """Holds committed requests only, each as one frame for each site."""

    def __init__(self) -> None:
        self.setup: list[Sequence[bytes]] = []
        self.start: Sequence[bytes] = ()
        """What builds the method as it is now, to load a snapshot into."""
        self.rounds: list[Sequence[bytes]] | None = None
        """The method's first Start and all since, while that could be cheaper than snapshots."""
        self._site_state: Callable[[int], State] | None = None
        self._room = 0

    def begin(
        self,
        start: Sequence[bytes],
        site_state: Callable[[int], State],
        rounds: list[Sequence[bytes]] | None,
    ) -> None:
        """A method has started, and has been sent these `rounds`, if they are known."""
        self.start, self._site_state, self.rounds = start, site_state, rounds
        self._room = len(start) * _size(site_state(0)) + sum(map(len, start))
        self._room -= sum(len(frame) for frames in rounds or () for frame in frames)

    def end_method(self) -> None:
        """What the method was built on is about to change."""
        self.start, self._site_state, self.rounds = (), None, None

    def record(self, frames: Sequence[bytes]) -> None:
        if self.rounds is not None:
            self.rounds.append(frames)
            self._room -= sum(map(len, frames))
            if self._room < 0:
                self.rounds = None

    def catch_up(self, site: int, epoch: int) -> Admit:
        """The cheapest message that brings a blank worker to the last committed request."""
        setup = tuple(frames[site] for frames in self.setup)
        if self._site_state is None:
            return Admit(epoch, setup)
        state, replay = self._site_state(site), [frames[site] for frames in self.rounds or ()]
        if replay and sum(len(each) + 2 for each in replay) <= len(self.start[site]) + _size(state):
            return Admit(epoch, (*setup, *replay))
        return Admit(epoch, (*setup, self.start[site]), Snapshot(state))


def _size(state: State) -> int:
    return sum(array.nbytes + 24 for array in state.values())
