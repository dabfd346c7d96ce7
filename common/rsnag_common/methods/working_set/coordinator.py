"""The coordinator's half: it decides what each round is for.

A cycle measures the working set, takes quasi-Newton steps on it, then scans the other coordinates
and admits those that matter. Once the working set's own duality gap is small enough, the scan is a
*check*: it is made at a dual point, and gives the bound for the whole problem.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsnag_common.arrays import Indices, State, Vector, from_state, to_state
from rsnag_common.coding import differences
from rsnag_common.coding.precision import Precision, Total
from rsnag_common.messages import Instruction, Payload
from rsnag_common.methods import base
from rsnag_common.methods.base import Parts, StepResult
from rsnag_common.methods.working_set import (
    certificate,
    coarse_units,
    memory,
    screening,
    steps,
    sums,
)
from rsnag_common.methods.working_set.bits import Reader
from rsnag_common.methods.working_set.descent import AcceptedPoint, ProximalDescent
from rsnag_common.methods.working_set.memory import Memory, Report
from rsnag_common.methods.working_set.request import Command, Iterate, RoundRequest, union
from rsnag_common.penalties.elastic_net import ElasticNetPenalty
from rsnag_common.problem.task import Problem, Site, Task

_MEASURE = Command.WORKING | Command.CURVATURES
_OPENING = RoundRequest(_MEASURE | Command.ROUGH, working_step=-steps.LIMIT)
_CYCLE_GAIN = 0.003
_CAPPED_GAIN = 0.05
"""A cycle ends when its violation is down to this share: sooner, if more are waiting to join."""
_CURVATURES_EVERY = 12
_SCAN_ERROR = 0.5
"""The most that rounding may hide in a scan, as a share of the size that it is to resolve."""
_WATCH_GAIN = 8
"""How much more precisely the watch list is scanned."""
_CAUTION = 0.5
"""The share of that worst case that a scan allows for, unless it is a check."""
_DECAY = 0.7
"""While the working set grows, each scan expects this share of the last one's cutoff."""
_MAX_OVERFLOWS = 30


@dataclass
class _Cycle:
    is_astray: bool = False
    """Whether the sites stand at a point that was not accepted."""
    is_out_of_step: bool = False
    """Whether their memories hold answers that were never read."""
    moves: int = 0
    goal: float = 0.0
    """The violation at which it ends."""
    is_capped: bool = True
    """Whether coordinates may have been left out of the working set for want of room."""
    is_exhausted: bool = False
    overflows: int = 0
    resolution: float = 0.0
    """The size of gradient that the next scan is to resolve; 0 while that is not known."""
    failed_gap: float = math.inf
    """The working set's own gap when a check last fell short though nothing was left out."""
    working_error: float = 0.0
    watch_error: float = 0.0
    scan_error: float = 0.0
    """The most that rounding hid in the last scan, in each kind of coordinate."""
    loss_gap: float = 0.0
    scaled_loss_gap: float = 0.0
    bound: float = math.inf


