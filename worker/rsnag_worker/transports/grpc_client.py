"""Keeps a worker connected to its coordinator, through dropped links and restarts."""

import logging
import re
import time
from collections import deque
from contextlib import closing
from typing import NoReturn

from rsnag_common.errors import InputError, RunError, printable
from rsnag_proto.channel import Address, Credentials
from rsnag_worker.transports.dialler import Dialler, Disconnection
from rsnag_worker.worker import Worker

log = logging.getLogger("rsnag")

_STANDING_PATIENCE = 60.0
_CAUSES_REMEMBERED = 32
_GONE = re.compile(r"cancel|refused|clos(ed|ing)|reset|broken pipe|goaway|shut", re.IGNORECASE)
"""How gRPC puts it when a coordinator leaves, or has left."""


def work(worker: Worker, address: Address, credentials: Credentials, patience: float) -> None:
    """Serve until the run finishes, or until it has been out of reach for `patience` seconds."""
    deadline, reported = time.monotonic() + patience, False
    with closing(Dialler(address, credentials, patience)) as dialler:
        while True:
            ending = dialler.serve(worker)
            if _has_finished(worker):
                return
            if ending.mistake is not None:
                raise InputError(ending.mistake)
            if ending.reached:
                deadline, reported = time.monotonic() + patience, False
            if time.monotonic() >= deadline:
                raise RunError(
                    f"Gave up on the coordinator at {address} after {patience:g} s: "
                    f"{ending.cause}. Check the address, that `rsnag serve` is running, and that "
                    "both ends use TLS or neither does. --connect-timeout sets how long to try."
                )
            if not (reported or dialler.suspects_tls or worker.stop):
                log.info(
                    "Waiting up to %g s for the coordinator at %s: %s.",
                    *(patience, address, ending.cause),
                )
                reported = True
            dialler.pause()


def stay(worker: Worker, address: Address, credentials: Credentials) -> NoReturn:
    """Serve one job after another, for whichever coordinator is at `address`, for ever."""
    reported: deque[str] = deque(maxlen=_CAUSES_REMEMBERED)
    is_idle = False
    with closing(Dialler(address, credentials, _STANDING_PATIENCE)) as dialler:
        while True:
            ending = dialler.serve(worker)
            if ending.served:
                reported.clear()
            if worker.stop is not None or ending.served:
                is_idle = worker.stop is not None
            level, news = _news(ending, worker, address, is_idle)
            if news not in reported and not dialler.suspects_tls:
                reported.append(news)
                log.log(level, "%s", news)
            dialler.pause()
            dialler.wait_for_host()


def _news(
    ending: Disconnection, worker: Worker, address: Address, is_idle: bool
) -> tuple[int, str]:
    """What a standing worker logs when a stream has ended, and at which level.

    It `is_idle` once a coordinator has said its last word, and is then expected to go away.
    """
    if ending.mistake is not None:
        return logging.WARNING, f"{ending.mistake} This site keeps trying."
    if worker.stop is None and is_idle and _GONE.search(ending.cause):
        return logging.INFO, f"Ready for the next job. Waiting for a coordinator at {address}."
    if worker.stop is None:
        return logging.INFO, f"Waiting for a coordinator at {address}: {ending.cause}."
    outcome = worker.stop.job_outcome or worker.stop.outcome
    if outcome == "refused":
        return (
            logging.WARNING,
            f"The coordinator refused this site: {printable(ending.cause, 1000)}",
        )
    if outcome == "failed":
        return logging.WARNING, f"The job failed: {printable(ending.cause, 1000)}"
    return logging.INFO, f"The job has {printable(outcome)}. Waiting for the next."


def _has_finished(worker: Worker) -> bool:
    """Whether the run finished well. Raises if it ended badly for this worker."""
    worker.raise_failure()
    if worker.stop is None or worker.stop.outcome == "paused":
        return False
    if worker.stop.outcome == "refused":
        raise InputError(f"The coordinator refused this worker: {worker.stop.message}")
    if worker.stop.outcome != "finished":
        raise RunError(f"The run failed: {worker.stop.message}")
    return True
