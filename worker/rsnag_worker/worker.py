"""The one worker: bytes in, bytes out, whatever the method and the transport."""

import logging
import math
import secrets

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.arrays import Vector
from rsnag_common.coding.floats import Overflow
from rsnag_common.errors import InputError, ProtocolError, RsnagError
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import Method, WorkerHalf
from rsnag_common.problem import audit
from rsnag_common.problem.oracle import LinearOracle, Oracle
from rsnag_common.problem.second_order import SecondOrder
from rsnag_common.problem.task import Task
from rsnag_proto import wire
from rsnag_worker.setup import Setup
from rsnag_worker.sources import Source

log = logging.getLogger("rsnag")


class Worker:
    """A deterministic function of its shard and the requests so far, so replay rebuilds it."""

    _setup: Setup
    _oracle: Oracle
    _half: WorkerHalf

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self.stop: m.Stop | None = None
        """The coordinator's last word on the current stream."""
        self.failure: Exception | None = None
        """What kept this worker from doing as it was asked."""
        self.bytes_up = self.bytes_down = 0
        self._source = source
        self._instance = secrets.randbits(64)
        self._epoch = self._last_number = 0
        self._last_reply = b""
        self._built_by: tuple[bytes, ...] = ()
        try:
            self._setup = source.open()
        except Exception as error:
            self.failure = error

    def hello(self) -> bytes:
        """The first message of a stream: who this is, or why it cannot take part."""
        self.stop = None
        if self.failure is not None:
            return self._counted(wire.encode_up(0, self._describe(self.failure)))
        hello = m.Hello(
            m.PROTOCOL_VERSION,
            self.name,
            self._setup.fingerprint,
            self._instance,
            self._epoch,
            self._last_number,
            rng.probe(),
            m.REVISION,
        )
        return self._counted(wire.encode_up(0, hello))

    def raise_failure(self) -> None:
        """Raise here what the coordinator is told, if anything has gone wrong."""
        if self.failure is not None:
            raise self._describe(self.failure).error() from self.failure

    @np.errstate(all="ignore")  # what is not finite is caught before it is sent
    def handle(self, frame: bytes) -> bytes | None:
        """Act on one request, and return the reply if it has one."""
        self.bytes_down += len(frame)
        try:
            number, request = wire.decode_down(frame)
            if not number:
                return self._membership(request)
            if number < self._last_number:
                log.warning("Ignored a stale request (number %d) from the coordinator.", number)
                return None
            if number > self._last_number:  # else the reply was lost, and goes again
                self._obey(frame, number, request)
            return self._counted(self._last_reply)
        except Exception as error:
            self.failure = self.failure or error
            return self._counted(wire.encode_up(0, self._describe(self.failure)))

    def _membership(self, request: m.Down) -> bytes | None:
        match request:
            case m.Ping():
                return self._counted(wire.encode_up(0, m.Pong()))
            case m.Stop():
                self.stop = request
            case m.Admit():
                self._start_over(request)
            case _:
                raise ProtocolError(f"a {type(request).__name__} with no number")
        return None

    def _start_over(self, admit: m.Admit) -> None:
        self._epoch = self._last_number = 0
        if admit.replay[: len(self._built_by)] != self._built_by:
            self._reopen()
        for frame in admit.replay[len(self._built_by) :]:
            self._obey(frame, *wire.decode_down(frame))
        if admit.snapshot is not None:
            self._half.restore(admit.snapshot.state)
        self._epoch = admit.epoch

    def _reopen(self) -> None:
        """Set-up uses up the table, so another set-up has to read it again."""
        fingerprint, self._built_by = self._setup.fingerprint, ()
        for name in ("_follower", "_oracle", "_setup"):  # free the old copy first
            vars(self).pop(name, None)
        self._setup = self._source.open()
        if self._setup.fingerprint != fingerprint:
            raise InputError("the data changed during the run. Put the original back.")

    def _obey(self, frame: bytes, number: int, request: m.Down) -> None:
        if isinstance(request, m.Round):
            reply: m.Up = self._play(request)
        else:
            reply = self._serve(request)
            if isinstance(request, m.Describe | m.Encode | m.Define):
                self._built_by += (frame,)
        self._last_number, self._last_reply = number, wire.encode_up(number, reply)

    def _play(self, request: m.Round) -> m.Answer:
        half = self._half
        half.advance(request.instruction)
        if request.closing:
            return m.Answer(m.Payload())
        try:
            payload = half.answer(request.seed)
        except Overflow:
            return m.Answer(m.Payload(), overflow=True)
        if not request.want_loss:
            return m.Answer(payload)
        loss = half.loss()
        return m.Answer(payload, loss) if math.isfinite(loss) else m.Answer(payload, overflow=True)

    def _serve(self, request: m.Down) -> m.Up:
        match request:
            case m.Describe():
                return self._setup.describe(request)
            case m.Encode():
                return self._setup.encode(request)
            case m.Define():
                self._oracle, curvature = self._setup.define(request)
                return curvature
            case m.Multiply(vector) if isinstance(oracle := self._oracle, LinearOracle):
                return m.Product(oracle.diagonal() if vector is None else oracle.multiply(vector))
            case m.Prepare(task):
                return m.WorkerInit(_method(task).worker.worker_init(task, self._oracle))
            case m.Start(task, coordinator_init):
                self._half = _method(task).worker(task, self._oracle, coordinator_init)
                return m.Done()
            case m.Retarget(problem, parts):
                self._half.retarget(problem, parts)
                return m.Done()
            case m.Snapshot(state):
                self._half.restore(state)
                return m.Done()
            case m.Audit():
                return self._audit(request)
            case m.Factorise() | m.Diagonalise() | m.Probe():
                return self._second_order(request)
        raise ProtocolError(f"an unexpected {type(request).__name__}")

    def _audit(self, request: m.Audit) -> m.AuditResult:
        oracle, intercepts = self._oracle, self._half.problem.intercepts
        point = self._fresh_point()
        gradient = curvatures = None
        if request.want_gradient:
            gradient = oracle.summarise(point, intercepts, request.seed)
            curvatures = oracle.intercept_curvature(point) if intercepts else None
        checksum = audit.checksum(self._half.state(), request.seed)
        return m.AuditResult(
            checksum, oracle.loss(point), oracle.score(point), gradient, curvatures
        )

    def _second_order(self, request: m.Factorise | m.Diagonalise | m.Probe) -> m.Up:
        oracle, point = self._oracle, self._fresh_point()
        assert isinstance(oracle, SecondOrder)
        if isinstance(request, m.Diagonalise):
            return oracle.diagonal_model(point)
        coordinates = np.array(request.coordinates or range(oracle.dimension), np.intp)
        if isinstance(request, m.Probe):
            step = np.zeros(oracle.dimension)
            step[coordinates] = request.step
            return oracle.reach(point, step)
        try:
            factor = oracle.factor(point, coordinates)
            return m.Factorisation(factor.pack() if factor else None)
        except Overflow:
            return m.Factorisation(None)

    def _fresh_point(self) -> Vector:
        """The iterate, with none of the round-off that cached margins have gathered."""
        return self._oracle.lift(self._half.point[: self._oracle.dimension])

    def _describe(self, error: Exception) -> m.Failure:
        if isinstance(error, ProtocolError):
            return m.Failure(f"{self.name} was sent {error}.", bad_input=False)
        if not isinstance(error, RsnagError):
            log.debug("%s failed.", self.name, exc_info=error)
            return m.Failure(f"{self.name} failed: {type(error).__name__}: {error}", False)
        file_name = self.name.partition("[")[0]
        text = str(error) if file_name in str(error) else f"{self.name}: {error}"
        return m.Failure(text, isinstance(error, InputError))

    def _counted(self, frame: bytes) -> bytes:
        self.bytes_up += len(frame)
        return frame


def _method(task: Task) -> Method:
    if task.plan.method not in METHODS:
        raise InputError(
            f"this worker does not know the method {task.plan.method!r}. "
            "Install the coordinator's release of rsnag here."
        )
    return METHODS[task.plan.method]
