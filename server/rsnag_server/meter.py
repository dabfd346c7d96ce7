"""Counts what crosses the wire: the scalars and serialised bytes of every message."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from typing import Any

from rsnag_common.messages import Answer
from rsnag_proto import wire

SETUP, ROUNDS, MONITORING, RECOVERY = PHASES = ("setup", "rounds", "monitoring", "recovery")

_LOSS_BYTES = 9
"""A tag and a double."""


@dataclass(slots=True)
class TrafficCount:
    scalars_up: int = 0
    scalars_down: int = 0
    bytes_up: int = 0
    bytes_down: int = 0

    def up(self, scalars: int, size: int) -> None:
        self.scalars_up += scalars
        self.bytes_up += size

    def down(self, scalars: int, size: int) -> None:
        self.scalars_down += scalars
        self.bytes_down += size


Account = dict[str, TrafficCount]
"""One worker's traffic, by phase."""


def record_reply(
    account: Account, phase: str, reply: object, size: int, loss_is_monitoring: bool
) -> None:
    """A loss that the method has no use for counts as monitoring, though it rides in a round."""
    scalars = wire.scalars(reply)
    if loss_is_monitoring and isinstance(reply, Answer) and reply.loss is not None:
        account[MONITORING].up(1, _LOSS_BYTES)
        scalars, size = scalars - 1, size - _LOSS_BYTES
    account[phase].up(scalars, size)


def new_account(saved: Mapping[str, Iterable[int]] | None = None) -> Account:
    return {phase: TrafficCount(*saved[phase]) if saved else TrafficCount() for phase in PHASES}


def save_account(account: Account) -> dict[str, tuple[int, ...]]:
    return {phase: astuple(tally) for phase, tally in account.items()}


def total(tallies: Iterable[TrafficCount]) -> dict[str, int]:
    tallies = list(tallies)
    return {
        "scalars_up": sum(tally.scalars_up for tally in tallies),
        "scalars_down": sum(tally.scalars_down for tally in tallies),
        "bytes_up": sum(tally.bytes_up for tally in tallies),
        "bytes_down": sum(tally.bytes_down for tally in tallies),
    }


def statement(accounts: Mapping[str, Account]) -> dict[str, Any]:
    """The report's `communication`."""
    by_phase = {phase: total(account[phase] for account in accounts.values()) for phase in PHASES}
    by_worker = {name: total(account.values()) for name, account in accounts.items()}
    overall = total(tally for account in accounts.values() for tally in account.values())
    return {**overall, "by_phase": by_phase, "by_worker": by_worker}
