"""disclosures.jsonl: a line for each job, saying who asked and what left this site."""

import hashlib
import json
import logging
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rsnag_common import messages as m
from rsnag_common.errors import InputError, printable
from rsnag_common.methods import METHODS

log = logging.getLogger("rsnag")

_KINDS: dict[type, str] = {
    m.Description: "counts of rows and columns",
    m.Totals: "total weight, mean square row norm and mean target",
    m.ColumnSums: "column sums and counts of empty cells",
    m.Curvature: "bounds on the curvature, and the count of nonzeros",
    m.Product: "each feature's curvature, or products with the second-moment matrix",
    m.AuditResult: "loss, accuracy or squared error, and a sketch of the gradient",
    m.Factorisation: "a triangular factor of the Hessian",
    m.Diagonal: "the gradient and each feature's curvature",
    m.ProbeResult: "the largest change that a step makes to a row",
}


class DisclosureLog:
    """The open job's record is on disk before anything new leaves, so a crash loses only bytes."""

    def __init__(self, folder: Path, coordinator: str, site: str = "") -> None:
        """Sites of different names may share a folder."""
        tag = hashlib.sha256(site.encode(errors="replace")).hexdigest()[:8]
        self._path, self._open_path = folder / "disclosures.jsonl", folder / f".open-job-{tag}"
        self._parties = {"site": site, "coordinator": coordinator}
        self._asked: dict[str, Any] = {}
        self._record: dict[str, Any] | None = None
        self._rounds_carry = ""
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

    def begin(self, job: str) -> None:
        """A coordinator has admitted this site, and describes its job in JSON."""
        self.end("cut off")
        try:
            told = json.loads(job)
            self._asked = {"asked_by": told["asked_by"], "options": told["options"]}
        except (ValueError, TypeError, KeyError):
            self._asked = {"asked_by": None, "options": None}

    def note(self, request: m.Down, reply: m.Up) -> None:
        """Call it before the reply is sent. Raises InputError if it cannot be recorded."""
        record = self._opened()
        if isinstance(request, m.Start):
            self._rounds_carry = METHODS[request.task.plan.method].sends
        if isinstance(reply, m.Answer) and self._rounds_carry in record["statistics"]:
            return
        before = json.dumps(record)
        kinds = [self._rounds_carry] if isinstance(reply, m.Answer) else _kinds(request, reply)
        record["statistics"] = list(dict.fromkeys([*record["statistics"], *kinds]))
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

    def _opened(self) -> dict[str, Any]:
        if self._record is None:
            self._record = {
                "format_version": 1,
                "started": _now(),
                **self._parties,
                **self._asked,
                "outcome": "cut off",
                "statistics": ["the site's name, and a hash of its data"],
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


def _kinds(request: m.Down, reply: m.Up) -> list[str]:
    kinds = {_KINDS.get(type(reply), ""): True}
    match reply:
        case m.Description(info=info) if info is not None:
            kinds[_KINDS[m.ColumnSums]] = bool(info.sums)
            kinds["counts of a text column's cells, and hashes of its values"] = bool(info.tallies)
        case m.Description():
            kinds["the objective's first iterate"] = reply.start is not None
        case m.Totals():
            kinds["which classes a fold's training rows lack"] = bool(reply.absent_classes)
            kinds["each feature's mean and variance"] = reply.means is not None
            kinds["means and variances of the features far from zero"] = reply.far is not None
        case m.WorkerInit(parts) if isinstance(request, m.Prepare):
            kinds["which features it holds"] = any(part.values for part in parts[:1])
            kinds["each feature's curvature"] = len(parts) > 1
        case m.Evaluation():
            kinds["the mean and variance of their labels"] = bool(reply.target_variance)
            kinds["mean loss and score of the rows scored"] = bool(reply.rows)
            kinds["binned scores of each class, and their AUC"] = bool(reply.bins)
    return [kind for kind, is_sent in kinds.items() if kind and is_sent]


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
