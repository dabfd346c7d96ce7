"""The file formats. A new one is a module with the three functions of `Format`, listed here."""

from typing import Protocol

from rsnag_common.errors import InputError
from rsnag_worker.readers import delimited, libsvm, npz, parquet
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.table import Part, Table


class Format(Protocol):
    def recognise(self, file: DataFile) -> bool:
        """Whether the file looks like this format."""

    def read(self, file: DataFile, part: Part | None) -> Table:
        """The file's rows, or one block of them."""

    def rows(self, file: DataFile) -> Rows:
        """The number of rows, and a way to copy chosen ones to another file."""


# Tried in this order, so formats with a signature come before those that go by their looks.
FORMATS: dict[str, Format] = {
    "parquet": parquet,
    "npz": npz,
    "libsvm": libsvm,
    "csv": delimited,
    "tsv": delimited,
}


def format_of(file: DataFile) -> Format:
    chosen = file.options.format
    if chosen is not None and chosen not in FORMATS:
        raise InputError(f"--format must be one of {', '.join(FORMATS)}, not {chosen!r}")
    if not file.head:
        raise InputError(f"{file.name} is empty. Check that the export finished")
    if chosen is not None:
        return FORMATS[chosen]
    for candidate in FORMATS.values():
        if candidate.recognise(file):
            return candidate
    raise InputError(
        f"{file.name} is in none of the formats {', '.join(FORMATS)}. Export it as one of them"
    )
