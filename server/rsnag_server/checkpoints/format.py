"""The checkpoint format: a run's whole state as one .npz of plain arrays, with no pickle.

`meta` is JSON. `frame.N` are the serialised set-up messages that `meta` refers to by number, and
`method.NAME` are the method's own arrays. `rounds.*` are the requests that a new worker can replay,
if they are known, and `result.*` the outcome of a run that has ended. Folds that are side by side
each have a fit's entries: in `meta` under `folds`, and as arrays whose names begin `foldN.`.
"""

import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common.arrays import State, Vector
from rsnag_common.notices import Notice
from rsnag_common.problem.task import Problem, Site
from rsnag_proto import wire
from rsnag_server.checkpoints.migration import from_version_1
from rsnag_server.launch import make_half
from rsnag_server.membership.cluster import Cluster
from rsnag_server.membership.journal import Journal
from rsnag_server.selection.search import Search, StageFit
from rsnag_server.setup.phases import ProblemSetup, Tables
from rsnag_server.setup.scaling import Units
from rsnag_server.state import AuditState, Position, Progress, RunState

FORMAT_VERSION = 3
_NOT_STORED = "tables", "side_by_side", "is_between_rounds"


@dataclass(frozen=True)
class StoredResult:
    """How a run ended, and under which of the options that a resumed run may change."""

    stopping: dict[str, Any]
    x: Vector
    report: dict[str, Any]
    history: list[Progress]


@dataclass(frozen=True)
class Checkpoint:
    origin: dict[str, Any]
    """See the function `origin`."""
    state: RunState
    """Of folds that are side by side, the first."""
    journal: Journal
    search: Search | None
    result: StoredResult | None


def origin(cluster: Cluster, options: Mapping[str, Any]) -> dict[str, Any]:
    """Who takes part in which run, and how many requests it has made, as JSON values."""
    place = {"epoch": cluster.epoch, "number": cluster.settled_number}
    masks = {} if cluster.masks is None else {"masks": cluster.masks.saved()}
    return {"options": options, **place, **masks, **cluster.roster.saved()}


def to_arrays(
    state: RunState, cluster: Cluster, options: Mapping[str, Any], search: Search | None
) -> State:
    frames: dict[bytes, int] = {}

    def numbered(each: Sequence[bytes]) -> list[int]:
        return [frames.setdefault(frame, len(frames)) for frame in each]

    meta, arrays = origin(cluster, options), {}
    if search is None or not search.side_by_side:
        meta |= _fit_meta(state, cluster.journal, numbered)
        arrays = _fit_arrays(state, cluster.journal)
    else:
        meta |= {"setup": [numbered(step) for step in cluster.journal.setup], "folds": {}}
        for fold, fit in search.side_by_side.items():
            journal, place = cluster.journal.folds[fold], [fit.stage, fit.row, fit.step]
            meta["folds"][fold] = _fit_meta(fit.state, journal, numbered) | {"place": place}
            arrays |= {f"fold{fold}.{k}": v for k, v in _fit_arrays(fit.state, journal).items()}
    if search is not None:
        meta["search_warnings"] = [Notice.of(warning).record for warning in search.warnings]
        meta["search"] = {
            **{name: value for name, value in vars(search).items() if name not in _NOT_STORED},
            "scores": [
                [numbered([wire.encode_up(0, each) for each in sites]) for sites in fold]
                for fold in search.scores
            ],
        }
    return {
        "format_version": np.array(FORMAT_VERSION),
        "meta": _json_array(meta),
        **arrays,
        **{f"frame.{number}": np.frombuffer(frame, np.uint8) for frame, number in frames.items()},
    }


def _fit_meta(
    state: RunState, journal: Journal, numbered: Callable[[Sequence[bytes]], list[int]]
) -> dict[str, Any]:
    return {
        "position": asdict(state.position),
        "audits": asdict(state.audits),
        "problem": asdict(state.setup.problem),
        "sites": [asdict(site) for site in state.setup.sites],
        "row_norm": state.setup.units.row_norm,
        "weight": state.setup.weight,
        "setup": [numbered(step) for step in journal.setup],
        "start": numbered(journal.start),
        "worker_inits": numbered([wire.encode_up(0, each) for each in state.worker_inits]),
    }


def _fit_arrays(state: RunState, journal: Journal) -> State:
    return {
        **_rounds_arrays(journal.rounds),
        "best": state.best,
        "history": _history_array(state.history),
        **{f"method.{name}": array for name, array in state.half.state().items()},
    }


def with_result(arrays: State, result: StoredResult) -> State:
    return arrays | {
        "result.meta": _json_array({"stopping": result.stopping, "report": result.report}),
        "result.x": result.x,
        "result.history": _history_array(result.history),
    }


