"""The content of report.json."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from rsnag_common.messages import FittedModel
from rsnag_common.methods import METHODS
from rsnag_common.notices import Notice, report_entries
from rsnag_server import meter
from rsnag_server.coordinator import Ending
from rsnag_server.masking.masks import Masks
from rsnag_server.membership.roster import Roster
from rsnag_server.options import Options
from rsnag_server.selection import evaluation
from rsnag_server.setup.classes import event_of
from rsnag_server.state import RunState

FORMAT_VERSION = 1

_SHORT_OF_TOLERANCE = {
    "max_rounds": "Stopped at --max-rounds {rounds}, short of the tolerance.",
    "round_off": "Stopped short of the tolerance: round-off allows no more progress.",
    "no_progress": "Stopped short of the tolerance: the run had stalled.",
}


def build(
    state: RunState, ending: Ending, roster: Roster, options: Options, entries: dict[str, Any]
) -> dict[str, Any]:
    """`entries` are added, and their `warnings` join the run's own."""
    seats = roster.seats
    setup, position, plan = state.setup, state.position, state.task.plan
    schema, strength = setup.schema, state.task.problem.l1 + state.task.problem.l2
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": ending.status,
        "stop_reason": ending.reason,
        "gap": ending.gap if ending.gap < math.inf else None,
        "method": plan.method,
        "sketch": plan.sketch or None,
        "rank": plan.rank,
        "bits": plan.bits,
        "rounding_step": plan.step,
        "workers": len(seats),
        "rows": setup.rows,
        "features": schema.nominal_features if schema else setup.features,
        "parameters": setup.problem.dimension,
        "objective": setup.problem.loss or ("fine-tuning" if setup.recipe else "custom"),
        "l2": state.task.problem.l2,
        "C": 1 / (strength * setup.weight) if strength else None,
        "l1": state.task.problem.l1,
        "tol": options.stopping.tol,
        "seed": options.solver.seed,
        "rounds": position.rounds,
        "loss": ending.loss,
        "seconds": position.seconds,
        "reason": position.reason,
        "fallbacks": position.fallbacks,
    }
    if ending.score is not None and setup.schema is not None:
        report["accuracy" if setup.schema.classes else "mean_squared_error"] = ending.score
    if constants := state.half.constants():
        report["constants"] = constants
    if setup.schema is not None:
        model = setup.fitted_model(ending.x, options.model.selection)
        report["label"] = setup.schema.label
        coef = model.coef.reshape(len(model.intercept), setup.features)
        report["features_kept"] = int(coef.any(axis=0).sum())
        report |= options.model.selection.wording
        report["event"] = event_of(setup.schema)
        report["exclusions"] = {seat.name: seat.exclusions for seat in seats if seat.exclusions}
    warnings = [*_warnings(state, ending, options), *entries.get("warnings", ())]
    return report | entries | _common(roster, warnings)


def of_evaluation(
    model: FittedModel, rows: str, by_site: evaluation.BySite, roster: Roster
) -> dict[str, Any]:
    """The report of a job that trained nothing."""
    assert model.schema is not None
    return {
        "format_version": FORMAT_VERSION,
        "status": "evaluated",
        "workers": len(roster.seats),
        "features": model.schema.nominal_features,
        "objective": model.schema.loss,
        "label": model.schema.label,
        "event": event_of(model.schema),
        **model.selection.wording,
        "evaluation": evaluation.entry(model.schema.loss, rows, by_site),
        **_common(roster, evaluation.warnings(by_site)),
    }


def masking(masks: Masks | None) -> dict[str, Any]:
    """The entries of every report that say whether the job was masked, and how."""
    if masks is None:
        return {"secure_aggregation": False}
    return {"secure_aggregation": True, "masking": masks.entry()}


def of_description(entries: dict[str, Any], roster: Roster) -> dict[str, Any]:
    return entries | {"workers": len(roster.seats), **_common(roster, entries["warnings"])}


def _common(roster: Roster, warnings: Sequence[str]) -> dict[str, Any]:
    return {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "faults": roster.faults,
        **report_entries([*warnings, *roster.warnings]),
        "communication": meter.statement({seat.name: seat.account for seat in roster.seats}),
    }


def _warnings(state: RunState, ending: Ending, options: Options) -> Iterator[Notice]:
    if ending.warning:
        yield Notice.of(
            ending.warning, "separation" if ending.reason == "separation" else "unproven"
        )
    if ending.reason == "max_rounds" and state.setup.recipe:
        stop = f"--max-rounds {options.stopping.max_rounds}, in {state.half.stage.name}"
        yield Notice("max_rounds", f"Stopped at {stop}.")
    elif ending.reason in _SHORT_OF_TOLERANCE:
        cause = _SHORT_OF_TOLERANCE[ending.reason].format(rounds=options.stopping.max_rounds)
        distance = "How far the loss is above the optimum is not known."
        if ending.gap < math.inf:
            distance = f"The loss, {ending.loss:.6g}, may be {ending.gap:.2g} above the optimum."
            if not state.task.problem.is_linear and not state.task.problem.mu:
                distance += " That is an estimate from the curvature here, and can be far too low."
        yield Notice("short_of_tolerance", f"{cause} {distance}", reason=ending.reason)
        if state.setup.is_badly_scaled and not METHODS[state.task.plan.method].is_second_order:
            other = "" if state.task.problem.l1 else ", or --method newton"
            yield Notice(
                "badly_scaled", f"The features look badly scaled. Try --standardize{other}."
            )
    target = options.stopping.target_loss
    if ending.status == "converged" and target is not None and ending.loss > target:
        yield Notice("above_target", f"The run converged above --target-loss {target:g}.")
