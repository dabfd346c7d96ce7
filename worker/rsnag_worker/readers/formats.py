"""The file formats. A new one is a module with the functions of `Format`, listed here."""

from typing import Protocol

from rsnag_common.errors import InputError
from rsnag_worker.readers import delimited, folder, libsvm, npz, parquet, workbook
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.errors import file_error
from rsnag_worker.readers.statistical import Statistical
from rsnag_worker.readers.table import Part, Table


class Format(Protocol):
    """It may also have `rows(file)`, which gives the `Rows` that `split` copies in this format."""

    def recognise(self, file: DataFile) -> bool:
        """Whether the file looks like this format."""

    def read(self, file: DataFile, part: Part | None) -> Table:
        """The file's rows, or one block of them."""


# Tried in this order, so formats with a signature come before those that go by their looks.
FORMATS: dict[str, Format] = {
    "parquet": parquet,
    "xlsx": workbook,
    "dta": Statistical("dta", "Stata"),
    "sav": Statistical("sav", "SPSS"),
    "xpt": Statistical("xport", "SAS"),
    "sas7bdat": Statistical("sas7bdat", "SAS"),
    "npz": npz,
    "libsvm": libsvm,
    "csv": delimited,
    "tsv": delimited,
}


def format_of(file: DataFile) -> Format:
    chosen, listed = file.options.format, ", ".join(FORMATS)
    if chosen is not None and chosen not in FORMATS:
        raise InputError(f"--format must be one of {listed}, not {chosen!r}")
    if folder.recognise(file):
        return folder
    if not file.head:
        raise file_error(file.name, " is empty. Check that the export finished")
    if chosen is not None:
        return FORMATS[chosen]
    if b"SPSS PORT FILE" in file.head[:200] or b"SPSSPORT" in file.head[400:520]:
        raise file_error(file.name, " is an SPSS portable file", "Save it as .sav or as CSV")
    for candidate in FORMATS.values():
        if candidate.recognise(file):
            return candidate
    raise file_error(file.name, f" is in none of the formats {listed}", "Export it as one of them")
