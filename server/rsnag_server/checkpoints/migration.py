"""Checkpoints of format 1, which kept a method's counters by position, and as floats."""

from typing import Any

import numpy as np

from rsnag_common.arrays import State
from rsnag_proto import wire

_SAFEGUARD = {
    "loss": float,
    "derivative": float,
    "retreats": int,
    "steps": int,
    "norm2_sum": float,
    "last_mean": float,
    "last_steps": int,
}
_SEARCH = {
    "bits": int,
    "loss": float,
    "rejections": int,
    "retreat": float,
    "restart": bool,
    "milestone": float,
    "since_milestone": int,
    "least_loss": float,
    "least_norm2": float,
    "idle": int,
}
_TREND = {
    "norm2_sum": float,
    "norm2_weight": float,
    "first_loss": float,
    "best_loss": float,
    "rounds_high": int,
}


def from_version_1(meta: dict[str, Any], arrays: State) -> tuple[dict[str, Any], State]:
    meta["audits"], meta["worker_inits"] = meta.pop("schedule"), meta.pop("introductions")
    meta["position"]["fallbacks"] = meta["position"].pop("handovers")
    meta["problem"]["intercepts"] = meta["problem"].pop("free")
    meta["epoch"] = 0
    meta["weight"] = sum(site["rows"] for site in meta["sites"])
    start: Any = wire.decode_down(arrays[f"frame.{meta['start'][0]}"].tobytes())[1]
    state = {k.removeprefix("leader."): v for k, v in arrays.items() if k.startswith("leader.")}
    match start.task.plan.method:
        case "adaptive":
            state |= {"command": np.array(int(state["order"][0])), "numbers": state["order"][1:]}
            state |= _named("safeguard", _SAFEGUARD, state["watch"])
        case "lbfgs":
            state |= dict(zip(("x", "moved", "wanted", "gradient"), state["points"], strict=True))
            state |= _named("search", _SEARCH, state["search"])
        case "rs-nag" | "rs-gd" | "nag" | "gd":
            state |= _named("trend", _TREND, np.append(state["energy"], state["watch"]))
    return meta, arrays | {f"method.{name}": array for name, array in state.items()}


def _named(record: str, fields: dict[str, Any], values: Any) -> State:
    pairs = zip(fields.items(), values.tolist(), strict=True)
    return {f"{record}.{name}": np.array(kind(value)) for (name, kind), value in pairs}
