"""The one coordinator loop, whatever the method and the transport."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.errors import ProtocolError, RunError
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Handover, Leader, Verdict
from rsnag_common.problem import Plan, Task
from rsnag_server import meter, planner
from rsnag_server.auditor import Auditor, Inspection
from rsnag_server.cluster import Cluster
from rsnag_server.options import Options
from rsnag_server.state import Position, Progress, RunState
from rsnag_server.survey import Study, study

log = logging.getLogger("rsnag")

_MAX_HANDOVERS = 15
_ABSURD_LOSS = 1e150
_LOSS_BYTES = 9
"""A tag and a double: what of an answer is monitoring, if the method has no use for the loss."""


@dataclass(frozen=True)
class Ending:
    status: str
    x: Vector
    loss: float
    score: float | None = None
    warning: str = ""


def begin(cluster: Cluster, options: Options, start: Vector | None) -> RunState:
    """Set up a new run."""
    found, start = study(cluster, options, start)
    if found.is_badly_scaled:
        log.warning(
            "Some features are very large, so the run may take many rounds. "
            "--standardize puts them on one scale."
        )
    plan, reason = planner.choose(found.problem, found.sites, options)
    log.info("Plan: %s; %s.", describe(plan), reason)
    task = Task(found.problem, plan, start)
    introductions, leader = _launch(cluster, found, task)
    position = Position(rng.word(options.solver.seed, 1), reason=reason)
    return RunState(found, task, introductions, leader, position, leader.x.copy())


def describe(plan: Plan) -> str:
    sketch = f", {plan.sketch} sketch of rank {plan.rank}" if plan.sketch else ""
    return f"{plan.method}{sketch}, {plan.bits} bits"


def make_leader(found: Study, task: Task, introductions: list[m.Introduction]) -> Leader:
    parts = [introduction.parts for introduction in introductions]
    return METHODS[task.plan.method].leader(task, found.sites, parts)


def _launch(cluster: Cluster, found: Study, task: Task) -> tuple[list[m.Introduction], Leader]:
    prepare = m.Prepare(Task(task.problem, task.plan))
    introductions = cluster.exchange(meter.SETUP, prepare, m.Introduction)
    try:
        leader = make_leader(found, task, introductions)
    except ProtocolError:
        for seat, introduction in zip(cluster.roster.seats, introductions, strict=True):
            try:
                make_leader(replace(found, sites=(found.sites[seat.index],)), task, [introduction])
            except ProtocolError as error:
                raise RunError(f"{seat.name} sent {error}. Check its release of rsnag.") from None
        raise
    starts = [m.Start(task, leader.briefing(site)) for site in range(len(found.sites))]
    cluster.exchange(meter.SETUP, starts, m.Done)
    cluster.journal.begin(cluster.frames, leader.site_state, fresh=True)
    return introductions, leader


class Coordinator:
    """Plays rounds. If it raises, `state` is whole as of the last round that committed."""

    def __init__(self, cluster: Cluster, state: RunState, options: Options) -> None:
        self.state = state
        self.closed = False
        """Whether the closing round has been played, after which `state` cannot be resumed."""
        self._cluster = cluster
        self._stopping = options.stopping
        self._auditor = Auditor(
            cluster, state.study, state.task.plan.rank, options.stopping.tol, state.schedule
        )
        self._overflowed = False
        self._origin = time.monotonic() - state.position.seconds

    def run(self, on_progress: Callable[[Progress], None], save: Callable[[bool], None]) -> Ending:
        """Run to the end. `save(must)` is called wherever a checkpoint may be taken."""
        state, stopping, auditor = self.state, self._stopping, self._auditor
        position, history = state.position, state.history
        warning = f"Stopped at --max-rounds {stopping.max_rounds}, short of the tolerance."
        while position.rounds < stopping.max_rounds:
            verdict, loss = self._play()
            if loss is not None:
                on_progress(self._note(position.rounds - 1, loss))
                if stopping.target_loss is not None and loss <= stopping.target_loss:
                    return self._end("target", self._inspect(want_gradient=False))
            if verdict.handover is not None:
                self._hand_over(verdict.handover)
                continue
            if not history:
                raise RunError("The objective is not finite at the first iterate. Check its data.")
            norm2, first_loss = verdict.gradient_norm2, history[0].loss
            due = auditor.is_due(position.rounds, norm2, history[-1].loss, first_loss)
            if (due or verdict.stalled) and not self._overflowed:
                seen = self._inspect()
                if auditor.has_converged(seen, position.rounds, norm2, first_loss):
                    return self._end("converged", seen)
            if verdict.stalled:
                warning = "Stopped short of the tolerance: round-off allows no more progress."
                break
            save(False)
        save(True)
        self._close()
        seen = self._inspect(want_gradient=stopping.tol > 0)
        if history and auditor.has_converged(seen, position.rounds, None, history[0].loss):
            return self._end("converged", seen)
        return self._end("max_rounds", seen, warning)

    @property
    def fraction_done(self) -> float:
        """How far along the run is, by its budget or, on a log scale, by its tolerance."""
        return max(self.state.position.rounds / self._stopping.max_rounds, self._auditor.headway)

    def so_far(self) -> Ending:
        """The best point seen, for a run that was cut short."""
        return Ending("interrupted", self.state.best, self.state.position.best_loss)

    def progress(self, rounds: int, loss: float) -> Progress:
        scalars = size = 0
        for seat in self._cluster.roster.seats:
            for tally in seat.account.values():
                scalars += tally.scalars_up + tally.scalars_down
                size += tally.bytes_up + tally.bytes_down
        return Progress(rounds, loss, scalars, size, self.state.position.seconds)

    def _play(self) -> tuple[Verdict, float | None]:
        leader, position = self.state.leader, self.state.position
        want_loss = leader.needs_loss or position.rounds >= position.next_loss

        def read(site: int, answer: m.Answer) -> tuple[Any, float] | None:
            if answer.overflow:
                return None
            if want_loss and (answer.loss is None or not math.isfinite(answer.loss)):
                raise ProtocolError("a missing or non-finite loss")
            if not all(map(math.isfinite, answer.payload.numbers)):
                raise ProtocolError("a message with non-finite values")
            return leader.read(site, answer.payload), answer.loss or 0.0

        seed = rng.next_seed(position.seed)
        answers = self._commit(seed, want_loss, False, read)
        position.seed = seed
        position.rounds += 1
        position.seconds = time.monotonic() - self._origin
        self._overflowed = None in answers
        if self._overflowed:
            return leader.overflow(), None
        readings, losses = zip(*answers, strict=True)
        loss = self._pooled_loss(losses) if want_loss else None
        return leader.digest(readings, loss), loss

    def _commit(
        self, seed: int, want_loss: bool, closing: bool, read: Callable[[int, m.Answer], Any] | None
    ) -> list[Any]:
        """Send the leader's orders and, once every site has answered, follow them here too."""
        leader = self.state.leader
        requests: list[m.Round] = []
        for order in leader.orders(seed):
            same = requests and requests[-1].payload is order
            requests.append(requests[-1] if same else m.Round(seed, order, want_loss, closing))
        answers = self._cluster.exchange(meter.ROUNDS, requests, m.Answer, read)
        self._cluster.journal.record(self._cluster.frames)
        leader.follow(seed)
        return answers

    def _pooled_loss(self, losses: tuple[float, ...]) -> float:
        leader = self.state.leader
        if not leader.needs_loss:
            for seat in self._cluster.roster.seats:
                seat.account[meter.ROUNDS].up(-1, -_LOSS_BYTES)
                seat.account[meter.MONITORING].up(1, _LOSS_BYTES)
        loss = float(np.dot(leader.shares, losses)) + leader.problem.penalty(leader.x)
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
            position.best_loss, state.best = loss, state.leader.x.copy()
        state.history.append(self.progress(rounds, loss))
        return state.history[-1]

    def _hand_over(self, handover: Handover) -> None:
        state, position = self.state, self.state.position
        if len(position.handovers) >= _MAX_HANDOVERS:
            raise RunError(
                f"The run diverged, though it was restarted {_MAX_HANDOVERS} times; the last time "
                f"{handover.reason}. Check that the gradient belongs to the objective, and that "
                "the objective is smooth and bounded below."
            )
        task = Task(handover.problem, handover.plan, state.best if state.best.any() else None)
        log.info("Going on from the best point with %s: %s.", describe(task.plan), handover.reason)
        state.introductions, state.leader = _launch(self._cluster, state.study, task)
        position.handovers.append(
            {
                "round": position.rounds,
                "from": state.task.plan.method,
                "to": task.plan.method,
                "reason": handover.reason,
            }
        )
        state.task, position.next_loss = task, 0

    def _close(self) -> None:
        """Have everyone take the step that the last round paid for."""
        self.closed = True
        self.state.leader.settle()
        self._commit(self.state.position.seed, False, True, None)

    def _inspect(self, want_gradient: bool = True) -> Inspection:
        return self._auditor.inspect(self.state.leader, self.state.position.seed, want_gradient)

    def _end(self, status: str, seen: Inspection, warning: str = "") -> Ending:
        if not abs(seen.loss) < _ABSURD_LOSS:
            raise RunError(f"The run diverged: its last loss is {seen.loss:.3g}.")
        return Ending(status, self.state.leader.x, seen.loss, seen.score, warning)
