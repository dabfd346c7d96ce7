"""Where a worker's data or objective comes from. A source is small until it is opened."""

import functools
import hashlib
import importlib
import logging
import math
import sys
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing, quote
from rsnag_worker.fine_tuning import FineTuningSetup, FineTuningSite
from rsnag_worker.formulas.frame import site_of
from rsnag_worker.objectives.custom import Objective
from rsnag_worker.readers import FileFormat, Table, read_table
from rsnag_worker.setup import ObjectiveSetup, Setup, TableSetup, has_column

log = logging.getLogger("rsnag")

_RETRY_SECONDS = 30.0


class Source(Protocol):
    @property
    def name(self) -> str:
        """What messages and reports call the worker. Sites are averaged in order of name."""

    def open(self) -> Setup: ...


@dataclass(frozen=True)
class FileSource:
    """A data file, or one part of it. `label` and `drop` replace the run's at this site."""

    name: str
    path: Path
    part: tuple[int, int] | None = None
    file_format: FileFormat = field(default_factory=FileFormat)
    label: str | None = None
    drop: tuple[str, ...] = ()

    def open(self) -> Setup:
        table = read_table(self.path, self.file_format, self.part)
        return TableSetup(table, table.fingerprint, self.localise, self.site)

    @property
    def site(self) -> str:
        """What `site` is in a formula: the name, without its suffix if it is the file's."""
        name = self.name.rpartition("[")[0] if self.part and self.part[1] > 1 else self.name
        return site_of(name) if name.endswith(self.path.name) else name

    def localise(self, selection: Selection) -> Selection:
        return replace(
            selection, label=self.label or selection.label, drop=self.drop or selection.drop
        )


@dataclass(frozen=True)
class TableSource:
    """Rows already in memory. Two with equal rows are told apart by name."""

    name: str
    table: Table
    site: str = ""
    """What `site` is in a formula, if the rows are a site's and not just a worker's share."""

    def open(self) -> Setup:
        return TableSetup(self.table, self.table.fingerprint + self.name.encode(), site=self.site)


@dataclass(frozen=True)
class ObjectiveSource:
    name: str
    objective: Objective | FineTuningSite

    def open(self) -> Setup:
        if isinstance(self.objective, FineTuningSite):
            return FineTuningSetup(self.objective, self.name)
        return ObjectiveSetup(self.objective, self.name)


@dataclass
class FactorySource:
    """The objective that `package.module:factory` returns, imported from this site's own code."""

    name: str
    factory: str
    _retry_at: float = field(default=math.inf, init=False)

    def has_changed(self) -> bool:
        """Whether a factory that failed is due another try. Each job calls it anew anyway."""
        return time.monotonic() >= self._retry_at

    def open(self) -> Setup:
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        setup = ObjectiveSource(self.name, self._made()).open()
        self._retry_at = math.inf
        return setup

    def _made(self) -> Objective:
        module_name, _, attribute = self.factory.partition(":")
        if not (module_name and attribute):
            raise InputError(
                f"--objective {self.factory!r} is not of the form package.module:factory."
            )
        if (here := str(Path.cwd())) not in sys.path:
            sys.path.append(here)
        try:
            objective: Objective = getattr(importlib.import_module(module_name), attribute)()
        except Exception as error:
            raise InputError(
                f"--objective {self.factory}: {type(error).__name__}: {error}. The module must be "
                "installed or in the current folder, and the factory must take no arguments."
            ) from error
        return objective


