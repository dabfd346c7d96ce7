"""Who belongs to the run: one seat for each shard, and the rules for taking one."""

import re
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsnag_common import rng
from rsnag_common.errors import InputError, printable
from rsnag_common.messages import PROTOCOL_VERSION, REVISION, Hello
from rsnag_common.notices import Notice, in_report, report_entries
from rsnag_server.meter import Account, new_account, save_account

_SAVED = ("name", "revision", "keeps_models", "has_test", "changed_at", "exclusions", "pins_peers")


@dataclass(eq=False)
class Seat:
    name: str
    fingerprint: bytes
    account: Account = field(default_factory=new_account)
    index: int = -1
    connection: int | None = None
    instance: int = 0
    """The worker process that holds the seat, or last held it."""
    revision: int = 0
    """Of the protocol, as that process speaks it."""
    keeps_models: bool = False
    has_test: bool = False
    exclusions: dict[str, int] = field(default_factory=dict)
    """What became of its rows at set-up."""
    pins_peers: bool = False
    """Whether its policy lists the only keys that it masks with."""
    certificate: str = ""
    own_name: str = ""
    """The name that process gave, which two sites may share."""
    answered: int = 0
    """The number of the last request that it answered."""
    changed_at: int = 0
    """The number of the last committed request that changed its state."""
    vacant_since: float = field(default_factory=time.monotonic)
    failures: int = 0
    """How often it was lost since its last good answer."""

    def saved(self) -> dict[str, Any]:
        """What outlasts a coordinator, as JSON values."""
        kept = {name: getattr(self, name) for name in _SAVED}
        return kept | {"fingerprint": self.fingerprint.hex(), "account": save_account(self.account)}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Seat":
        kept = {name: saved[name] for name in _SAVED if name in saved}
        fingerprint = bytes.fromhex(saved["fingerprint"])
        return cls(fingerprint=fingerprint, account=new_account(saved["account"]), **kept)


class Roster:
    def __init__(self, sites: int | Sequence[str], seats: list[Seat] | None = None) -> None:
        """`sites` is a number, or the names that may join. Given `seats`, only their shards may."""
        self.names = () if isinstance(sites, int) else tuple(sites)
        self.size = sites if isinstance(sites, int) else len(sites)
        self.seats = seats or []
        self.closed = False
        self.chooses_sheet = False
        """If so, a workbook is known by all its sheets: two may well have the same first one."""
        self.is_dealt = False
        """Whether the shards are parts of data that the coordinator's own user holds whole."""
        self.check_revision: Callable[[str, int], None] = lambda name, revision: None
        """Refuses a worker that is too old for the run as it stands. See `releases`."""
        self.warnings: list[Notice] = []
        self.faults: list[dict[str, str]] = []
        """Each time that a site was lost during the run: when, which and why."""
        self._resumed = bool(seats)
        if seats:
            self._fix_order()

    def seat_for(self, hello: Hello) -> Seat:
        """The seat of this worker's shard, which may be taken. Raises InputError to refuse it."""
        name = printable(hello.name) or "a nameless worker"
        self._check_release(name, hello)
        if self.names and name not in self.names:
            raise InputError(
                f"{name} is not among --sites {','.join(self.names)}. Start it with --name and "
                "one of those."
            )
        for seat in self.seats:
            if seat.fingerprint == hello.fingerprint:
                if self.names and seat.name != name:
                    raise InputError(
                        f"{name} holds the same shard as {seat.name}. Each shard may join once: "
                        "check the files for a duplicate."
                    )
                return seat
        for seat in self.seats if self.names else ():
            if seat.name == name and (seat.connection is not None or not self.closed):
                return seat
        if len(self.seats) < self.size:
            self.seats.append(Seat(name, hello.fingerprint))
            return self.seats[-1]
        if not self.vacant():
            raise InputError(f"{name} is one too many: the run has all its {self.size} workers.")
        raise self.stranger_error(name)

    def stranger_error(self, name: str) -> InputError:
        cure = "Give it the original data"
        return InputError(
            f"The data of {name} is not a shard of this run: it has changed, or is another file. "
            f"The run needs {', '.join(seat.name for seat in self.vacant())}. "
            + (f"{cure}, or start afresh without --resume." if self._resumed else f"{cure}.")
        )

    def saved(self) -> dict[str, Any]:
        seats = [seat.saved() for seat in self.seats]
        return {"seats": seats, "faults": self.faults, **report_entries(self.warnings)}

    @classmethod
    def restored(cls, sites: int | Sequence[str], saved: dict[str, Any]) -> "Roster":
        roster = cls(sites, [Seat.restored(seat) for seat in saved["seats"]])
        roster.warnings, roster.faults = (
            in_report({"warnings": []} | saved),
            saved.get("faults", []),
        )
        return roster

    def vacant(self) -> list[Seat]:
        return [seat for seat in self.seats if seat.connection is None]

    def missing(self) -> str:
        """Whom the run is waiting for, in words."""
        if self.closed:
            return ", ".join(seat.name for seat in self.vacant())
        if self.names:
            present = {seat.name for seat in self.seats if seat.connection is not None}
            return ", ".join(name for name in self.names if name not in present)
        here = ", ".join(seat.name for seat in self.seats) or "none"
        return f"{self.size - self.connected} of {self.size} workers (here so far: {here})"

    @property
    def revision(self) -> int:
        """The oldest that any seat's worker speaks, and so the one that all know."""
        return min((seat.revision for seat in self.seats), default=REVISION)

    @property
    def connected(self) -> int:
        return len(self.seats) - len(self.vacant())

    def close(self) -> None:
        """Fix an order that does not depend on who came first, and make the names unique."""
        if self.closed:
            return
        self.seats.sort(key=lambda seat: (_natural(seat.name), seat.fingerprint))
        uses = Counter(seat.name for seat in self.seats)
        for seat in self.seats:
            if uses[seat.name] > 1:
                seat.name += f" ({seat.fingerprint.hex()[:6]})"
        self._fix_order()
        doubts = [f"{count} workers are named {name}" for name, count in uses.items() if count > 1]
        for certificate, count in Counter(seat.certificate for seat in self.seats).items():
            if certificate and count > 1:
                names = " and ".join(s.name for s in self.seats if s.certificate == certificate)
                doubts.append(f"{names} showed the same certificate")
        cure = "" if self.names else " Give each site its own --name, and list them in --sites."
        risk = "If they are one site twice, another site's rows are missing from the model."
        self.warnings += [Notice("doubled_site", f"{doubt}. {risk}{cure}") for doubt in doubts]

    def _check_release(self, name: str, hello: Hello) -> None:
        if hello.version != PROTOCOL_VERSION:
            raise InputError(
                f"{name} speaks protocol version {hello.version}, and the coordinator speaks "
                f"{PROTOCOL_VERSION}. Install the same release of rsnag on both."
            )
        if hello.revision < REVISION:
            self.check_revision(name, hello.revision)
        expected = rng.probe()
        if len(hello.probe) != len(expected) or not np.allclose(hello.probe, expected, 1e-9, 0):
            raise InputError(
                f"{name} draws other random numbers from a seed than the coordinator does, so "
                "their sketches would differ. Install the same NumPy on both."
            )

    def _fix_order(self) -> None:
        self.closed = True
        for index, seat in enumerate(self.seats):
            seat.index = index


def _natural(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
