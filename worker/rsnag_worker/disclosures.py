"""disclosures.jsonl: a line for each contact with a coordinator: who asked, and what left."""

import hashlib
import json
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rsnag_common import messages as m
from rsnag_common.errors import InputError, printable
from rsnag_common.methods import METHODS
from rsnag_common.replies import REPLIES
from rsnag_common.replies.curvature import LOSS
from rsnag_common.replies.description import IDENTITY
from rsnag_common.replies.statement import KEPT, SEEN, SUMMED, Disclosure, Summands
from rsnag_common.replies.tabulation import rows_behind
from rsnag_common.schema.columns import Schema, ShardInfo

log = logging.getLogger("rsnag")

_LOG, _OPEN = "disclosures.jsonl", ".open-job-"


class DisclosureLog:
    """The open record is in a file of its own, and joins the log the moment that its contact ends.

    It is on disk before anything new leaves, so a crash loses only the count of bytes.
    """

    def __init__(self, folder: Path, coordinator: str, site: str = "") -> None:
        """Sites of different names may share a folder."""
        tag = hashlib.sha256(site.encode(errors="replace")).hexdigest()[:8]
        self._path, self._open_path = folder / _LOG, folder / f"{_OPEN}{tag}"
        self._parties: dict[str, Any] = {"site": site, "coordinator": coordinator}
        self._job: dict[str, Any] = {}
        """What is known of the job, which holds for its next contact too if the link breaks."""
        self._record: dict[str, Any] | None = None
        self._last_word: m.Stop | None = None
        """Of the last call, if that got as far."""
        self._failure: m.Failure | None = None
        self._rounds_carry: tuple[Disclosure, ...] = ()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            if self._open_path.exists():
                self._append(self._open_path.read_text())
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
            ) from None

    @property
    def is_open(self) -> bool:
        return self._record is not None

    def contact(self, certificate: dict[str, str], failure: m.Failure | None) -> None:
        """A coordinator has taken a call, and with it this site's greeting or its `failure`.

        A standing site calls again the moment that it is dismissed. That tells the same
        coordinator nothing new, and so is a contact only if something comes of it.
        """
        is_same = self._parties.get("certificate") == (certificate or None)
        self._parties["certificate"] = certificate or None
        if self._last_word is None or not is_same or failure not in (None, self._failure):
            self._opened().update({"message": failure.message} if failure else {})
            self._failure = failure
            self._save()

    def begin(self, job: str, is_masked: bool = False, is_resumed: bool = False) -> None:
        """A coordinator has admitted this site, and describes its job in JSON."""
        if self._record is not None and "options" in self._record:
            self.end("cut off")
        try:
            told = json.loads(job)
            asked = {"asked_by": told["asked_by"], "options": told["options"]}
        except (ValueError, TypeError, KeyError):
            asked = {"asked_by": None, "options": None}
        is_same = is_resumed and asked["options"] == self._job.get("options")
        self._job = (self._job if is_same else {}) | asked | {"masked": is_masked}
        self._opened().update(self._job)
        self._save()

    def recall(self, request: m.Down, reply: m.Up | Summands) -> None:
        """Learn what the job is about from a request, whether or not its reply is to leave."""
        if isinstance(request, m.Start):
            self._rounds_carry = LOSS, *METHODS[request.task.plan.method].sends
        if selection := getattr(getattr(request, "model", request), "selection", None):
            self._job |= {option: text for option, text in selection.wording.items() if text}
        if isinstance(reply, m.Description):
            self._job["rows"] = reply.rows
            if info := reply.info:
                self._job |= {"rows": info.rows, "columns": _column_names(info)}
        if isinstance(reply, m.Inventory):
            self._job["columns"] = [column.name for column in reply.columns]
        if isinstance(request, m.Tabulate) and isinstance(reply, m.Tabulation):
            self._job.setdefault("rows", rows_behind(request, reply))
        if isinstance(request, m.Evaluate) and isinstance(reply, m.Evaluation) and reply.rows:
            self._job |= {"rows_scored": reply.rows} if request.rows != "fold" else {}
            if request.model is not None and request.model.schema is not None:
                self._job.setdefault("columns", _column_names(request.model.schema))

    def note(self, request: m.Down, reply: m.Up | Summands, is_refusal: bool = False) -> None:
        """Call it before the reply is sent. Raises InputError if it cannot be recorded."""
        record = self._opened()
        sent = [(each.what, how) for each, how in self._disclosures(request, reply)]
        if isinstance(request, m.Round) and all(what in record["statistics"] for what, _ in sent):
            return
        before = json.dumps(record)
        self.recall(request, reply)
        record |= self._job
        for what, how in sent:
            if what not in record["statistics"]:
                record["statistics"].append(what)
                record["summed"] += [what] if how == SUMMED else []
            elif how == SEEN and what in record["summed"]:
                record["summed"].remove(what)
        if isinstance(reply, m.Description) and (info := reply.info):
            record["classes"] = list(info.labels)
            for position, column in enumerate(info.columns, 1):
                if column.categories:
                    record["categories"][column.name or str(position)] = list(column.categories)
        if isinstance(reply, m.Inventory):
            record["categories"] = {c.name: list(c.levels) for c in reply.columns if c.levels}
        if isinstance(reply, m.Failure):
            record |= {"message": reply.message, "refused_by_policy": is_refusal}
        record["has_begun"] = True
        if json.dumps(record) != before:
            self._save()

    def count(self, sent: int, received: int) -> None:
        record = self._opened()
        record["bytes_sent"] += sent
        record["bytes_received"] += received

    def hang_up(self, last_word: m.Stop | None) -> None:
        """The call is over, with or without the coordinator's last word."""
        is_repeated, self._last_word = last_word == self._last_word, last_word
        if last_word is None:
            self.end("cut off")
        elif last_word.outcome != "refused":
            has_job = "options" in (self._record or ())
            outcome = last_word.job_outcome or last_word.outcome
            self.end(outcome if has_job or outcome == "failed" else "no job", last_word.message)
        elif self.is_open or not is_repeated:
            self._opened()
            self.end("refused", last_word.message)

    def end(self, outcome: str, reason: str = "") -> None:
        if (record := self._record) is None:
            return
        self._record = None
        record |= {
            "ended": _now(),
            "outcome": printable(outcome),
            "reason": printable(reason, 1000),
        }
        try:
            self._append(json.dumps(record))
        except OSError as error:
            log.warning("Cannot write %s: %s. Make room on that disk.", self._path, error.strerror)

    def _disclosures(
        self, request: m.Down, reply: m.Up | Summands
    ) -> Iterable[tuple[Disclosure, str]]:
        """Each with whether it is seen as it is, or summed under masks."""
        is_masked = self._job.get("masked")
        if isinstance(reply, m.Answer | Summands):
            return [(each, SUMMED if is_masked else SEEN) for each in self._rounds_carry]
        if isinstance(reply, m.WorkerInit) and isinstance(request, m.Prepare):
            pairs = zip(METHODS[request.task.plan.method].prepares, reply.parts, strict=False)
            return [(disclosure, SEEN) for disclosure, part in pairs if part != m.Payload()]
        found = REPLIES[type(reply)].disclosures(reply)
        return [
            (each, how if is_masked else SEEN)
            for each, how in found
            if not is_masked or how != KEPT
        ]

    def _opened(self) -> dict[str, Any]:
        if self._record is None:
            self._record = {
                "format_version": 1,
                "started": _now(),
                **self._parties,
                "outcome": "cut off",
                "statistics": [IDENTITY.what],
                "summed": [],
                "masked": False,
                "has_begun": False,
                "rows": 0,
                "columns": [],
                "categories": {},
                "classes": [],
                "bytes_sent": 0,
                "bytes_received": 0,
            }
        return self._record

    def _save(self) -> None:
        try:
            scratch = self._open_path.with_suffix(".partial")
            scratch.write_text(json.dumps(self._record))
            scratch.replace(self._open_path)
        except OSError as error:
            rule = "the site cannot write its disclosure log, and so sends nothing."
            raise InputError(f"{self._open_path}: {error.strerror}", redacted=rule) from None

    def _append(self, line: str) -> None:
        with self._path.open("a+b") as stream:
            stream.seek(max(stream.tell() - 1, 0))
            is_torn = stream.read(1) not in (b"", b"\n")  # by a full disk, say
            stream.write(b"\n" * is_torn + line.encode() + b"\n")
            stream.flush()
            os.fsync(stream.fileno())
        self._open_path.unlink(missing_ok=True)


def read_lines(folder: Path) -> Iterator[tuple[str, bytes, bool]]:
    """Each record in a site's folder: where it stands, its JSON, and whether it is still open."""
    try:
        lines = (folder / _LOG).read_bytes().splitlines()
    except OSError as error:
        raise InputError(
            f"Cannot read {folder / _LOG}: {error.strerror}. Give the folder that the site's "
            "`rsnag work` had as --out."
        ) from None
    for number, line in enumerate(lines, 1):
        if line.strip():
            yield f"line {number} of {folder / _LOG}", line, False
    for path in folder.glob(_OPEN + "?" * 8):
        with suppress(FileNotFoundError):  # it has just ended
            yield str(path), path.read_bytes(), True


def _column_names(table: ShardInfo | Schema) -> list[str]:
    names = [*(column.name for column in table.columns), table.label, table.weights, table.exposure]
    return [name for name in names if name]


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
