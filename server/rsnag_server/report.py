"""The content of report.json."""

from collections.abc import Iterator
from typing import Any

from rsnag_server import meter
from rsnag_server.coordinator import Ending
from rsnag_server.membership.roster import Seat
from rsnag_server.options import Options
from rsnag_server.state import RunState

FORMAT_VERSION = 1


def build(state: RunState, ending: Ending, seats: list[Seat], options: Options) -> dict[str, Any]:
    setup, position, plan = state.setup, state.position, state.task.plan
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": ending.status,
        "method": plan.method,
        "sketch": plan.sketch or None,
        "rank": plan.rank,
        "bits": plan.bits,
        "workers": len(seats),
        "rows": setup.rows,
        "features": setup.features,
        "parameters": setup.problem.dimension,
        "objective": setup.problem.loss or "custom",
        "l2": setup.problem.l2,
        "tol": options.stopping.tol,
        "seed": options.solver.seed,
        "rounds": position.rounds,
        "loss": ending.loss,
        "seconds": position.seconds,
        "reason": position.reason,
        "fallbacks": position.fallbacks,
        "warnings": list(_warnings(state, ending, options)),
    }
    if ending.score is not None and setup.schema is not None:
        report["accuracy" if setup.schema.classes else "mean_squared_error"] = ending.score
    if constants := state.half.constants():
        report["constants"] = constants
    report["communication"] = meter.statement({seat.name: seat.account for seat in seats})
    return report


def _warnings(state: RunState, ending: Ending, options: Options) -> Iterator[str]:
    setup, converged = state.setup, ending.status == "converged"
    if ending.warning:
        yield ending.warning
    if converged and setup.schema is not None and not setup.problem.mu:
        yield (
            "With no penalty the gap cannot be bounded, and there may be no optimum: `converged` "
            "means that the gradient fell to --tol times its first size."
        )
    if converged and (target := options.stopping.target_loss) is not None and ending.loss > target:
        yield f"The run converged above --target-loss {target:g}."
    doubtful = ending.status == "max_rounds" or (converged and not setup.problem.mu)
    if doubtful and setup.is_badly_scaled:
        yield "The features look badly scaled, so the optimum may be far off. Try --standardize."
