"""Stata, SPSS and SAS files, through pyreadstat, with their missing values and value labels."""

import re
from pathlib import Path
from typing import Any

from rsnag_common.errors import InputError
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile, Rows
from rsnag_worker.readers.errors import damage_error, import_extra
from rsnag_worker.readers.table import Origin, Part, block

_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": re.escape(_SAS7BDAT),
}


class Statistical:
    """One of pyreadstat's formats. It has no writer for some, so shards are Parquet."""

    shard_suffix = ".parquet"

    def __init__(self, name: str, title: str) -> None:
        self._name, self._title = name, title

    def recognise(self, file: DataFile) -> bool:
        return re.match(_SIGNATURES[self._name], file.head) is not None

    def read(self, file: DataFile, part: Part | None) -> ColumnTable:
        import pyarrow

        from rsnag_worker.readers.arrow import from_arrow

        columns, labels = self._load(file)
        # These formats store a missing text as a blank one.
        arrays = {name: [None if v == "" else v for v in held] for name, held in columns.items()}
        table = pyarrow.table(arrays)
        wanted = block(file.name, table.num_rows, part)
        # Whether the labels cover every value is a matter of the whole file.
        whole = from_arrow(table, Origin.of_rows(file.name, range(table.num_rows)), labels)
        return whole.block(
            slice(wanted.start, wanted.stop), Origin.of_rows(file.name, wanted, part)
        )

    def rows(self, file: DataFile) -> Rows:
        from rsnag_worker.readers.arrow import parquet_rows, to_arrow

        return parquet_rows(to_arrow(self.read(file, None)))

    def _load(self, file: DataFile) -> tuple[dict[str, list[Any]], dict[str, dict[Any, str]]]:
        library = import_extra("pyreadstat", file.name, self._title)
        read = getattr(library, f"read_{self._name}")
        try:
            with file.seekable() as stream:
                columns, meta = read(stream, output_format="dict", encoding=file.options.encoding)
                if self._name == "xport" and stream.seek(0, 2) % 80:
                    raise ValueError("it ends inside a record")
            sets = meta.value_labels
            if self._name == "sas7bdat" and (path := _catalogue(file.path)):
                sets = library.read_sas7bcat(path, output_format="dict")[1].value_labels
        except InputError:
            raise
        except (library.ReadstatError, library.PyreadstatError, ValueError, OverflowError) as error:
            raise damage_error(
                file.name, f"is not a whole {self._title} file, or needs --encoding", error
            ) from None
        return columns, {
            c: sets[name] for c, name in meta.variable_to_label.items() if name in sets
        }


def _catalogue(data: Path) -> Path | None:
    """SAS keeps its labels in a file beside the data."""
    paths = data.with_suffix(".sas7bcat"), data.with_name("formats.sas7bcat")
    return next(filter(Path.is_file, paths), None)
