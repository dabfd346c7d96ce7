"""The records of a delimited text file, each with the line on which it starts."""

import csv
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

from rsnag_common.errors import InputError
from rsnag_common.text import quote as quoted
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.errors import file_error

Record = tuple[int, list[str]]
Unsplit = tuple[int, Callable[[], list[str]]]

_UNDECODED = re.compile(r"[^,;\t]{0,20}[\udc80-\udcff][^,;\t\n]{0,20}")
_SPACE_AFTER_QUOTE = re.compile(r'"[ ]+(?=[,;\t|\n]|$)')


def lines(file: DataFile) -> Generator[str, None, None]:
    with file.text() as stream:
        for number, line in enumerate(stream, 1):
            if "\0" in line:
                raise file_error(
                    f"{file.name}, line {number}",
                    ": a NUL byte, which text does not have. If the "
                    "file is UTF-16, pass --encoding utf-16-le; otherwise export it again",
                )
            if not line.isascii():
                if undecoded := _UNDECODED.search(line):
                    raise _encoding_error(file, number, undecoded[0])
                line = line.replace("\ufeff", "").replace("\u200b", "")
            yield line.rstrip("\x1a")  # DOS tools end a file with Ctrl-Z


def records(name: str, text: Iterable[str], delimiter: str, quote: str = '"') -> Iterator[Unsplit]:
    """The line of each record that is not blank, and a function that splits it into cells.

    Most records are seen to be one line without being split, so passing over them costs little.
    A space as the delimiter stands for any run of blanks.
    """
    style: dict[str, Any] = {"delimiter": delimiter, "quotechar": quote, "skipinitialspace": True}
    if quote == "'":
        style["escapechar"] = "\\"
    if delimiter == " ":
        text = (line.replace("\t", " ").strip() + "\n" for line in text)
    rest, number = iter(text), 1
    filled = re.compile(rf"[^\s{re.escape(delimiter + quote)}]")

    def split(raw: list[str], number: int, more: Iterable[str] = ()) -> list[str]:
        if quote not in raw[0] and " " not in raw[0]:
            return raw[0].rstrip("\n").split(delimiter)
        try:
            cells = next(csv.reader(chain(raw[:1], _noting(more, raw)), **style))
            if len(raw) > 1 or (cells and cells[-1].endswith("\n")):
                # A lenient reader lets one stray quote swallow the rows after it.
                tight = (_SPACE_AFTER_QUOTE.sub('"', line) for line in raw)
                list(csv.reader(tight, strict=True, **style))
        except csv.Error as error:
            rule = "does not close properly, or a cell is too long"
            cure = "Close the quote, or check --delimiter"
            raise file_error(
                f"{name}, line {number}",
                f": a quote opens here and {rule} ({error}). {cure}",
                f": a quote {rule}. {cure}",
            ) from None
        return cells

    for line in rest:
        raw, last = [line], line.rfind(quote)
        # A quote that follows a letter cannot open a cell, so none is open at the end of the line.
        if last < 0 or (last and line[last - 1].isalnum()):
            if filled.search(line):
                yield number, partial(split, raw, number)
        elif any(map(str.strip, cells := split(raw, number, rest))):
            yield number, cells.copy
        number += len(raw)


def _noting(lines: Iterable[str], seen: list[str]) -> Iterator[str]:
    for line in lines:
        seen.append(line)
        yield line


def _encoding_error(file: DataFile, line: int, text: str) -> InputError:
    western = text.encode(errors="surrogateescape").decode("cp1252", "replace")
    fault = f": the text is not valid {file.encoding}, and the file does not name its code page."
    return file_error(
        f"{file.name}, line {line}",
        f"{fault} If it reads {quoted(western)}, pass --encoding cp1252; otherwise pass the right "
        "one, such as cp1250, cp1251, mac_roman or shift_jis",
        f"{fault} Pass --encoding",
    )
