"""What `rsnag plan` prints: the problem's constants, and what each choice is expected to cost."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rsnag_common.problem.task import Problem
from rsnag_common.sketches import SKETCHES
from rsnag_common.text import counted, size
from rsnag_server.options import Options, SolverOptions
from rsnag_server.planning import planner
from rsnag_server.setup.phases import ProblemSetup

_COMPARED = (
    SolverOptions("adaptive"),
    *(SolverOptions("lbfgs", bits=bits) for bits in (4, 8, 32, 64)),
    *(SolverOptions("rs-nag", sketch) for sketch in SKETCHES),
    SolverOptions("nag"),
)


def render(setup: ProblemSetup, options: Options) -> str:
    plan, reason = planner.choose(setup.problem, setup.sites, options)
    sections = (
        _constants(setup, options),
        _sketches(setup.problem, options.solver.rank or 1),
        _choices(setup, options),
        [f"* Plan: {plan}; {reason}."],
    )
    return "\n\n".join("\n".join(lines) for lines in sections)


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
    yield from _table(rows)


def _choices(setup: ProblemSetup, options: Options) -> Iterator[str]:
    chosen, *others = (
        planner.estimates(setup.problem, setup.sites, replace(options, solver=solver))[0]
        for solver in (options.solver, *_COMPARED)
    )
    yield (
        f"Estimates for each worker, to a tolerance of {options.constraints.tolerance:g}, with "
        "headers. The paper's methods are priced by\ntheir bounds, the others by rules of thumb "
        "that can be out by a factor of three:"
    )
    rows = [["choice", "rounds", "bytes", *(["seconds"] if options.link else [])]]
    for estimate in sorted(dict.fromkeys([chosen, *others]), key=lambda each: each.cost):
        label = str(estimate.plan) + " *" * (estimate == chosen)
        time = [] if estimate.seconds is None else [_figure(estimate.seconds)]
        rows.append([label, _figure(math.ceil(estimate.rounds)), size(estimate.bytes), *time])
    yield from _table(rows)
    if options.link is None:
        yield "Give --link, such as 2mbit,20ms, to estimate times and plan for the least."


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        figures = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  " + "  ".join([name.ljust(widths[0]), *figures])
