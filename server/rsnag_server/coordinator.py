"""The one coordinator loop, whatever the method and the transport."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.errors import RunError
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Fallback, StepResult
from rsnag_common.problem.task import Site, Task
from rsnag_server import one_round
from rsnag_server.launch import launch
from rsnag_server.membership.cluster import Cluster
from rsnag_server.options import Options
from rsnag_server.planning import planner
from rsnag_server.queries import FitQuery, Steps
from rsnag_server.setup.coarse_scaling import refine
from rsnag_server.state import Progress, RunState
from rsnag_server.stopping import certificates
from rsnag_server.stopping.certificate import Finding
from rsnag_server.stopping.progress import ProgressWatch

log = logging.getLogger("rsnag")

_MAX_FALLBACKS = 15
_ABSURD_LOSS = 1e150
_STATUSES = {
    "tolerance": "converged",
    "target": "target",
    "budget": "completed",
    "interrupted": "interrupted",
}
_SYMPTOMS = {
    "doubt": "had a small gradient far from the optimum",
    "round_off": "made too little progress to rise above round-off",
    "no_progress": "made too little progress",
}


@dataclass(frozen=True)
class Ending:
    reason: str
    """The report's `stop_reason`."""
    x: Vector
    loss: float
    score: float | None = None
    gap: float = math.inf
    """How far above the optimum the loss may be."""
    warning: str = ""

    @property
    def status(self) -> str:
        return _STATUSES.get(self.reason, "max_rounds")