def from_arrays(arrays: State) -> Checkpoint:
    meta = json.loads(arrays["meta"].tobytes())
    if arrays["format_version"] == 1:
        meta, arrays = from_version_1(meta, arrays)

    def frames(numbers: list[int]) -> Sequence[bytes]:
        return [arrays[f"frame.{number}"].tobytes() for number in numbers]

    fits: dict[int, StageFit] = {}
    if "folds" not in meta:
        state, journal = _read_fit(meta, arrays, frames, [])
    else:
        journal = Journal()
        journal.setup = [frames(step) for step in meta["setup"]]
        for fold, stored in meta["folds"].items():
            prefix = f"fold{fold}."
            own = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
            state, journal.folds[int(fold)] = _read_fit(stored, own, frames, journal.setup)
            stage, row, step = stored["place"]
            fits[int(fold)] = StageFit(stage, row, step, state)
        state = next(iter(fits.values())).state
    setup, schema = state.setup, state.setup.schema
    search = None
    if (saved := meta.get("search")) is not None and schema is not None:
        saved["scores"] = [
            [[wire.decode_up(frame)[1] for frame in frames(sites)] for sites in fold]
            for fold in saved["scores"]
        ]
        saved["warnings"] = list(map(Notice.of, meta.get("search_warnings", saved["warnings"])))
        search = Search(Tables(schema, [site.rows for site in setup.sites]), **saved)
        search.side_by_side = fits
    result = None
    if "result.meta" in arrays:
        ended = json.loads(arrays["result.meta"].tobytes())
        result = StoredResult(
            x=arrays["result.x"], history=_history(arrays["result.history"]), **ended
        )
    return Checkpoint(meta, state, journal, search, result)


def _read_fit(
    meta: dict[str, Any],
    arrays: State,
    frames: Callable[[list[int]], Sequence[bytes]],
    earlier: list[Sequence[bytes]],
) -> tuple[RunState, Journal]:
    """`earlier` is the set-up that a fold's own follows."""
    steps, start = [frames(step) for step in meta["setup"]], frames(meta["start"])
    asked = [wire.unwrapped(wire.decode_down(f[0])[1]) for f in [*earlier, *steps, start]]
    requests: dict[type, Any] = {type(request): request for request in asked}
    define, task = requests[m.Define], requests[m.Start].whole_task
    schema = requests[m.Encode].schema if m.Encode in requests else None
    setup = ProblemSetup(
        Problem(**meta["problem"] | {"unpenalised": task.problem.unpenalised}),
        tuple(Site(**site) for site in meta["sites"]),
        schema,
        Units.of(define, meta["row_norm"], schema.features if schema else 0),
        meta["weight"],
        define.recipe,
    )
    for request in asked:
        if isinstance(request, m.Rescale):
            setup.units.follow(request)
    worker_inits: list[Any] = [wire.decode_up(f)[1] for f in frames(meta["worker_inits"])]
    half = make_half(setup, task, worker_inits)
    half.restore({k.removeprefix("method."): v for k, v in arrays.items() if "method." in k})
    history = _history(arrays["history"])
    position, audits = Position(**meta["position"]), AuditState(**meta["audits"])
    state = RunState(setup, task, worker_inits, half, position, arrays["best"], audits, history)
    journal = Journal()
    journal.setup = steps
    journal.begin(start, half, _rounds(arrays))
    return state, journal


def _json_array(value: Any) -> Any:
    return np.frombuffer(json.dumps(value, default=np.generic.item).encode(), np.uint8)


def _history_array(history: list[Progress]) -> Vector:
    return np.array(history, np.float64).reshape(-1, len(Progress._fields))


def _history(array: Vector) -> list[Progress]:
    return [
        Progress(int(rounds), loss, int(scalars), int(size), seconds)
        for rounds, loss, scalars, size, seconds in array.tolist()
    ]


def _rounds_arrays(rounds: list[Sequence[bytes]] | None) -> State:
    """A length of 0 stands for the same frame as the site before had."""
    if rounds is None:
        return {}
    distinct = [
        [b"" if site and frame is frames[site - 1] else frame for site, frame in enumerate(frames)]
        for frames in rounds
    ]
    return {
        "rounds.lengths": np.array([list(map(len, frames)) for frames in distinct], np.uint32),
        "rounds.frames": np.frombuffer(b"".join(map(b"".join, distinct)), np.uint8),
    }


def _rounds(arrays: State) -> list[Sequence[bytes]] | None:
    if "rounds.lengths" not in arrays:
        return None
    stream, rounds = io.BytesIO(arrays["rounds.frames"].tobytes()), list[Sequence[bytes]]()
    for lengths in arrays["rounds.lengths"].tolist():
        frames: list[bytes] = []
        for length in lengths:
            frames.append(stream.read(length) if length else frames[-1])
        rounds.append(frames)
    return rounds
