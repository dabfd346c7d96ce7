"""The file formats. A new one is a module with the three functions of `Format`, listed here."""

from typing import Protocol

from rsnag_common.errors import InputError
from rsnag_worker.readers import delimited, libsvm, npz, parquet
from rsnag_worker.readers.source import Rows, Source
from rsnag_worker.readers.table import Part, Table


class Format(Protocol):
    def recognise(self, source: Source) -> bool:
        """Whether the file looks like this format."""

    def read(self, source: Source, part: Part | None) -> Table:
        """The file's rows, or one block of them."""

    def rows(self, source: Source) -> Rows:
        """The number of rows, and a way to copy chosen ones to another file."""


# Tried in this order, so formats with a signature come before those that go by their looks.
FORMATS: dict[str, Format] = {
    "parquet": parquet,
    "npz": npz,
    "libsvm": libsvm,
    "csv": delimited,
    "tsv": delimited,
}


def format_of(source: Source) -> Format:
    chosen = source.options.format
    if chosen is not None and chosen not in FORMATS:
        raise InputError(f"--format must be one of {', '.join(FORMATS)}, not {chosen!r}")
    if not source.head:
        raise InputError(f"{source.name} is empty. Check that the export finished")
    if chosen is not None:
        return FORMATS[chosen]
    for candidate in FORMATS.values():
        if candidate.recognise(source):
            return candidate
    raise InputError(
        f"{source.name} is in none of the formats {', '.join(FORMATS)}. Export it as one of them"
    )
