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
    reasons: dict[str, list[str]] = {}
    for seat in sorted(failures, key=lambda seat: seat.index):
        text, own = str(failures[seat].error()), f"{seat.own_name}: "
        reasons.setdefault(text.removeprefix(own), []).extend([seat.name] * text.startswith(own))
    lines = [f"{', '.join(names)}: {text}" if names else text for text, names in reasons.items()]
    heading = [f"{len(failures)} sites cannot take this job:"] * (len(lines) > 1)
    return Refusal("\n  - ".join(heading + lines))
