"""Starting a method: the plan, and the two halves that carry it out."""

import logging
from dataclasses import replace
from functools import partial

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.errors import ProtocolError, RunError
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import CoordinatorHalf, WorkerHalf
from rsnag_common.problem.task import Problem, Task, sites_seen
from rsnag_server import queries
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import SETUP
from rsnag_server.options import Options
from rsnag_server.planning import planner
from rsnag_server.setup import coarse_scaling, constants, small_sites
from rsnag_server.setup.phases import ProblemSetup, set_up
from rsnag_server.setup.warm_start import warm_start
from rsnag_server.state import Position, RunState

log = logging.getLogger("rsnag")


def begin(cluster: Cluster, options: Options, start: Vector | None) -> RunState:
    """Set up a new run."""
    setup, start = set_up(cluster, options, start)
    return plan_and_launch(cluster, setup, options, start)


def plan_and_launch(
    cluster: Cluster, setup: ProblemSetup, options: Options, start: Vector | None = None
) -> RunState:
    if setup.schema and setup.schema.indices and options.solver.rank:
        # The user chose it for the file's width, not knowing how few of its features are in use.
        rank = min(options.solver.rank, setup.problem.dimension)
        options = replace(options, solver=replace(options.solver, rank=rank))
    plan, reason = planner.choose(setup.problem, setup.sites, options)
    if setup.is_badly_scaled and not METHODS[plan.method].is_second_order:
        log.warning(
            "Some features are very large, so the run may take many rounds. "
            "--standardize puts them on one scale."
        )
    log.info("Plan: %s; %s.", plan, reason)
    if options.start_from is not None and start is None:
        start = warm_start(options.start_from, setup)
    return first_state(cluster, setup, Task(setup.problem, plan, start), options, reason)


def first_state(
    cluster: Cluster, setup: ProblemSetup, task: Task, options: Options, reason: str
) -> RunState:
    worker_inits, half = launch(cluster, setup, task)
    position = Position(rng.word(options.solver.seed, 1), reason=reason)
    return RunState(setup, task, worker_inits, half, position, half.x.copy())


def retarget(cluster: Cluster, state: RunState, problem: Problem) -> RunState:
    """A new fit that starts where the last one ended, under another strength of the penalty."""
    setup, half, worker_inits = (
        replace(state.setup, problem=problem),
        state.half,
        state.worker_inits,
    )
    task = Task(problem, state.task.plan)
    if (parts := half.retarget_parts(problem)) is None:
        task = replace(task, start=half.x)
        worker_inits, half = launch(cluster, setup, task)
    else:
        half.retarget(problem)
        cluster.retarget(m.Retarget(problem, parts), _starts(setup, task, half))
    position = Position(state.position.seed, reason=state.position.reason)
    return RunState(setup, task, worker_inits, half, position, half.x.copy())


def launch(
    cluster: Cluster, setup: ProblemSetup, task: Task
) -> tuple[list[m.WorkerInit], CoordinatorHalf]:
    """Build the task's half here, and the other at every site."""
    size = METHODS[task.plan.method].hessian_size(task.problem)
    small_sites.warn_of_hessian(cluster.roster, setup.sites, size)
    worker_inits = _prepare(cluster, setup, Task(task.problem, task.plan))
    try:
        half = make_half(setup, task, worker_inits)
    except ProtocolError:
        if task.problem.is_masked:
            raise
        for seat, init in zip(cluster.roster.seats, worker_inits, strict=True):
            try:
                make_half(replace(setup, sites=(setup.sites[seat.index],)), task, [init])
            except ProtocolError as error:
                raise RunError(f"{seat.name} sent {error}. Check its release of rsnag.") from None
        raise
    queries.alone(cluster, coarse_scaling.refine(cluster, setup.units, half))
    start = None
    if cluster.roster.revision >= releases.COMPRESSED_START:
        task, start = replace(task, start=None), task.start
    cluster.start(_starts(setup, task, half, start), half)
    return worker_inits, half


def make_half(setup: ProblemSetup, task: Task, worker_inits: list[m.WorkerInit]) -> CoordinatorHalf:
    parts = [init.parts for init in worker_inits]
    return METHODS[task.plan.method].coordinator(task, sites_seen(task.problem, setup.sites), parts)


def _prepare(cluster: Cluster, setup: ProblemSetup, task: Task) -> list[m.WorkerInit]:
    method = METHODS[task.plan.method]
    if task.problem.is_masked:
        diagonal = partial(constants.rough_diagonal, cluster, task.problem)
        return [m.WorkerInit(method.coordinator.pooled_init(task, diagonal))]
    if method.worker.worker_init is WorkerHalf.worker_init:
        return [m.WorkerInit(()) for _ in setup.sites]
    return cluster.exchange(SETUP, m.Prepare(task), m.WorkerInit)


def _starts(
    setup: ProblemSetup, task: Task, half: CoordinatorHalf, start: Vector | None = None
) -> list[m.Start]:
    sites = [half.site_of(seat) for seat in range(len(setup.sites))]
    starts = {site: m.Start(task, half.coordinator_init(site), start) for site in set(sites)}
    return [starts[site] for site in sites]
