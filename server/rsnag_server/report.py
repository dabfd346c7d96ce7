"""The content of report.json."""

from dataclasses import asdict
from typing import Any

from rsnag_server import meter
from rsnag_server.coordinator import Ending
from rsnag_server.options import Options
from rsnag_server.roster import Seat
from rsnag_server.state import RunState

FORMAT_VERSION = 1


def build(state: RunState, ending: Ending, seats: list[Seat], options: Options) -> dict[str, Any]:
    study, position, plan = state.study, state.position, state.task.plan
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": ending.status,
        **asdict(plan),
        "sketch": plan.sketch or None,
        "workers": len(seats),
        "rows": study.rows,
        "features": study.features,
        "parameters": study.problem.dimension,
        "objective": study.problem.loss or "custom",
        "l2": study.problem.l2,
        "tol": options.stopping.tol,
        "seed": options.solver.seed,
        "rounds": position.rounds,
        "loss": ending.loss,
        "seconds": position.seconds,
        "reason": position.reason,
        "fallbacks": position.handovers,
        "warnings": [warning for warning in (ending.warning, _advice(state, ending)) if warning],
    }
    if ending.score is not None and study.schema is not None:
        report["accuracy" if study.schema.classes else "mean_squared_error"] = ending.score
    if constants := state.leader.constants():
        report["constants"] = constants
    report["communication"] = meter.statement({seat.name: seat.account for seat in seats})
    return report


def _advice(state: RunState, ending: Ending) -> str:
    if ending.status == "max_rounds" and state.study.is_badly_scaled:
        return "The features look badly scaled, which slows every method. Try --standardize."
    return ""
