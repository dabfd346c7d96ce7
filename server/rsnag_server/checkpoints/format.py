"""The checkpoint format: a run's whole state as one .npz of plain arrays, with no pickle.

`meta` is JSON. `frame.N` are the serialised set-up messages that `meta` refers to by number, and
`method.NAME` are the method's own arrays.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import State
from rsnag_common.problem.task import Problem, Site
from rsnag_proto import wire
from rsnag_server import meter
from rsnag_server.checkpoints.migration import from_version_1
from rsnag_server.launch import make_half
from rsnag_server.membership.cluster import Cluster
from rsnag_server.membership.roster import Seat
from rsnag_server.selection.search import Search
from rsnag_server.setup.phases import ProblemSetup, Tables
from rsnag_server.setup.scaling import Units
from rsnag_server.state import Position, Progress, RunState
from rsnag_server.stopping.rule import AuditState

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Checkpoint:
    options: dict[str, Any]
    state: RunState
    seats: list[Seat]
    number: int
    setup: list[Sequence[bytes]]
    start: Sequence[bytes]
    search: Search | None
    warnings: list[str]

    def reinstate(self, cluster: Cluster) -> None:
        """Give a new cluster what it needs to bring workers up to this point."""
        cluster.number = self.number
        cluster.journal.setup = self.setup
        cluster.journal.begin(self.start, self.state.half.site_state, fresh=False)


def to_arrays(
    state: RunState, cluster: Cluster, options: Mapping[str, Any], search: Search | None
) -> State:
    frames: dict[bytes, int] = {}

    def numbered(each: Sequence[bytes]) -> list[int]:
        return [frames.setdefault(frame, len(frames)) for frame in each]

    meta: dict[str, Any] = {
        "options": options,
        "position": asdict(state.position),
        "audits": asdict(state.audits),
        "problem": asdict(state.setup.problem),
        "sites": [asdict(site) for site in state.setup.sites],
        "row_norm": state.setup.units.row_norm,
        "weight": state.setup.weight,
        "seats": [
            {
                "name": seat.name,
                "fingerprint": seat.fingerprint.hex(),
                "account": meter.save_account(seat.account),
            }
            for seat in cluster.roster.seats
        ],
        "warnings": cluster.roster.warnings,
        "number": cluster.number,
        "setup": [numbered(step) for step in cluster.journal.setup],
        "start": numbered(cluster.journal.start),
        "worker_inits": numbered([wire.encode_up(0, each) for each in state.worker_inits]),
    }
    if search is not None:
        meta["search"] = {
            **{name: value for name, value in vars(search).items() if name != "tables"},
            "scores": [
                [numbered([wire.encode_up(0, each) for each in sites]) for sites in fold]
                for fold in search.scores
            ],
        }
    return {
        "format_version": np.array(FORMAT_VERSION),
        "meta": np.frombuffer(json.dumps(meta, default=np.generic.item).encode(), np.uint8),
        "best": state.best,
        "history": np.array(state.history, np.float64).reshape(-1, len(Progress._fields)),
        **{f"frame.{number}": np.frombuffer(frame, np.uint8) for frame, number in frames.items()},
        **{f"method.{name}": array for name, array in state.half.state().items()},
    }


def from_arrays(arrays: State) -> Checkpoint:
    meta = json.loads(arrays["meta"].tobytes())
    if arrays["format_version"] == 1:
        meta, arrays = from_version_1(meta, arrays)

    def frames(numbers: list[int]) -> Sequence[bytes]:
        return [arrays[f"frame.{number}"].tobytes() for number in numbers]

    steps, start = [frames(step) for step in meta["setup"]], frames(meta["start"])
    requests: dict[type, Any] = {
        type(request): request for _, request in (wire.decode_down(f[0]) for f in [*steps, start])
    }
    define, task = requests[m.Define], requests[m.Start].whole_task
    schema = requests[m.Encode].schema if m.Encode in requests else None
    setup = ProblemSetup(
        Problem(**meta["problem"] | {"unpenalised": task.problem.unpenalised}),
        tuple(Site(**site) for site in meta["sites"]),
        schema,
        Units.of(define, meta["row_norm"], schema.features if schema else 0),
        meta["weight"],
    )
    worker_inits: list[Any] = [wire.decode_up(f)[1] for f in frames(meta["worker_inits"])]
    half = make_half(setup, task, worker_inits)
    half.restore({k.removeprefix("method."): v for k, v in arrays.items() if "method." in k})
    history = [
        Progress(int(rounds), loss, int(scalars), int(size), seconds)
        for rounds, loss, scalars, size, seconds in arrays["history"].tolist()
    ]
    position, audits = Position(**meta["position"]), AuditState(**meta["audits"])
    state = RunState(setup, task, worker_inits, half, position, arrays["best"], audits, history)
    seats = [
        Seat(seat["name"], bytes.fromhex(seat["fingerprint"]), meter.new_account(seat["account"]))
        for seat in meta["seats"]
    ]
    search = None
    if (saved := meta.get("search")) is not None and schema is not None:
        saved["scores"] = [
            [[wire.decode_up(frame)[1] for frame in frames(sites)] for sites in fold]
            for fold in saved["scores"]
        ]
        search = Search(Tables(schema, [site.rows for site in setup.sites]), **saved)
    warnings = meta.get("warnings", [])
    return Checkpoint(meta["options"], state, seats, meta["number"], steps, start, search, warnings)
