"""The flags that say how to read a file and its columns."""

from dataclasses import dataclass
from typing import Annotated, Any

from rsnag.cli.flags import flag

Drop = Annotated[
    list[str] | None, flag("A column to leave out, such as an id. Repeatable.", "COLUMN")
]
Where = Annotated[
    str | None, flag("Use only the rows that meet this, as in 'age >= 55'.", "CONDITION")
]

Sheet = Annotated[str | None, flag("A workbook's sheet. Default: the first.", "NAME")]


@dataclass
class FileFlags:
    format: Annotated[
        str | None, flag("Such as libsvm, csv or parquet, if the file does not show it.", "NAME")
    ] = None
    encoding: Annotated[str | None, flag("A text file's encoding, such as cp1252.", "NAME")] = None
    delimiter: Annotated[str | None, flag("A CSV file's separator.", "CHAR")] = None
    decimal: Annotated[str | None, flag("The decimal mark of text: . or ,", "CHAR")] = None
    header: Annotated[
        bool | None, flag("Whether a CSV file names its columns.", None, "--header/--no-header")
    ] = None
    sheet: Sheet = None

    def file_format(self) -> Any:
        from rsnag_worker.readers import FileFormat

        return FileFormat(**vars(self))


@dataclass
class ColumnFlags:
    label: Annotated[
        str | None, flag("The label's column, by name or by position from 1 (or -1).", "COLUMN")
    ] = None
    drop: Drop = None

    def keywords(self) -> dict[str, Any]:
        return {"label": self.label, "drop": tuple(self.drop or ())}


@dataclass
class FormulaFlags:
    formula: Annotated[
        str | None, flag("The outcome and the terms, as in 'y ~ age * sex + site'.", "FORMULA")
    ] = None
    where: Where = None


@dataclass
class CellFlags:
    categorical: Annotated[
        list[str] | None, flag("A column to read as categories. Repeatable.", "COLUMN")
    ] = None
    numeric: Annotated[
        list[str] | None, flag("A column to read as numbers. Repeatable.", "COLUMN")
    ] = None
    na: Annotated[
        list[str] | None, flag("What marks an empty cell, in place of NA. Repeatable.", "TEXT")
    ] = None


@dataclass
class GapFlags(CellFlags):
    missing: Annotated[
        str | None, flag("What to do about empty cells. Default: error.", "error|drop|mean")
    ] = None
    index_base: Annotated[
        int | None, flag("LIBSVM's first index. Default: 0 if any site uses it.", "0|1")
    ] = None
    weights: Annotated[str | None, flag("The column of each row's weight.", "COLUMN")] = None
    exposure: Annotated[
        str | None, flag("The column that multiplies a row's expected count.", "COLUMN")
    ] = None
    groups: Annotated[str | None, flag("Rows that share this value share a fold.", "COLUMN")] = None

    def keywords(self) -> dict[str, Any]:
        given = vars(self).items()
        return {name: tuple(value) if isinstance(value, list) else value for name, value in given}
