"""disclosures.jsonl: a line for each job, saying who asked and what left this site."""

import hashlib
import json
import logging
import os
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rsnag_common import messages as m
from rsnag_common.errors import InputError, printable
from rsnag_common.methods import METHODS
from rsnag_common.replies import REPLIES
from rsnag_common.replies.curvature import LOSS
from rsnag_common.replies.description import IDENTITY
from rsnag_common.replies.statement import KEPT, Disclosure, Summands

log = logging.getLogger("rsnag")


class DisclosureLog:
    """The open job's record is on disk before anything new leaves, so a crash loses only bytes."""

    def __init__(self, folder: Path, coordinator: str, site: str = "") -> None:
        """Sites of different names may share a folder."""
        tag = hashlib.sha256(site.encode(errors="replace")).hexdigest()[:8]
        self._path, self._open_path = folder / "disclosures.jsonl", folder / f".open-job-{tag}"
        self._parties = {"site": site, "coordinator": coordinator}
        self._asked: dict[str, Any] = {}
        self._record: dict[str, Any] | None = None
        self._is_masked = False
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

    def begin(self, job: str, is_masked: bool = False) -> None:
        """A coordinator has admitted this site, and describes its job in JSON."""
        self.end("cut off")
        self._is_masked = is_masked
        try:
            told = json.loads(job)
            self._asked = {"asked_by": told["asked_by"], "options": told["options"]}
        except (ValueError, TypeError, KeyError):
            self._asked = {"asked_by": None, "options": None}

    def note(self, request: m.Down, reply: m.Up | Summands) -> None:
        """Call it before the reply is sent. Raises InputError if it cannot be recorded."""
        record = self._opened()
        if isinstance(request, m.Start):
            self._rounds_carry = LOSS, *METHODS[request.task.plan.method].sends
        sent = [each.what for each in self._disclosures(request, reply)]
        if isinstance(request, m.Round) and set(sent) <= set(record["statistics"]):
            return
        before = json.dumps(record)
        record["statistics"] = list(dict.fromkeys([*record["statistics"], *sent]))
        if isinstance(reply, m.Description) and (info := reply.info):
            named = [column.name for column in info.columns if column.name]
            record["columns"] = [*named, *filter(None, (info.label, info.weights, info.exposure))]
            record["classes"] = list(info.labels)
            for position, column in enumerate(info.columns, 1):
                if column.categories:
                    record["categories"][column.name or str(position)] = list(column.categories)
        if isinstance(reply, m.Failure):
            record["message"] = reply.message
        if (text := json.dumps(record)) != before:
            try:
                scratch = self._open_path.with_suffix(".partial")
                scratch.write_text(text)
                scratch.replace(self._open_path)
            except OSError as error:
                rule = "the site cannot write its disclosure log, and so sends nothing."
                raise InputError(f"{self._open_path}: {error.strerror}", redacted=rule) from None

    def count(self, sent: int, received: int) -> None:
        record = self._opened()
        record["bytes_sent"] += sent
        record["bytes_received"] += received

    def end(self, outcome: str) -> None:
        if (record := self._record) is None:
            return
        self._record = None
        try:
            self._append(json.dumps(record | {"ended": _now(), "outcome": printable(outcome)}))
        except OSError as error:
            log.warning("Cannot write %s: %s. Make room on that disk.", self._path, error.strerror)

    def _disclosures(self, request: m.Down, reply: m.Up | Summands) -> Iterable[Disclosure]:
        if isinstance(reply, m.Answer | Summands):
            return self._rounds_carry
        if isinstance(reply, m.WorkerInit) and isinstance(request, m.Prepare):
            pairs = zip(METHODS[request.task.plan.method].prepares, reply.parts, strict=False)
            return [disclosure for disclosure, part in pairs if part != m.Payload()]
        found = REPLIES[type(reply)].disclosures(reply)
        return [each for each, how in found if not (self._is_masked and how == KEPT)]

    def _opened(self) -> dict[str, Any]:
        if self._record is None:
            self._record = {
                "format_version": 1,
                "started": _now(),
                **self._parties,
                **self._asked,
                "outcome": "cut off",
                "statistics": [IDENTITY.what],
                "masked": self._is_masked,
                "columns": [],
                "categories": {},
                "classes": [],
                "bytes_sent": 0,
                "bytes_received": 0,
            }
        return self._record

    def _append(self, line: str) -> None:
        with self._path.open("a") as stream:
            stream.write(line + "\n")
            stream.flush()
            os.fsync(stream.fileno())
        self._open_path.unlink(missing_ok=True)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