class SiteFiles:
    """A site's data file and its test file, as its policy lets a job see them."""

    def __init__(
        self, data: FileSource, test: Path | None, columns: tuple[str, ...] | None, stays: bool
    ) -> None:
        """A site that `stays` keeps its tables, and parses a file again only if it changes."""
        self.name = data.name
        self._data = data if columns is None else within(data, columns)
        self._paths = [data.path] if test is None else [data.path, test]
        self._columns = columns
        self._stays = stays
        self._first_names: set[str] = set()
        self._stamps: list[object] = []
        self._tables: dict[tuple[Path, str | None], tuple[object, Table, bytes]] = {}
        self.workbook = b""
        """If a job may choose the sheet, a hash of the whole file."""
        self.sheet: str | None = None
        """The job's choice."""

    def has_changed(self) -> bool:
        return list(map(_stamp, self._paths)) != self._stamps

    def open(self, sheet: str | None = None) -> Setup:
        """A sheet that the site has named itself is the only one that any job sees."""
        self._stamps, self.sheet = list(map(_stamp, self._paths)), sheet
        (table, identity), *test = map(self._read, self._paths, self._stamps)
        if getattr(table, "sheets", ()) and sheet is None:
            self.workbook = hashlib.sha256(self._data.path.read_bytes()).digest()[:16]
        if test and test[0][1] == identity:
            text = "holds the same rows as the data. Give --test rows that are kept out of it"
            raise InputError(f"{self._paths[1]} {text}.", redacted=f"the test file {text}.")
        names = getattr(table, "names", ())
        self._first_names = self._first_names or set(map(name_key, names))
        localise = functools.partial(self._combined, names)
        setup = TableSetup(
            table, identity, localise if self._stays else self._data.localise, self._data.site
        )
        setup.test, setup.stays = test[0][0] if test else None, self._stays
        setup.new_columns = tuple(n for n in names if name_key(n) not in self._first_names)
        return setup

    def _combined(self, names: tuple[str, ...], asked: Selection) -> Selection:
        """The site's own flags were given once, and must not undo what each job asks for."""
        own, label = self._data, asked.label
        if label is None or name_key(label) not in map(name_key, names):
            label = own.label or label
        return replace(asked, label=label, drop=tuple(dict.fromkeys((*own.drop, *asked.drop))))

    def _read(self, path: Path, stamp: object) -> tuple[Table, bytes]:
        own = self._data.file_format
        key = path, own.sheet or self.sheet
        if key in self._tables and self._tables[key][0] == stamp:
            return self._tables[key][1:]
        self._tables.pop(key, None)
        table = read_table(path, replace(own, sheet=key[1]))
        if self._columns is not None:
            table = allowed_part(table, self._columns)
        identity = table.fingerprint
        if self._stays:
            log.info("Read %s.", path)
            self._tables[key] = stamp, table, identity
        return table, identity


def within(data: FileSource, columns: tuple[str, ...]) -> FileSource:
    """With only the flags that concern these columns. A job would be told of any other name."""
    allowed = set(map(name_key, columns))
    for flag, name in [("--label", data.label), *(("--drop", each) for each in data.drop)]:
        if name is not None and name.lstrip("+-").isdecimal():
            raise InputError(
                f"{flag} {name} is a position, and the policy's list of columns changes the "
                "positions. Name the column, or leave the choice to the list and the job."
            )
    if data.label is not None and name_key(data.label) not in allowed:
        raise InputError(f"--label {quote(data.label)} is not among the policy's columns. Add it.")
    return replace(data, drop=tuple(name for name in data.drop if name_key(name) in allowed))


def allowed_part(table: Table, columns: tuple[str, ...]) -> Table:
    """The table as a policy's list of columns lets a job see it."""
    part, name = table.restricted(columns), table.origin.name
    if not getattr(part, "names", ()):
        text = "has none of the policy's columns. Correct the list"
        raise InputError(f"{name} {text}.", redacted=f"the data {text}.")
    lacking = [column for column in columns if not has_column(table, column)]
    if lacking and any(getattr(table, "names", ())):
        log.warning("The policy allows %s, which %s lacks.", listing(lacking), name)
    return part


def _stamp(path: Path) -> object:
    """What changes when a file, or any file in a folder, is written or replaced."""
    try:
        stats = [each.stat() for each in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    except OSError:
        return None
    return [(stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