class Coordinator:
    """Plays rounds. If it raises, `state` is whole as of the last round that committed."""

    def __init__(self, cluster: Cluster, state: RunState, options: Options) -> None:
        self.state = state
        self.closed = False
        """Whether the closing round has been played, after which `state` cannot be resumed."""
        self._cluster = cluster
        self._options = options
        self._overflowed = False
        self._origin = time.monotonic() - state.position.seconds
        self._take_up_plan()

    def steps(
        self,
        on_progress: Callable[[Progress], None],
        save: Callable[[], None],
        hold: Callable[[], None],
    ) -> Steps[Ending]:
        """Run to the end, yielding each round for the caller to ask.

        `save` is called wherever a checkpoint may be taken, and `hold` at the last state that a
        later run could go on from.
        """
        self._hold = hold
        position, stopping = self.state.position, self._options.stopping
        while position.rounds < stopping.max_rounds:
            if self.state.half.has_coarse_units:
                yield from refine(self._cluster, self.state.setup.units, self.state.half)
            result, loss = yield self._next_round()
            if loss is not None:
                on_progress(self._note(position.rounds - 1, loss))
                if stopping.target_loss is not None and loss <= stopping.target_loss:
                    return self._end(Finding("target", self.certificate.inspect()))
            if result.milestone:
                log.info("%s", result.milestone)
            if result.fallback is not None:
                self._fall_back(result.fallback)
                continue
            self._require_a_loss()
            if result.is_spent:
                self._close()
                return self._end(Finding("budget", self.certificate.inspect()))
            finding = None if self._overflowed else self.certificate.after_round(result)
            if finding is not None and finding.reason == "tolerance" and result.model is not None:
                self._close()  # Newton's last step doubles the digits, and is paid for
                finding = replace(finding, seen=self.certificate.inspect())
            elif finding is None and (stall := self._watch.stall(result, position.best_loss)):
                self._close()
                finding = self.certificate.at_end(stall)
            if (fallback := self._rescue(finding)) is not None:
                self._fall_back(fallback)
            elif finding is not None and finding.reason != "doubt":
                return self._end(finding)
            save()
        self._close()
        self._require_a_loss()
        return self._end(self.certificate.at_end("max_rounds"))

    @property
    def fraction_done(self) -> float:
        """How far along the run is, by its budget or, on a log scale, by its tolerance."""
        spent = self.state.position.rounds / self._options.stopping.max_rounds
        return max(spent, self.certificate.headway, self.state.half.stage.fraction_done)

    def so_far(self) -> Ending:
        """The best point seen, for a run that was cut short."""
        if self.state.task.problem.is_fine_tuning:  # whose losses are too noisy to choose by
            return Ending("interrupted", self.state.half.x, self.state.history[-1].loss)
        return Ending("interrupted", self.state.best, self.state.position.best_loss)

    def progress(self, rounds: int, loss: float) -> Progress:
        scalars = size = 0
        for seat in self._cluster.roster.seats:
            for tally in seat.account.values():
                scalars += tally.scalars_up + tally.scalars_down
                size += tally.bytes_up + tally.bytes_down
        return Progress(rounds, loss, scalars, size, self.state.position.seconds)

    def _next_round(self) -> FitQuery:
        half, position = self.state.half, self.state.position
        want_loss = half.needs_loss or position.rounds >= position.next_loss
        seed = rng.next_seed(position.seed)
        return one_round.query(half, seed, want_loss, partial(self._update, seed, want_loss))

    def _update(
        self, seed: int, want_loss: bool, answers: one_round.Answers | None
    ) -> tuple[StepResult, float | None]:
        half, position = self.state.half, self.state.position
        position.seed = seed
        position.rounds += 1
        position.seconds = time.monotonic() - self._origin
        self._overflowed = answers is None
        if answers is None:
            return half.overflow(), None
        loss = self._with_penalty(answers.loss) if want_loss else None
        return half.update(answers.decoded, loss), loss

    def _require_a_loss(self) -> None:
        if not self.state.history:
            raise RunError("The objective is not finite at the first iterate. Check its data.")

    def _with_penalty(self, loss: float) -> float:
        half = self.state.half
        loss += half.problem.penalty.value(half.x)
        if loss < -_ABSURD_LOSS:
            raise RunError(
                f"The run diverged: the loss fell to {loss:.3g}, so the objective seems to have "
                "no minimum. Check its sign, or add a penalty with l2."
            )
        return loss

    def _note(self, rounds: int, loss: float) -> Progress:
        state, position = self.state, self.state.position
        position.next_loss = rounds + min(1 + rounds // 100, 500)
        if loss < position.best_loss:
            position.best_loss, state.best = loss, state.half.x.copy()
        state.history.append(self.progress(rounds, loss))
        return state.history[-1]

    def _fall_back(self, fallback: Fallback) -> None:
        state, position = self.state, self.state.position
        if len(position.fallbacks) >= _MAX_FALLBACKS:
            raise RunError(
                f"The run diverged, though it was restarted {_MAX_FALLBACKS} times; the last time "
                f"{fallback.reason}. Check that the gradient belongs to the objective, and that "
                "the objective is smooth and bounded below."
            )
        task = Task(fallback.problem, fallback.plan, state.best if state.best.any() else None)
        log.info("Going on from the best point with %s: %s.", task.plan, fallback.reason)
        state.worker_inits, state.half = launch(self._cluster, state.setup, task)
        position.fallbacks.append(
            {
                "round": position.rounds,
                "from": state.task.plan.method,
                "to": task.plan.method,
                "reason": fallback.reason,
            }
        )
        state.task, position.next_loss, self.closed = task, 0, False
        state.audits.doubted_at = 0
        self._take_up_plan()

    def _take_up_plan(self) -> None:
        state, options = self.state, self._options
        state.half.tolerance = options.stopping.tol
        state.half.has_coarse_units = state.setup.units.is_coarse is not None
        self.certificate = certificates.choose(state.task)(self._cluster, state, options)
        self._watch = ProgressWatch(state.task.plan, state.sweep, options.stopping.tol)
        self._patience = planner.rounds_before_newton(
            state.task.problem, self._sites, options, state.task.plan
        )

    @property
    def _sites(self) -> list[Site]:
        """As they are now, since a site may come back with another release."""
        pairs = zip(self.state.setup.sites, self._cluster.roster.seats, strict=True)
        return [replace(site, revision=seat.revision) for site, seat in pairs]

    def _rescue(self, finding: Finding | None) -> Fallback | None:
        """Another method to go on with, if this one has failed or has cost too much."""
        problem, plan = self.state.task.problem, self.state.task.plan
        if finding is None:
            if self.state.position.rounds <= self._patience:
                return None
            symptom, self._patience = "had cost as much as Newton's method would", math.inf
        elif finding.reason in _SYMPTOMS and self._options.stopping.tol:
            symptom = _SYMPTOMS[finding.reason]
        else:
            return None
        has_stalled = finding is not None and finding.reason != "doubt"
        if forecast := planner.last_resort(problem, self._sites, self._options, plan):
            successor = forecast.plan
        elif has_stalled and (follow := METHODS[plan.method].successor):
            successor = follow(problem, plan)
        else:
            return None
        return Fallback(problem, successor, f"{plan.method} {symptom}")

    def _close(self) -> None:
        """Have everyone take the step that the last round paid for."""
        self._hold()
        self.closed = True
        self.state.half.finalise()
        one_round.close(self._cluster, self.state.half, self.state.position.seed)

    def _end(self, finding: Finding) -> Ending:
        seen = finding.seen
        if not abs(seen.loss) < _ABSURD_LOSS:
            raise RunError(f"The run diverged: its last loss is {seen.loss:.3g}.")
        if not self.closed:
            self._hold()
        x = self.state.half.x.copy()
        return Ending(finding.reason, x, seen.loss, seen.score, finding.gap, finding.warning)
