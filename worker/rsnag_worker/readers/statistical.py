"""Stata, SPSS and SAS files, through pyreadstat, with their missing values and value labels."""

import codecs
import re
from dataclasses import replace
from typing import Any

import numpy as np

from rsnag_common.errors import InputError
from rsnag_common.text import listing
from rsnag_worker.readers.column_table import ColumnTable
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.errors import DATES, damage_error, file_error, import_extra
from rsnag_worker.readers.table import Doubt, Origin, Part, block

_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": re.escape(_SAS7BDAT),
}
# A date is a number with a display format, and pyreadstat converts only some of those.
_DATE_FORMATS = {
    "Stata": r"%-?(t[bcCdwmqh]|d).*",
    "SPSS": r"([AEJS]?DATE|(DATE|[DM])?TIME|YMDHMS|(MO|Q|WK)YR)[\d.]*",
    "SAS": r"(?i)((DATE|TIME|MDY)AMPM|DATE(TIME)?|TIME|TOD|HHMM|MMSS|HOUR|(DDMMYY|MMDDYY|YYMMDD"
    r"|MMYY|YYMM|YYQR?|YYWEEK)[BCDNPSUVW]?|YYMON|MON(YY|TH|NAME)|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])"
    r"|DAY|DOWNAME|JUL(IAN|DAY)|QTRR?|YEAR|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NENGO|MINGUO"
    r"|([BE]8601|IS8601|NLDAT|NLTIM|EURDF)[A-Z]+)[\d.]*",
}
_SAS_FORMAT = re.compile(r"(?i)\$|BEST|COMMA|DOLLAR|EURO|NL|NUMX|PERCENT|NEGPAR|[DEFZ]?[\d.]*$")
_MEMBER = re.compile(rb"(?s)HEADER RECORD\*{7}MEMB(?:ER|V8).{134}SAS {5}(\w*)")
_FOR_ICONV = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}


class Statistical:
    """One of pyreadstat's formats."""

    def __init__(self, name: str, title: str) -> None:
        self._name, self._title = name, title

    def recognise(self, file: DataFile) -> bool:
        return re.match(_SIGNATURES[self._name], file.head) is not None

    def read(self, file: DataFile, part: Part | None) -> ColumnTable:
        """Whether the labels cover every value is a matter of the whole file, so all is read."""
        import pyarrow

        from rsnag_worker.readers.arrow import from_arrow

        columns, labels, formats = self._load(file)
        # These formats store a missing text as a blank one.
        table = pyarrow.table({c: [None if v == "" else v for v in columns[c]] for c in columns})
        wanted = block(file.name, table.num_rows, part)
        origin = Origin.of_rows(file.name, range(table.num_rows), part)
        whole = from_arrow(table, origin, file.options.decimal, labels)
        doubts, notes = [], []
        for column, name in enumerate(columns):
            shown, title = formats[name] or "", whole.header.title(column)
            is_number = ~np.isnan(whole.numbers[:, column])
            if re.fullmatch(_DATE_FORMATS[self._title], shown):
                doubts.append(Doubt(is_number, DATES.format(f"format {shown}"), title, True))
            elif self._title == "SAS" and name not in labels and not _SAS_FORMAT.match(shown):
                notes.append(f"the format {shown} of {title}, which no catalogue beside it has")
        whole = replace(whole, origin=replace(origin, doubts=tuple(doubts)), ignored=tuple(notes))
        return whole.take(slice(wanted.start, wanted.stop))

    def _load(self, file: DataFile) -> tuple[dict[str, list[Any]], dict[str, Any], dict[str, str]]:
        """Each column's values, value labels and display format."""
        library = import_extra("pyreadstat", file.name, self._title)
        encoding = file.options.encoding and codecs.lookup(file.options.encoding).name
        encoding = encoding and _FOR_ICONV.get(encoding, encoding.replace("_", "-"))

        def read(source: DataFile, kind: str, **options: bool) -> Any:
            with source.seekable() as stream:
                load = getattr(library, f"read_{kind}")
                return load(stream, output_format="dict", encoding=encoding, **options)

        try:
            if self._name == "xport":
                _check_members(file)
            try:
                columns, meta = read(file, self._name)
            except (ValueError, OverflowError):  # an impossible date, perhaps in an unused column
                columns, meta = read(file, self._name, disable_datetime_conversion=True)
            catalogue = self._name == "sas7bdat" and _catalogue(file)
            sets = (read(catalogue, "sas7bcat")[1] if catalogue else meta).value_labels
        except InputError:
            raise
        except (library.ReadstatError, library.PyreadstatError, ValueError, OverflowError) as error:
            raise damage_error(
                file.name, f"is not a whole {self._title} file, or needs --encoding", error
            ) from None
        labels = {c: sets[name] for c, name in meta.variable_to_label.items() if name in sets}
        return columns, labels, meta.original_variable_types


def _check_members(file: DataFile) -> None:
    """ReadStat would read a second data set as rows of the first."""
    with file.binary() as stream:
        content = stream.read()
    if len(content) % 80:
        raise ValueError("it ends inside a record")
    if len(names := [name.decode() for name in _MEMBER.findall(content)]) > 1:
        cure = "Export the one that you want to a transport file of its own"
        raise file_error(file.name, " holds several members", cure, f": {listing(names)}")


def _catalogue(file: DataFile) -> DataFile | None:
    """SAS keeps its labels in a file beside the data. Either may be compressed."""
    found = (replace(file, path=path) for path in sorted(file.path.parent.glob("*"), reverse=True))
    beside = {each.plain_name.name.lower(): each for each in found}
    own = f"{file.plain_name.stem.lower()}.sas7bcat"
    return beside.get(own) or beside.get("formats.sas7bcat")
