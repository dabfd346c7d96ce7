"""The one coordinator loop, whatever the method and the transport."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.errors import ProtocolError, RunError
from rsnag_common.methods.base import Fallback, StepResult
from rsnag_common.problem.task import Task
from rsnag_server import meter
from rsnag_server.launch import launch
from rsnag_server.membership.cluster import Cluster
from rsnag_server.options import Options
from rsnag_server.state import Progress, RunState
from rsnag_server.stopping.rule import Auditor, Inspection

log = logging.getLogger("rsnag")

_MAX_FALLBACKS = 15
_ABSURD_LOSS = 1e150


@dataclass(frozen=True)
class Ending:
    status: str
    x: Vector
    loss: float
    score: float | None = None
    warning: str = ""


class Coordinator:
    """Plays rounds. If it raises, `state` is whole as of the last round that committed."""

    def __init__(self, cluster: Cluster, state: RunState, options: Options) -> None:
        self.state = state
        self.closed = False
        """Whether the closing round has been played, after which `state` cannot be resumed."""
        self._cluster = cluster
        self._stopping = options.stopping
        self._auditor = Auditor(
            cluster, state.setup, state.task.plan.rank, options.stopping.tol, state.audits
        )
        self._overflowed = False
        self._origin = time.monotonic() - state.position.seconds

    def run(self, on_progress: Callable[[Progress], None], save: Callable[[bool], None]) -> Ending:
        """Run to the end. `save(must)` is called wherever a checkpoint may be taken."""
        state, stopping, auditor = self.state, self._stopping, self._auditor
        position, history = state.position, state.history
        warning = f"Stopped at --max-rounds {stopping.max_rounds}, short of the tolerance."
        while position.rounds < stopping.max_rounds:
            result, loss = self._play()
            if loss is not None:
                on_progress(self._note(position.rounds - 1, loss))
                if stopping.target_loss is not None and loss <= stopping.target_loss:
                    return self._end("target", self._inspect(want_gradient=False))
            if result.fallback is not None:
                self._fall_back(result.fallback)
                continue
            if not history:
                raise RunError("The objective is not finite at the first iterate. Check its data.")
            if (bound := state.half.gap_bound()) is not None:
                if bound <= stopping.tol * (history[-1].loss - bound):
                    return self._end("converged", self._inspect(want_gradient=False))
                if result.stalled:
                    break
                save(False)
                continue
            norm2, first_loss = result.gradient_norm2, history[0].loss
            due = auditor.is_due(position.rounds, norm2, history[-1].loss, first_loss)
            if (due or result.stalled) and not self._overflowed:
                seen = self._inspect()
                if auditor.has_converged(seen, position.rounds, norm2, first_loss):
                    return self._end("converged", seen)
            if result.stalled:
                warning = "Stopped short of the tolerance: round-off allows no more progress."
                break
            save(False)
        save(True)
        self._close()
        seen = self._inspect(want_gradient=stopping.tol > 0)
        if (
            history
            and state.half.gap_bound() is None
            and auditor.has_converged(seen, position.rounds, None, history[0].loss)
        ):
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

    def _play(self) -> tuple[StepResult, float | None]:
        half, position = self.state.half, self.state.position
        want_loss = half.needs_loss or position.rounds >= position.next_loss

        def read(site: int, answer: m.Answer) -> tuple[Any, float] | None:
            if answer.overflow:
                return None
            if want_loss and (answer.loss is None or not math.isfinite(answer.loss)):
                raise ProtocolError("a missing or non-finite loss")
            if not all(map(math.isfinite, answer.payload.numbers)):
                raise ProtocolError("a message with non-finite values")
            return half.decode(site, answer.payload), answer.loss or 0.0

        seed = rng.next_seed(position.seed)
        answers = self._commit(seed, want_loss, False, read)
        position.seed = seed
        position.rounds += 1
        position.seconds = time.monotonic() - self._origin
        self._overflowed = None in answers
        if self._overflowed:
            return half.overflow(), None
        decoded, losses = zip(*answers, strict=True)
        loss = self._pooled_loss(losses) if want_loss else None
        return half.update(decoded, loss), loss

    def _commit(
        self, seed: int, want_loss: bool, closing: bool, read: Callable[[int, m.Answer], Any] | None
    ) -> list[Any]:
        """Send the instructions and, once every site has answered, follow them here too."""
        half = self.state.half
        requests: list[m.Round] = []
        for instruction in half.instructions(seed):
            same = requests and requests[-1].instruction is instruction
            requests.append(
                requests[-1] if same else m.Round(seed, instruction, want_loss, closing)
            )
        answers = self._cluster.exchange(
            meter.ROUNDS, requests, m.Answer, read, loss_is_monitoring=not half.needs_loss
        )
        self._cluster.journal.record(self._cluster.frames)
        half.advance(seed)
        return answers

    def _pooled_loss(self, losses: tuple[float, ...]) -> float:
        half = self.state.half
        loss = float(np.dot(half.shares, losses)) + half.problem.penalty.value(half.x)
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
        state.task, position.next_loss = task, 0

    def _close(self) -> None:
        """Have everyone take the step that the last round paid for."""
        self.closed = True
        self.state.half.finalise()
        self._commit(self.state.position.seed, False, True, None)

    def _inspect(self, want_gradient: bool = True) -> Inspection:
        return self._auditor.inspect(self.state.half, self.state.position.seed, want_gradient)

    def _end(self, status: str, seen: Inspection, warning: str = "") -> Ending:
        if not abs(seen.loss) < _ABSURD_LOSS:
            raise RunError(f"The run diverged: its last loss is {seen.loss:.3g}.")
        return Ending(status, self.state.half.x, seen.loss, seen.score, warning)
