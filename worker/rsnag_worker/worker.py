"""The one worker: bytes in, bytes out, whatever the method and the transport."""

import logging
import secrets
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rsnag_common import messages as m
from rsnag_common import rng
from rsnag_common.errors import InputError, ProtocolError, RsnagError
from rsnag_common.replies.statement import Summands
from rsnag_common.schema.columns import FollowUp
from rsnag_proto import wire
from rsnag_worker.disclosures import DisclosureLog
from rsnag_worker.job import SiteJob
from rsnag_worker.policy import NO_POLICY, Policy, PolicyRefusal
from rsnag_worker.sources import SiteFiles, Source

if TYPE_CHECKING:  # only a masked job pays for importing cryptography
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    from rsnag_worker.masking.site_masks import SiteMasks

log = logging.getLogger("rsnag")


@dataclass(frozen=True)
class SiteSettings:
    """What a site's operator has chosen."""

    policy: Policy = NO_POLICY
    log: DisclosureLog | None = None
    keep: Callable[[m.FittedModel], None] | None = None
    """Is handed each finished model."""
    has_changed: Callable[[], bool] | None = None
    """Only for a site that serves job after job: whether its source is due to be opened again."""
    identity: "X25519PrivateKey | None" = None
    """The site's lasting key, if its peers are to know it by one."""


