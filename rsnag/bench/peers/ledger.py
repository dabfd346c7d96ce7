"""The measurements in --out, kept so that one contestant can be run again without the others."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from rsnag.bench.harness.results import save
from rsnag.bench.peers.shards import PeerResult
from rsnag_common.errors import InputError


@dataclass
class Entry:
    """One problem, and each contestant's measurement on it."""

    fingerprint: str
    problem: dict[str, Any]
    results: dict[str, PeerResult] = field(default_factory=dict)


def read(path: Path) -> dict[str, Entry]:
    try:
        return {
            name: Entry(
                entry["fingerprint"],
                dict(entry["problem"]),
                {label: PeerResult(**result) for label, result in entry["results"].items()},
            )
            for name, entry in json.loads(path.read_bytes()).items()
        }
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"Cannot use {path} ({error!r}). Remove it, or choose another folder with --out."
        ) from None


def write(path: Path, entries: dict[str, Entry]) -> None:
    save(path, json.dumps(entries, indent=1, default=asdict).encode())
