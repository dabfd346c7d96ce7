"""One run of a benchmark: what the user asked for, and where its results go."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rsnag.backends.local_files import DEFAULT_WORKERS
from rsnag.bench.harness import datasets
from rsnag.bench.harness.datasets import PLAINLY, DataOptions, Dataset
from rsnag.bench.harness.progress import tracked
from rsnag.bench.harness.results import ResultsFolder
from rsnag_common.errors import InputError


class Bench(ResultsFolder):
    def __init__(
        self,
        name: str,
        out: Path,
        data: Sequence[Path] = (),
        only: Sequence[str] = (),
        quick: bool = False,
        reading: DataOptions = PLAINLY,
    ) -> None:
        self.files = datasets.files_in(data)
        """The data sets in --data, by name."""
        super().__init__(f"rsnag bench {name}", out)
        self.only = tuple(dict.fromkeys(only))
        self.quick, self.reading = quick, reading
        self.workers = reading.workers or DEFAULT_WORKERS
        if quick:
            self.warn("This is the quick setting: its sizes are too small to quote figures from.")

    def named(self, name: str) -> Dataset | None:
        """The set of this name, if --data holds it."""
        path = self.files.get(name)
        return None if path is None else datasets.load(name, path, self.reading)

    def sets(self, usual: Sequence[str] = ()) -> list[Dataset]:
        """Those that `chosen` names, read; or a synthetic one if there is no --data."""
        files = self.files
        names = self.chosen(files, usual)
        if not names:
            return [self.synthetic()]
        steps = tracked("Reading", names, len(names))
        return [datasets.load(name, files[name], self.reading) for name in steps]

    def chosen(self, files: dict[str, Path], usual: Sequence[str] = ()) -> list[str]:
        """Those of --only; failing that the `usual` ones that are there; or else all.

        The quick setting takes the smallest file alone.
        """
        if unknown := [name for name in self.only if name not in files]:
            listed = ", ".join(files) or "none"
            raise InputError(f"--only {unknown[0]} is not among the sets in --data: {listed}.")
        if self.only:
            return list(self.only)
        if self.quick:
            return sorted(files, key=lambda name: files[name].stat().st_size)[:1]
        return [name for name in usual if name in files] or list(files)

    def synthetic(self) -> Dataset:
        self.warn("No --data was given, so the data is synthetic: sparse rows, as of a text.")
        shape = (200, 1500, 30) if self.quick else (4000, 30_000, 60)
        data = datasets.synthetic(*shape)
        return replace(data, C=self.reading.C or data.C)