class WorkingSetCoordinator(base.CoordinatorHalf):
    needs_loss = True

    def __init__(self, task: Task, sites: Sequence[Site], worker_inits: Sequence[Parts]) -> None:
        super().__init__(task, sites, worker_inits)
        self._memories = [Memory(self.problem.dimension) for _ in sites]
        self._reporting = max(sum(share > 0 for share in self.shares), 1)
        self._stand_at(screening.opening(task))
        self._descent = ProximalDescent(len(self._iterate.working))
        self._cycle = _Cycle()
        self._order(_OPENING)

    @property
    def x(self) -> Vector:
        return self._x

    def next_coordinates(self) -> Indices:
        return self._next.working

    def coordinator_init(self, site: int) -> Parts:
        return (Payload(numbers=(self.shares[site],)),)

    def instructions(self, seed: int) -> Sequence[Instruction]:
        packed: dict[bytes, Instruction] = {}
        instructions = []
        for known in self._memories:
            held = known.held(self._iterate.working)
            key = held.tobytes() if Command.MOVE in self._request.command else b""
            if key not in packed:
                packed[key] = self._iterate.pack(self._request, held)
            instructions.append(packed[key])
        return instructions

    def decode(self, site: int, answer: Payload) -> Report:
        command, source = self._request.command, Reader(answer.values)
        known = (
            Memory(self.problem.dimension) if Command.FORGET in command else self._memories[site]
        )
        report = known.blank_report(self._next.working)
        if Command.CURVATURES in command:
            memory.read_curvatures(source, report)
        for group in memory.groups(self._request, self._iterate, self._next, report):
            known.read_gradient(source, report, group)
        source.finish()
        count = 2 if Command.DUAL | Command.SCAN in command else 0
        if Command.BALANCE in command:
            count = certificate.balance_size(len(self._penalty.unpenalised))
        report.numbers = differences.numbers(answer, count)
        return report

    def precisions(self) -> Sequence[Precision]:
        asked = sums.groups(self._request, self._iterate, self._next)
        return list(sums.precisions(self._request.command, asked, self._memories[0]))

    def from_totals(self, totals: Sequence[Total]) -> Report:
        report = self._memories[0].blank_report(self._next.working)
        asked = sums.groups(self._request, self._iterate, self._next)
        sums.fill(report, self._request.command, asked, totals)
        return report

    def advance(self, seed: int) -> None:
        command = self._request.command
        if Command.FORGET in command:
            self._memories = [Memory(self.problem.dimension) for _ in self._memories]
            self._cycle.is_out_of_step = False
        if Command.SETS in command:
            self._descent.carry(self._iterate.working, self._next.working)
        self._stand_at(self._next)
        self._cycle.is_astray = Command.MOVE in command
        if command & (Command.MOVE | Command.BACK):
            self._cycle.bound = math.inf

    def update(self, answers: Sequence[Report], loss: float | None) -> StepResult:
        assert loss is not None
        command, cycle, iterate = self._request.command, self._cycle, self._iterate
        for known, report in zip(self._memories, answers, strict=True):
            known.keep(report, iterate.working)
        numbers = base.weighted_sum(self.shares, [report.numbers for report in answers])
        if Command.BALANCE in command:
            self._check(certificate.balancing_step(numbers, len(self._penalty.unpenalised)))
            return StepResult()
        if command & (Command.SCAN | Command.WATCH):
            self._note_scan(answers, numbers)
            return self._screen()
        gradient = self._pooled_gradient(iterate.working)
        if Command.MOVE not in command or self._descent.judge(
            self._local, iterate.previous, iterate.x, gradient, loss
        ):
            noise = max(report.steps.get("working", 0.0) for report in answers)
            self._descent.accept(gradient, loss, noise)
            cycle.is_astray = False
        self._descend(is_new_cycle=Command.CURVATURES in command and Command.MOVE not in command)
        return StepResult()

    def overflow(self) -> StepResult:
        cycle = self._cycle
        cycle.overflows, cycle.resolution = cycle.overflows + 1, 0.0
        self._descent.reject(1e4)
        cycle.is_out_of_step = True
        self._order(_OPENING)
        return StepResult(stalled=cycle.overflows > _MAX_OVERFLOWS)

    def finalise(self) -> None:
        self._order(RoundRequest(Command(0)))

    def gap_bound(self) -> float:
        return self._cycle.bound

    def critical_l1(self) -> float:
        """Once a fit has converged with nothing kept: the least l1 that does so, from above."""
        screen = self._view()
        return float(self._penalty.covered(screen.sizes + screen.errors).max(initial=0.0))

    def retarget_parts(self, problem: Problem) -> Parts:
        return ()  # only the coordinator ever uses the penalty

    def retarget(self, problem: Problem) -> None:
        super().retarget(problem)
        self._stand_at(self._iterate)
        self._descent.reset_progress()
        cycle = self._cycle
        cycle.bound, cycle.failed_gap, cycle.is_exhausted = math.inf, math.inf, False
        if cycle.resolution:
            screen = self._view()
            self._aim(screen, screen.cutoff())
            self._admit(screen, screen.doubtful(0.0))
        else:
            self._order(_OPENING)

    def site_state(self, site: int) -> State:
        known = Memory(self.problem.dimension) if self.problem.is_masked else self._memories[site]
        return self._iterate.seen_by(known.held(self._iterate.working)).state() | known.state()

    def state(self) -> State:
        state = self._iterate.state() | self._request.state() | self._descent.state()
        for site, known in enumerate(self._memories):
            state |= {f"site{site}.{name}": array for name, array in known.state().items()}
        return state | to_state("cycle", self._cycle)

    def restore(self, state: State) -> None:
        dimension = self.problem.dimension
        self._memories = [
            Memory.of(dimension, state, f"site{site}.") for site in range(len(self.shares))
        ]
        self._stand_at(Iterate.of(dimension, state))
        self._descent.restore(state)
        self._cycle = from_state("cycle", _Cycle, state)
        self._order(RoundRequest.of(state))

    @property
    def _penalty(self) -> ElasticNetPenalty:
        assert isinstance(self.problem.penalty, ElasticNetPenalty)
        return self.problem.penalty

    @property
    def _allowance(self) -> float:
        """The gap that will do."""
        return self.tolerance * self._descent.loss

    def _stand_at(self, iterate: Iterate) -> None:
        self._iterate, self._x = iterate, iterate.dense()
        self._local = self._penalty.restricted(iterate.working)

    def _order(self, request: RoundRequest) -> None:
        """Whatever they are, they start from the last point accepted."""
        if self._cycle.is_astray:
            request = replace(request, command=request.command | Command.BACK)
        if self._cycle.is_out_of_step:
            request = replace(request, command=request.command | Command.FORGET)
        self._request, self._next = request, self._iterate.after(request)

    def _pooled_gradient(self, indices: Indices | slice = slice(None)) -> Vector:
        return np.asarray(sum(known.gradient[indices] for known in self._memories))

    def _accepted_point(self) -> AcceptedPoint:
        iterate, descent = self._iterate, self._descent
        diagonal = np.asarray(sum(known.curvatures(iterate.working) for known in self._memories))
        diagonal[diagonal == 0] = 1e-12 * diagonal[diagonal > 0].min(initial=1.0)  # empty columns
        x = iterate.previous if self._cycle.is_astray else iterate.x
        return AcceptedPoint(self._local, x, descent.gradient, diagonal, descent.loss)

    def _descend(self, is_new_cycle: bool) -> None:
        """Order the next move, unless the cycle is over."""
        cycle, at = self._cycle, self._accepted_point()
        violation, gap = at.violation(), at.gap()
        is_whole = len(at.x) == self.problem.dimension
        if is_new_cycle:
            cycle.goal = violation * (_CAPPED_GAIN if cycle.is_capped else _CYCLE_GAIN)
            cycle.moves = 0
        cycle.is_exhausted = self._descent.is_exhausted(violation, gap)
        is_solved = not violation or gap < min(0.7 * self._allowance, 0.3 * cycle.failed_gap)
        if cycle.is_exhausted or (is_solved and (is_whole or not cycle.is_capped)):
            if len(self._penalty.unpenalised):
                self._order(RoundRequest(Command.BALANCE))
            else:
                self._check(np.zeros(0))
        elif is_solved or (violation < cycle.goal and not is_whole):
            self._order(self._scan(RoundRequest(Command(0))))
        else:
            request = self._descent.next_request(at)
            command = request.command
            if Command.MOVE in command:
                cycle.moves += 1
                if not np.array_equal(request.scales, self._iterate.scales):
                    command |= Command.SCALES
                if cycle.moves % _CURVATURES_EVERY == 0:
                    command |= Command.CURVATURES
            self._order(replace(request, command=command))

    def _scan(self, request: RoundRequest) -> RoundRequest:
        """The request with a scan added."""
        step = 2 * _SCAN_ERROR * self._cycle.resolution / self._reporting
        return replace(
            request,
            command=request.command | Command.SCAN | (Command(0) if step else Command.ROUGH),
            scan_step=steps.exponent(step),
            watch_step=steps.exponent(step / _WATCH_GAIN),
        )

    def _check(self, balancing_step: Vector) -> None:
        at = self._accepted_point()
        spare = max(self._allowance - at.gap(), at.gap())
        error, least_scale = certificate.precision(at.penalty, at.x, at.gradient, spare, at.loss)
        step = steps.exponent(2 * error / self._reporting)
        dual = np.append(least_scale, balancing_step)
        self._order(
            self._scan(RoundRequest(Command.DUAL | Command.WORKING, working_step=step, dual=dual))
        )

    def _note_scan(self, answers: Sequence[Report], loss_gaps: Vector) -> None:
        cycle = self._cycle
        # A site with no share has a gradient of exactly zero.
        reports = [report for report, share in zip(answers, self.shares, strict=True) if share]
        working, watch, scan = (
            sum(report.steps.get(name, 0.0) for report in reports) / 2
            for name in ("working", "watch", "scan")
        )
        if Command.SCAN in self._request.command:
            cycle.working_error, cycle.watch_error, cycle.scan_error = working, watch, scan
        else:
            cycle.watch_error = max(cycle.watch_error, watch)
        if len(loss_gaps):
            cycle.loss_gap, cycle.scaled_loss_gap = loss_gaps.tolist()

    def _view(self) -> screening.Screen:
        cycle, iterate = self._cycle, self._iterate
        errors = np.full(iterate.dimension, cycle.scan_error)
        errors[iterate.watched] = cycle.watch_error
        errors[iterate.working] = cycle.working_error
        gradient = self._pooled_gradient()
        if not cycle.working_error:  # the scan left these out, and they may be a rejected point's
            gradient[iterate.working] = self._descent.gradient
        accepted = iterate.after(RoundRequest(Command.BACK)) if cycle.is_astray else iterate
        negligible = max(1e-15 * math.sqrt(self.problem.max_diagonal * self._descent.loss), 1e-140)
        excess = coarse_units.MOST_EXCESS if self.has_coarse_units else 1.0
        return screening.Screen(self._penalty, accepted, gradient, errors, negligible, excess)

    def _screen(self) -> StepResult:
        """Act on a scan: look closer, or else admit coordinates. A check also gives a bound."""
        cycle, request, screen = self._cycle, self._request, self._view()
        is_check, cutoff = Command.DUAL in request.command, screen.cutoff()
        resolved = cycle.scan_error / _SCAN_ERROR
        if resolved > 1.5 * cutoff:
            cycle.resolution = max(cutoff, resolved / 4)
            command = request.command & (Command.DUAL | Command.WORKING)
            self._order(self._scan(replace(request, command=command)))
            return StepResult()
        self._aim(screen, _DECAY * cutoff)
        cycle.is_capped = cutoff > screen.threshold
        doubtful = screen.doubtful(1.0 if is_check else _CAUTION)
        watched = union(self._iterate.watched, doubtful)
        if not cycle.is_capped and len(watched) > len(self._iterate.watched) + screening.FEW // 4:
            command = Command.SETS | Command.WATCH | (request.command & Command.DUAL)
            step = steps.exponent(2 * cycle.scan_error / self._reporting / _WATCH_GAIN)
            working = self._iterate.working
            self._order(
                replace(request, command=command, watched=watched, working=working, watch_step=step)
            )
            return StepResult()
        if is_check:
            self._conclude(screen, doubtful)
        self._admit(screen, doubtful)
        return StepResult(stalled=is_check and cycle.is_exhausted and not len(doubtful))

    def _conclude(self, screen: screening.Screen, doubtful: Indices) -> None:
        cycle, at = self._cycle, self._accepted_point()
        is_balanced = certificate.is_balanced(
            screen.gradient[self._penalty.unpenalised],
            cycle.working_error,
            at.diagonal[at.penalty.unpenalised],
            at.loss,
        )
        # With nothing kept and a doubt left, `critical_l1` would be too rough.
        if is_balanced and (screen.support or not len(doubtful)):
            bound = certificate.bound(
                self._penalty,
                self._x,
                screen.gradient,
                screen.errors,
                float(self._request.dual[0]),
                (cycle.loss_gap, cycle.scaled_loss_gap),
                at.loss,
            )
            cycle.bound = min(cycle.bound, bound)
        if not len(doubtful):
            cycle.failed_gap = at.gap()
        elif cycle.is_exhausted and len(screen.doubtful(0.0)):
            self._descent.reset_progress()

    def _aim(self, screen: screening.Screen, cutoff: float) -> None:
        """Prepare for a next scan in which it takes this size to join."""
        self._cycle.resolution = max(cutoff, screen.threshold)
        self._cycle.is_capped = cutoff > screen.threshold

    def _admit(self, screen: screening.Screen, candidates: Indices) -> None:
        """Order a change of the sets, and the measurements that a cycle begins with."""
        watched, working = screen.sets(candidates, may_shrink=not self._cycle.is_exhausted)
        request = replace(_OPENING, watched=watched, working=working)
        if self._descent.noise and screen.support:
            request = replace(
                request, command=_MEASURE, working_step=steps.exponent(self._descent.noise)
            )
        self._order(replace(request, command=request.command | Command.SETS))
