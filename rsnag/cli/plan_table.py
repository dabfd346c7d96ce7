"""What `rsnag plan` prints: the recommendation, what each choice should cost, and constants."""

import contextlib
import math
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from rsnag.cli.display import duration
from rsnag_common.errors import InputError
from rsnag_common.problem.task import Problem
from rsnag_common.sketches import SKETCHES
from rsnag_common.text import aligned, counted, size
from rsnag_server.options import Options, SolverOptions
from rsnag_server.planning import planner
from rsnag_server.setup.phases import ProblemSetup

_COMPARED = (
    *(SolverOptions("lbfgs", bits=bits) for bits in (4, 8, 32, 64)),
    *(SolverOptions("rs-nag", sketch) for sketch in SKETCHES),
    SolverOptions("nag"),
)
_IN_WORDS = {
    "adaptive": "the adaptive method",
    "lbfgs": "L-BFGS",
    "newton": "Newton's method",
    "working-set": "the working-set method",
}
_WIDTH = 96


def render(setup: ProblemSetup, options: Options) -> str:
    sections = (
        _recommendation(setup, options),
        _choices(setup, options),
        _constants(setup, options),
        _sketches(setup.problem, options.solver.rank or 1),
    )
    return "\n\n".join("\n".join(lines) for lines in sections)


def _recommendation(setup: ProblemSetup, options: Options) -> Iterator[str]:
    plan, reason = planner.choose(setup.problem, setup.sites, options)
    best = planner.estimates(setup.problem, setup.sites, options)[0]
    words = _IN_WORDS.get(plan.method, plan.method)
    if plan.sketch == "coordinate" and plan.rank < setup.problem.dimension:
        words += f", on {plan.rank:,} of the {setup.problem.dimension:,} parameters at a time"
    cost = f"about {_figure(math.ceil(best.rounds))} rounds and {size(best.bytes)} at each site"
    if best.seconds is None:
        cost += ". To plan for time rather than traffic, give --link, such as 2mbit,20ms"
    else:
        cost += f", in about {duration(best.seconds)} on this link"
    lead = "Use" if options.solver.method == "auto" else "You asked for"
    text = f"{lead} {words}. Expect {cost}. `fit` and `serve` do this, given the same options."
    yield from textwrap.wrap(text, _WIDTH)
    yield f"* Plan: {plan}; {reason}."


def _constants(setup: ProblemSetup, options: Options) -> Iterator[str]:
    problem, workers = setup.problem, len(setup.sites)
    held = sum(site.held for site in setup.sites) / (workers * problem.dimension)
    yield (
        f"{setup.rows:,} rows and {setup.features:,} features at {counted(workers, 'worker')}, "
        f"{problem.loss} loss, d = {problem.dimension:,} parameters."
    )
    yield f"A worker holds {held:.0%} of the features on average."
    yield (
        f"L = {problem.smoothness:.6g}, μ = {problem.mu:.4g}, "
        f"r_eff = {problem.r_eff:.4f}, δ = {problem.delta:.4g}"
    )
    if options.solver.constants == "bound":
        yield "L and δ·L are upper bounds; --constants exact finds their values."


def _sketches(problem: Problem, rank: int) -> Iterator[str]:
    yield f"At rank r = {rank:,}, RS-NAG's scalars go as Q = r√(ωℓ) where NAG's go as d:"
    rows = [["sketch", "ω", "ℓ", "Q", "Q/d"]]
    for name, kind in SKETCHES.items():
        omega, ell = kind.moments(problem.dimension, rank, problem.r_eff, problem.delta)
        q = rank * math.sqrt(omega * ell)
        rows.append([name, *map(_figure, (omega, ell, q, q / problem.dimension))])
    yield from aligned(rows)


def _choices(setup: ProblemSetup, options: Options) -> Iterator[str]:
    chosen = planner.estimates(setup.problem, setup.sites, options)[0]
    others = list(_alternatives(setup, options))
    yield (
        f"Estimates for each worker, to a tolerance of {options.constraints.tolerance:g}, with "
        "headers. The paper's methods are priced by\ntheir bounds, the others by rules of thumb "
        "that can be out by a factor of three:"
    )
    rows = [["choice", "rounds", "bytes", *(["seconds"] if options.link else [])]]
    for estimate in sorted(
        {str(each.plan): each for each in [*others, chosen]}.values(), key=lambda each: each.cost
    ):
        label = str(estimate.plan) + " *" * (estimate == chosen)
        time = [] if estimate.seconds is None else [_figure(estimate.seconds)]
        rows.append([label, _figure(math.ceil(estimate.rounds)), size(estimate.bytes), *time])
    yield from aligned(rows)


def _alternatives(setup: ProblemSetup, options: Options) -> Iterator[planner.Estimate]:
    """The best of each method that suits the problem, and of each rank of the adaptive one."""
    solvers = [SolverOptions("adaptive"), *_COMPARED]
    if planner.may_take_newton(
        setup.problem, setup.sites, replace(options, solver=SolverOptions())
    ):
        solvers.append(SolverOptions("newton"))
    for solver in solvers:
        with contextlib.suppress(InputError):  # it cannot take this loss, penalty or size
            found = planner.estimates(setup.problem, setup.sites, replace(options, solver=solver))
            yield from reversed(found) if solver.method == "adaptive" else found[:1]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"
