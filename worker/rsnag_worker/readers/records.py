"""The records of a delimited text file, each with the line on which it starts."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from rsnag_common.errors import InputError
from rsnag_common.text import quote as quoted
from rsnag_worker.readers.cells import Integers
from rsnag_worker.readers.data_file import DataFile
from rsnag_worker.readers.errors import file_error

Record = tuple[int, list[str]]
Unsplit = tuple[int, Callable[[], list[str]]]

_BATCH_CHARACTERS = 1 << 22
_UNDECODED = re.compile(r"[^,;\t]{0,20}[\udc80-\udcff][^,;\t\n]{0,20}")
_SPACE_AFTER_QUOTE = re.compile(r'"[ ]+(?=[,;\t|\n]|$)')


@dataclass(frozen=True)
class Batch:
    """Consecutive records, which are split only if asked for."""

    lines: Integers
    records: Iterable[Unsplit]
    regular: bytes = b""
    """Their text, if each line of it is a record that every CSV parser splits alike."""


@dataclass(frozen=True)
class Dialect:
    """`names` are all empty without a header. The data starts on `first_line`."""

    delimiter: str
    names: tuple[str, ...]
    first_line: int
    quote: str

    def batches(self, file: DataFile) -> Iterator[Batch]:
        """The rows of data. A batch takes in further lines if it would end inside a quoted cell."""
        with file.text() as stream:
            number = 1 + len(list(islice(stream, self.first_line - 1)))
            while text := stream.read(_BATCH_CHARACTERS) + stream.readline():
                ended = text if text.endswith("\n") else text + "\n"
                data = ended.encode(errors="surrogateescape")
                count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
                taken: list[str] = []
                more = _noting(checked(file, stream, number + count), taken)
                own = checked(file, _lines(text), number)
                found = records(file.name, own, self.delimiter, self.quote, number, more)
                if self._is_regular(ended, data):
                    yield Batch(np.arange(number, number + count), found, data)
                else:
                    held = list(found)
                    yield Batch(np.array([line for line, _ in held]), held)
                number += count + len(taken)

    def _is_regular(self, text: str, data: bytes) -> bool:
        """Not if there are blank lines, a second header, odd characters or odd quotes."""
        name = re.escape(next(filter(None, self.names), "\0").partition('"')[0])
        no_row = rf'\n[\s"{re.escape(self.delimiter)}]*?(\n|{name}(?!\w))'
        if self.quote != '"' or not ("!" <= self.delimiter <= "~" or self.delimiter == "\t"):
            return False
        if re.search(no_row, "\n" + text) or any(sign in text for sign in "\0\x1a\ufeff\u200b"):
            return False
        is_decoded = text.isascii() or data == text.encode(errors="ignore")
        return is_decoded and ('"' not in text or _has_plain_quotes(data, self.delimiter))


def checked(file: DataFile, text: Iterable[str], first: int = 1) -> Iterator[str]:
    """The lines, without invisible marks. The first has this number."""
    for number, line in enumerate(text, first):
        if "\0" in line:
            cure = "If the file is UTF-16, pass --encoding utf-16-le; otherwise export it again"
            raise file_error(f"{file.name}, line {number}", ": a NUL byte, which is not text", cure)
        if not line.isascii():
            if undecoded := _UNDECODED.search(line):
                raise _encoding_error(file, number, undecoded[0])
            line = line.replace("\ufeff", "").replace("\u200b", "")
        yield line.rstrip("\x1a")  # DOS tools end a file with Ctrl-Z


def records(
    name: str,
    text: Iterable[str],
    delimiter: str,
    quote: str,
    number: int = 1,
    more: Iterable[str] = (),
) -> Iterator[Unsplit]:
    """The line of each record that is not blank, and a function that splits it into cells.

    Most records are seen to be one line without being split, so passing over them costs little.
    A space as the delimiter stands for any run of blanks. The last record may go on in `more`.
    """
    style: dict[str, Any] = {"delimiter": delimiter, "quotechar": quote, "skipinitialspace": True}
    if quote == "'":
        style["escapechar"] = "\\"
    if delimiter == " ":
        text, more = map(_squeezed, text), map(_squeezed, more)
    rest = iter(text)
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
            fault = ": a quote opens here and does not close properly, or a cell is too long"
            cure = "Close the quote, or check --delimiter"
            raise file_error(f"{name}, line {number}", fault, cure, f" ({error})") from None
        return cells

    for line in rest:
        raw, last = [line], line.rfind(quote)
        # A quote that follows a letter cannot open a cell, so none is open at the end of the line.
        if last < 0 or (last and line[last - 1].isalnum()):
            if filled.search(line):
                yield number, partial(split, raw, number)
        elif any(map(str.strip, cells := split(raw, number, chain(rest, more)))):
            yield number, cells.copy
        number += len(raw)


def _has_plain_quotes(data: bytes, delimiter: str) -> bool:
    """Whether each pair of quotes opens a cell or follows another pair, and closes on its line."""
    text = np.frombuffer(data, np.uint8)
    quotes, ends = np.flatnonzero(text == ord('"')), np.flatnonzero(text == ord("\n"))
    before = text[quotes[::2] - 1]
    opens = (before == ord(delimiter)) | (before == ord("\n")) | (before == ord('"'))
    return bool(opens.all() and not (np.searchsorted(quotes, ends) % 2).any())


def _lines(text: str) -> Iterator[str]:
    yield from io.StringIO(text)


def _squeezed(line: str) -> str:
    return line.replace("\t", " ").strip() + "\n"


def _noting(lines: Iterable[str], seen: list[str]) -> Iterator[str]:
    for line in lines:
        seen.append(line)
        yield line


def _encoding_error(file: DataFile, line: int, text: str) -> InputError:
    western = text.encode(errors="surrogateescape").decode("cp1252", "replace")
    fault = f": the text is not valid {file.encoding}, and the file does not name its code page"
    guess = f". If it reads {quoted(western)}, pass --encoding cp1252"
    cure = "--encoding takes others too, such as cp1250, cp1251, mac_roman or shift_jis"
    return file_error(f"{file.name}, line {line}", fault, cure, guess)
