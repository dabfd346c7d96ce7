"""The records of a delimited text file, each with the line on which it starts."""

import csv
import re
from collections.abc import Generator, Iterable, Iterator

from rsnag_common.errors import InputError
from rsnag_common.text import quote
from rsnag_worker.readers.data_file import DataFile

Record = tuple[int, list[str]]

_UNDECODED = re.compile(r"[^,;\t]{0,20}[\udc80-\udcff][^,;\t\n]{0,20}")
_SPACE_AFTER_QUOTE = re.compile(r'"[ ]+(?=[,;\t|\n]|$)')


def lines(file: DataFile) -> Generator[str, None, None]:
    with file.text() as stream:
        for number, line in enumerate(stream, 1):
            if "\0" in line:
                raise InputError(
                    f"{file.name}, line {number}: a NUL byte, which text does not have. If the "
                    "file is UTF-16, pass --encoding utf-16-le; otherwise export it again"
                )
            if not line.isascii():
                if undecoded := _UNDECODED.search(line):
                    raise _encoding_error(file, number, undecoded[0])
                line = line.replace("\ufeff", "").replace("\u200b", "")
            yield line.rstrip("\x1a")  # DOS tools end a file with Ctrl-Z


def records(name: str, text: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The records that are not blank. A space as the delimiter stands for any run of blanks."""
    raw: list[str] = []

    def remembered() -> Iterator[str]:
        for line in text:
            raw.append(line.replace("\t", " ").strip() + "\n" if delimiter == " " else line)
            yield raw[-1]

    number = 1
    try:
        for cells in csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True):
            if len(raw) > 1 or (cells and cells[-1].endswith("\n")):
                _check_quotes(raw, delimiter)
            if any(map(str.strip, cells)):
                yield number, cells
            number += len(raw)
            raw.clear()
    except csv.Error as error:
        raise InputError(
            f"{name}, line {number}: a quote opens here and does not close properly, or a cell is "
            f"too long ({error}). Close the quote, or check --delimiter"
        ) from None


def _check_quotes(raw: list[str], delimiter: str) -> None:
    """A lenient reader lets one stray quote swallow the rows after it, so read those strictly."""
    tidy = [_SPACE_AFTER_QUOTE.sub('"', line) for line in raw]
    list(csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True))


def _encoding_error(file: DataFile, line: int, text: str) -> InputError:
    western = text.encode(errors="surrogateescape").decode("cp1252", "replace")
    return InputError(
        f"{file.name}, line {line}: the text is not valid {file.encoding}, and the file does "
        f"not say which code page it uses. If it reads {quote(western)}, pass --encoding cp1252; "
        "otherwise pass the right one, such as cp1250, cp1251, mac_roman or shift_jis"
    )