class Worker:
    _job: SiteJob

    def __init__(self, source: Source, settings: SiteSettings | None = None) -> None:
        self.name = source.name
        self.stop: m.Stop | None = None
        """The coordinator's last word on the current stream."""
        self.failure: Exception | None = None
        """What kept this worker from doing as it was asked."""
        self.bytes_up = self.bytes_down = 0
        self._source = source
        self._settings = settings or SiteSettings()
        self._instance = secrets.randbits(64)
        self._last_request = b""
        self._last_reply: m.Up | Summands = m.Done()
        self._logged = 0, 0
        self._reset()

    def hello(self) -> bytes:
        """The first message of a stream: who this is, or why it cannot take part."""
        settings, stop, self.stop = self._settings, self.stop, None
        if settings.has_changed is not None:
            is_over = stop is not None and (stop.job_outcome or stop.outcome) != "paused"
            has_job = hasattr(self, "_job")
            if settings.has_changed() or (has_job and (is_over or self.failure is not None)):
                self._reset()
                if self.failure is not None:
                    log.warning("This site cannot take part until this is mended: %s", self.failure)
        self._logged = self.bytes_up, self.bytes_down
        if self.failure is not None:
            return self._counted(wire.encode_up(0, self._explain(self.failure)))
        hello = m.Hello(
            m.PROTOCOL_VERSION,
            self.name,
            self._job.setup.fingerprint,
            self._instance,
            self._epoch,
            self._last_number,
            rng.probe(),
            m.REVISION,
            keeps_log=settings.log is not None,
            keeps_models=settings.keep is not None,
            last_checksum=zlib.crc32(self._last_request) if self._epoch else 0,
            has_test=self._job.setup.has_test,
            workbook=self._source.workbook if isinstance(self._source, SiteFiles) else b"",
            key_epoch=0 if self._masks is None else self._masks.key_epoch,
        )
        return self._counted(wire.encode_up(0, hello))

    @property
    def keeps_log(self) -> bool:
        return self._settings.log is not None

    def note_contact(self, certificate: dict[str, str]) -> None:
        """A coordinator has taken the stream, and so has the greeting."""
        if self._settings.log is None:
            return
        failure = None if self.failure is None else self._explain(self.failure)
        try:
            self._settings.log.contact(certificate, failure)
        except InputError as unwritten:
            log.warning("%s", unwritten)
        self._log_bytes()

    def note_end(self, refusal: str = "") -> None:
        """The stream has ended with no last word: it broke, or was turned away at the door."""
        if self._settings.log is not None:
            self._settings.log.hang_up(m.Stop("refused", refusal) if refusal else None)

    def raise_failure(self) -> None:
        """Raise here, in full, whatever has gone wrong."""
        if self.failure is not None:
            raise self._in_full(self.failure).error() from self.failure

    @np.errstate(all="ignore")  # what is not finite is caught before it is sent
    def handle(self, frame: bytes) -> bytes | None:
        """Act on one request, and return the reply if it has one."""
        self.bytes_down += len(frame)
        try:
            number, request = wire.decode_down(frame)
            if not number:
                return self._membership(request)
            if self.failure is not None:
                return self._counted(wire.encode_up(0, self._explain(self.failure)))
            if number < self._last_number:
                log.warning("Ignored a stale request (number %d) from the coordinator.", number)
                return None
            return self._counted(wire.encode_up(number, self._reply(frame, number, request)))
        except Exception as error:
            return self._fail(error)
        finally:
            self._log_bytes()

    def _reply(self, frame: bytes, number: int, request: m.Down) -> m.Up:
        asked = request if isinstance(request, m.SumRequest) else None
        if asked is not None:
            frame, request = asked.request, wire.decode_down(asked.request)[1]
        if self._masks is None and self._settings.policy.secure_aggregation:
            self._settings.policy.apply(self._settings.policy.unmasked())
        if number > self._last_number:  # else the reply was lost, or is wanted on other scales
            self._obey(frame, number, request)
        elif self._masks is not None and frame != self._last_request:
            raise ProtocolError("two different requests under one number")
        reply = self._as_it_leaves(number, request, asked)
        if self._settings.log is not None:
            for part in _parts(request, self._last_reply):
                self._record(*part)
        return reply

    def _as_it_leaves(self, number: int, request: m.Down, asked: m.SumRequest | None) -> m.Up:
        reply, masks = self._last_reply, self._masks
        if masks is None:
            if asked is not None or isinstance(reply, Summands):
                raise ProtocolError("a request for a masked sum, in a job without masks")
            return reply
        if asked is None:
            return masks.in_the_clear(reply)
        summands = self._job.summands(request, reply)
        return masks.masked(number, wire.unwrapped(request), asked, summands)

    def _reset(self) -> None:
        """Begin afresh, from the source as it is now."""
        self._epoch = self._last_number = 0
        self._built_by: tuple[bytes, ...] = ()
        self._before_folds = 0
        self._masks: SiteMasks | None = None
        self.failure = None
        vars(self).pop("_job", None)  # free the old copy first
        try:
            self._job = SiteJob(self._source.open(), self._settings.keep)
            self._job.setup.policy = self._settings.policy
        except Exception as error:
            self.failure = error

    def _membership(self, request: m.Down) -> bytes | None:
        match request:
            case m.Ping():
                return self._counted(wire.encode_up(0, m.Pong()))
            case m.Stop():
                self.stop = request
            case m.Admit():
                self._start_over(request)
            case m.Rekey(epoch) if self._masks is not None:
                keys = self._masks.rekey(epoch)
                self._record(request, keys)
                return self._counted(wire.encode_up(0, keys))
            case m.Peers() if self._masks is not None:
                self._masks.agree(request)
            case m.Rekey() | m.Peers() if self.failure is not None:
                pass  # it has already said why it cannot take part
            case _:
                raise ProtocolError(f"a {type(request).__name__} with no number")
        return None

    def _start_over(self, admit: m.Admit) -> None:
        if self._settings.log is not None and admit.epoch != self._epoch:
            self._settings.log.begin(admit.job, admit.is_masked, bool(admit.replay))
        self._masks = None
        if not admit.is_masked:
            self._settings.policy.apply(self._settings.policy.unmasked())
        if admit.replay[: len(self._built_by)] != self._built_by:
            self._reopen()
        self._epoch = self._last_number = 0
        self._job.setup.is_masked = admit.is_masked
        for frame in admit.replay[len(self._built_by) :]:
            number, request = wire.decode_down(frame)
            if isinstance(request, m.Describe) and request.selection.follow_up is None:
                # Release 0.1 had each site judge its rows. They passed, under that release's rules.
                selection = replace(request.selection, follow_up=FollowUp())
                request = replace(request, selection=selection)
            reply = self._obey(frame, number, request)
            if self._settings.log is not None:
                self._settings.log.recall(wire.unwrapped(request), reply)
        if admit.snapshot is not None:
            self._job.serve(admit.snapshot)
        self._epoch = admit.epoch
        if admit.is_masked:
            from rsnag_worker.masking.site_masks import SiteMasks

            self._masks = SiteMasks(self._settings.identity, self._settings.policy, admit.epoch)

    def _reopen(self) -> None:
        """Set-up uses up the table, so another set-up has to open it again."""
        fingerprint = self._job.setup.fingerprint
        self._reset()
        if self.failure is not None:
            raise self.failure
        if self._job.setup.fingerprint != fingerprint:
            text = "the data changed during the run. Put the original back, or start the job again."
            raise InputError(text, redacted=text)

    def _obey(self, frame: bytes, number: int, request: m.Down) -> m.Up | Summands:
        is_round = isinstance(request, m.Round)
        reply = self._job.serve(request) if is_round else self._serve(frame, request)
        self._last_request = frame
        self._last_number, self._last_reply = number, reply
        return reply

    def _serve(self, frame: bytes, request: m.Down) -> m.Up | Summands:
        """Any request but a round may change the sheet, or what the objective is built by."""
        self._turn_to_sheet(request)
        if isinstance(request, m.Evaluate) and request.model is not None:
            reply = self._take_model(request, request.model)
        else:
            reply = self._job.serve(request)
        if isinstance(wire.unwrapped(request), m.HoldOut):
            self._built_by = self._built_by[: self._before_folds]
        if isinstance(request, m.SetUp):
            self._built_by += (frame,)
        if isinstance(request, m.Encode):
            self._before_folds = len(self._built_by)
        return reply

    def _turn_to_sheet(self, request: m.Down) -> None:
        """A job names its sheet wherever it says how to read the data."""
        holder = getattr(request, "survey", None) or getattr(request, "model", None) or request
        source, selection = self._source, getattr(holder, "selection", None)
        if not (isinstance(source, SiteFiles) and source.workbook and selection):
            return
        if selection.sheet != source.sheet:
            old, new = self._job.setup, source.open(selection.sheet)
            new.fingerprint, new.policy, new.is_masked = old.fingerprint, old.policy, old.is_masked
            self._job.setup = new

    def _take_model(self, request: m.Evaluate, model: m.FittedModel) -> m.Up | Summands:
        if request.keep and self._settings.keep is not None:
            self._settings.keep(model)
        try:
            return self._job.serve(request)
        except InputError as error:
            if request.rows != "test":
                raise
            # The model is fitted by now, and a bad test file is no reason to lose it.
            log.warning("The test rows were not scored: %s", error)
            return m.Evaluation(notes=(f"not scored: {self._explain(error).message}",))

    def _fail(self, error: Exception) -> bytes:
        settings, self.failure = self._settings, self.failure or error
        if settings.has_changed is not None:  # or it would be raised, and shown, at the end
            log.warning("%s", self._in_full(self.failure).message)
        failure = self._explain(self.failure)
        try:
            if settings.log is not None:
                settings.log.note(m.Ping(), failure, isinstance(self.failure, PolicyRefusal))
        except InputError as unwritten:
            log.warning("%s", unwritten)
        return self._counted(wire.encode_up(0, failure))

    def _explain(self, error: Exception) -> m.Failure:
        """What the coordinator is told. Under a policy, no value, path or line is in it."""
        if not self._settings.policy.is_enforced or isinstance(error, ProtocolError):
            return self._in_full(error)
        is_input = isinstance(error, InputError)
        told = (
            getattr(error, "redacted", "") if is_input else f"it failed ({type(error).__name__})."
        )
        text = (told or "its data cannot be used as asked.").rstrip(".")
        return m.Failure(f"{self.name}: {text}. The site's log has the details.", is_input)

    def _in_full(self, error: Exception) -> m.Failure:
        if isinstance(error, ProtocolError):
            return m.Failure(f"{self.name} was sent {error}.", bad_input=False)
        if not isinstance(error, RsnagError):
            log.debug("%s failed.", self.name, exc_info=error)
            return m.Failure(f"{self.name} failed: {type(error).__name__}: {error}", False)
        file_name = self.name.partition("[")[0]
        text = str(error) if file_name in str(error) else f"{self.name}: {error}"
        return m.Failure(text, isinstance(error, InputError))

    def _record(self, request: m.Down, reply: m.Up | Summands) -> None:
        if self._settings.log is not None:
            self._settings.log.note(request, reply)

    def _log_bytes(self) -> None:
        if (disclosures := self._settings.log) is None:
            return
        if disclosures.is_open:
            disclosures.count(self.bytes_up - self._logged[0], self.bytes_down - self._logged[1])
            self._logged = self.bytes_up, self.bytes_down
        if self.stop is not None:
            disclosures.hang_up(self.stop)

    def _counted(self, frame: bytes) -> bytes:
        self.bytes_up += len(frame)
        return frame


def _parts(request: m.Down, reply: m.Up | Summands) -> list[tuple[m.Down, m.Up | Summands]]:
    """Each fold's request with its reply, if they went in an envelope."""
    if not isinstance(request, m.InFolds):
        return [(request, reply)]
    requests = wire.unbundle(request).values()
    if not isinstance(reply, m.FromFolds):
        return [(each, reply) for each in requests]
    return list(zip(requests, (wire.decode_up(each)[1] for each in reply.replies), strict=True))
