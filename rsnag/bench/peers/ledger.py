"""The measurements in --out, kept so that one contestant can be run again without the others."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from rsnag.bench.peers.problem import Measurement, Problem
from rsnag.bench.results import save
from rsnag_common.errors import InputError


@dataclass
class Heat:
    """One problem, and each contestant's measurement on it."""

    fingerprint: str
    problem: Problem
    results: dict[str, Measurement] = field(default_factory=dict)


def read(path: Path) -> dict[str, Heat]:
    try:
        return {
            name: Heat(
                heat["fingerprint"],
                Problem(**heat["problem"]),
                {label: Measurement(**result) for label, result in heat["results"].items()},
            )
            for name, heat in json.loads(path.read_bytes()).items()
        }
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"Cannot use {path} ({error!r}). Remove it, or choose another folder with --out."
        ) from None


def write(path: Path, heats: dict[str, Heat]) -> None:
    save(path, json.dumps(heats, indent=1, default=asdict).encode())
