"""One error for every site that turns a request down, so that the analyst mends all at once."""

from collections.abc import Mapping

from rsnag_common.errors import InputError
from rsnag_common.messages import Failure
from rsnag_server.membership.roster import Seat

PATIENCE_SECONDS = 20.0
"""For how long after the first refusal the other sites' answers are waited for."""


class Refusal(InputError):
    """Sites will not take a step of the job as it is, so there is no run to go on with."""


def refusal(failures: Mapping[Seat, Failure]) -> Refusal:
    """Sites that give the same reason share a line."""
    reasons: dict[str, dict[str, Seat]] = {}
    for seat in sorted(failures, key=lambda seat: seat.index):
        text = str(failures[seat].error())
        reasons.setdefault(text.replace(seat.own_name, "", 1), {}).setdefault(text, seat)
    lines = [_line(texts) for texts in reasons.values()]
    heading = [f"{len(failures)} sites cannot take this job:"] * (len(lines) > 1)
    return Refusal("\n  - ".join(heading + lines))


def _line(texts: dict[str, Seat]) -> str:
    """Each text opens with its site's name, or with the path of its file."""
    (text, first), *others = texts.items()
    names = ", ".join(seat.name for _, seat in others)
    if others and text.startswith(f"{first.own_name}: "):
        return f"{first.name}, {names}{text.removeprefix(first.own_name)}"
    return f"{text.rstrip('.')}. The same holds for {names}." if others else text
