"""Where a worker's data or objective comes from. A source is small until it is opened."""

import importlib
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Selection
from rsnag_worker.objectives.custom import Objective
from rsnag_worker.readers import FileFormat, Table, read_table
from rsnag_worker.setup import ObjectiveSetup, Setup, TableSetup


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
        return TableSetup(table, table.fingerprint, self._localise)

    def _localise(self, selection: Selection) -> Selection:
        return replace(
            selection, label=self.label or selection.label, drop=self.drop or selection.drop
        )


@dataclass(frozen=True)
class TableSource:
    """Rows already in memory. Two with equal rows are told apart by name."""

    name: str
    table: Table

    def open(self) -> Setup:
        return TableSetup(self.table, self.table.fingerprint + self.name.encode())


@dataclass(frozen=True)
class ObjectiveSource:
    name: str
    objective: Objective

    def open(self) -> Setup:
        return ObjectiveSetup(self.objective, self.name)


@dataclass(frozen=True)
class FactorySource:
    """The objective that `package.module:factory` returns, imported from this site's own code."""

    name: str
    factory: str

    def open(self) -> Setup:
        module_name, _, attribute = self.factory.partition(":")
        if not (module_name and attribute):
            raise InputError(
                f"--objective {self.factory!r} is not of the form package.module:factory."
            )
        if (here := str(Path.cwd())) not in sys.path:
            sys.path.append(here)
        try:
            objective = getattr(importlib.import_module(module_name), attribute)()
        except Exception as error:
            raise InputError(
                f"--objective {self.factory}: {type(error).__name__}: {error}. The module must be "
                "installed or in the current folder, and the factory must take no arguments."
            ) from error
        return ObjectiveSetup(objective, self.name)
