"""Minimising the mean of the sites' own objectives, from Python."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsnag import session
from rsnag.job import Job
from rsnag.sites import Sites
from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_server.run import Outcome
from rsnag_server.state import Progress
from rsnag_worker.fine_tuning import FineTuningSite
from rsnag_worker.objectives.custom import Objective
from rsnag_worker.sources import ObjectiveSource

_FOR_TABLES = (
    *("loss", "label", "drop", "missing", "index_base"),
    *("intercept", "standardize", "workers", "event", "robust", "cluster"),
    *("weights", "exposure", "groups", "categorical", "numeric", "na", "sheet"),
)


@dataclass(frozen=True)
class Result:
    """What `minimize` returns. `report` has the content of report.json."""

    x: Vector
    loss: float
    status: str
    """converged, target, completed, max_rounds or interrupted."""
    rounds: int
    history: list[Progress] = field(repr=False)
    traffic: dict[str, Any] = field(repr=False)
    """Scalars and bytes each way: in all, `by_phase` and `by_worker`."""
    report: dict[str, Any] = field(repr=False)


def minimize(
    objectives: Iterable[Objective | FineTuningSite] | Sites,
    x0: ArrayLike | None = None,
    *,
    callback: Callable[[Progress], object] | None = None,
    backend: str = "inprocess",
    **options: Any,
) -> Result:
    """Minimise the mean of the objectives, each on a worker of its own, plus (l2/2)‖x‖².

    `objectives` may be `Sites` whose workers run `rsnag work --objective`.
    `options` are the flags of `rsnag fit`: l2, method, sketch, rank, bits, seed, tol, target_loss,
    max_rounds, link, simulate_link, ray_address, worker_timeout, out, resume and so on.
    `callback` is given each new `Progress`, and stops the run by returning True.
    An objective with a method `finish(x)` is handed the result, here in the caller's process.
    Sites that are `rsnag.torch.FineTuning` take epochs, rank, learning_rate and local_steps.

    The methods' guarantees hold for convex objectives. Raises InputError or RunError.
    """
    if unusable := [name for name in _FOR_TABLES if name in options]:
        raise InputError(f"{unusable[0]!r} is an option for data files, not for objectives.")
    try:
        start = None if x0 is None else np.array(x0, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"x0 must be a flat vector of numbers: {error}.") from None
    if isinstance(objectives, Sites):
        outcome, _ = objectives._fit(options, start, callback)
    else:
        sites = list(objectives) if isinstance(objectives, Iterable) else [objectives]
        outcome = _minimize_here(sites, start, callback, {"backend": backend, **options})
    report = outcome.report
    return Result(
        outcome.x,
        report["loss"],
        report["status"],
        report["rounds"],
        outcome.history,
        report["communication"],
        report,
    )


def _minimize_here(
    sites: list[Objective | FineTuningSite],
    start: Vector | None,
    callback: Callable[[Progress], object] | None,
    options: dict[str, Any],
) -> Outcome:
    if not sites:
        raise InputError("There is nothing to minimise. Pass a list with an objective a site.")
    forward = any(getattr(site, "directional_derivatives", None) for site in sites)
    if forward and options.get("method") in (None, "auto"):
        options["method"] = "rs-nag"  # the planner might choose one that takes whole gradients
    sources = [ObjectiveSource(f"objective {k}", site) for k, site in enumerate(sites)]
    outcome = session.fit(Job.of(**options), sources, start, callback)
    for site in sites:
        if isinstance(site, FineTuningSite):
            site.finish(outcome.setup.fitted_model(outcome.x, Selection()))
        elif finish := getattr(site, "finish", None):
            finish(outcome.x.copy())
    return outcome
