"""What it takes to rebuild any worker: its set-up, then its rounds again or a snapshot."""

from collections.abc import Sequence

from rsnag_common.arrays import State
from rsnag_common.messages import Admit, Encode, Snapshot
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_proto import wire


class Journal:
    """Holds committed requests only, each as one frame for each site."""

    def __init__(self) -> None:
        self.setup: list[Sequence[bytes]] = []
        self.start: Sequence[bytes] = ()
        """What builds the method as it is now, to load a snapshot into."""
        self.rounds: list[Sequence[bytes]] | None = None
        """The method's first Start and all since, while that could be cheaper than snapshots."""
        self.folds: dict[int, Journal] = {}
        """Those of the folds that are fitted side by side, which follow on from this one's."""
        self._half: CoordinatorHalf | None = None
        self._room = 0

    def begin(
        self,
        start: Sequence[bytes],
        half: CoordinatorHalf,
        rounds: list[Sequence[bytes]] | None,
    ) -> None:
        """A method has started, and has been sent these `rounds`, if they are known."""
        self.start, self._half, self.rounds = start, half, rounds
        self._room = len(start) * _size(half.site_state(0)) + sum(map(len, start))
        self._room -= sum(len(frame) for frames in rounds or () for frame in frames)

    def rewind(self) -> None:
        """Back to the encoded rows, since another fold of them is about to be built on."""
        self.start, self._half, self.rounds = (), None, None
        self.folds.clear()
        while self.setup and not isinstance(wire.decode_down(self.setup[-1][0])[1], Encode):
            self.setup.pop()

    def record(self, frames: Sequence[bytes]) -> None:
        if self.rounds is not None:
            self.rounds.append(frames)
            self._room -= sum(map(len, frames))
            if self._room < 0:
                self.rounds = None

    def catch_up(self, site: int, epoch: int) -> Admit:
        """The cheapest message that brings a blank worker to the last committed request."""
        setup = tuple(frames[site] for frames in self.setup)
        for fold, journal in self.folds.items():
            own = journal.catch_up(site, epoch)
            setup += own.replay
            if own.snapshot is not None:
                setup += (wire.encode_down(0, wire.bundle({fold: own.snapshot})),)
        if (half := self._half) is None:
            return Admit(epoch, setup)
        state = half.site_state(half.site_of(site))
        replay = [frames[site] for frames in self.rounds or ()]
        if replay and sum(len(each) + 2 for each in replay) <= len(self.start[site]) + _size(state):
            return Admit(epoch, (*setup, *replay))
        return Admit(epoch, (*setup, self.start[site]), Snapshot(state))


def _size(state: State) -> int:
    return sum(array.nbytes + 24 for array in state.values())
