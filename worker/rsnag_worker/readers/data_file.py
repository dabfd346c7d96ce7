"""Opening a file: the one place that decompresses and decodes."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from rsnag_common.errors import InputError
from rsnag_worker.readers.cells import Integers
from rsnag_worker.readers.errors import damage_error, file_error

# The number of rows in a file, and a function that writes chosen rows in the same format.
Rows = tuple[int, Callable[[Integers, IO[bytes]], None]]

COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MAGIC = {b"\x1f\x8b": ".gz", b"\xfd7zXZ\x00": ".xz"}
_MAGIC |= {b"BZh%d" % level: ".bz2" for level in range(1, 10)}
_ZSTD, _ZIP = b"\x28\xb5\x2f\xfd", b"PK\x03\x04"
_IN_A_WORKBOOK = ("[Content_Types].xml", "mimetype")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (OSError, EOFError, NotImplementedError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_HEAD = 1 << 16
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class FileFormat:
    """How one site saved its file. Whatever is None is detected."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                cure = "Try utf-8, cp1252 or utf-16"
                raise InputError(f"--encoding {self.encoding!r} is unknown. {cure}") from None
        if (given := self.delimiter) is not None:
            delimiter = _DELIMITERS.get(given, given)
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise InputError(f"--delimiter must be one character, tab or space, not {given!r}")
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")


@dataclass(frozen=True)
class DataFile:
    """A data file that can be read from its start any number of times."""

    path: Path
    options: FileFormat

    @property
    def name(self) -> str:
        return str(self.path)

    @property
    def plain_name(self) -> Path:
        """The file's name without its folder or the suffix of its compression."""
        packed = self.path.suffix.lower() in (*COMPRESSORS, ".zst", ".zip")
        return Path(self.path.stem if packed else self.path.name)

    @cached_property
    def head(self) -> bytes:
        """The first bytes, decompressed."""
        with self.binary() as stream:
            return stream.read(_HEAD)

    @cached_property
    def encoding(self) -> str:
        """A byte-order mark decides, then the user, then the zero bytes of UTF-16."""
        for mark, encoding in _MARKS:
            if self.head.startswith(mark):
                return encoding
        if self.options.encoding is not None:
            return self.options.encoding
        even, odd = self.head[0::2].count(0), self.head[1::2].count(0)
        if max(even, odd) > len(self.head) / 4 and min(even, odd) < len(self.head) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    @cached_property
    def is_workbook(self) -> bool:
        if not self.head.startswith(_ZIP):
            return False
        with self.seekable() as stream, zipfile.ZipFile(stream) as archive:
            return any(name in _IN_A_WORKBOOK for name in archive.namelist())

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. The content says how they were compressed, not the name."""
        try:
            self._check_path()
            with ExitStack() as stack:
                yield self._unpack(stack.enter_context(self.path.open("rb")), stack)
        except _DAMAGE as error:
            if isinstance(error, OSError) and error.strerror:
                text = f"cannot read {self.name}: {error.strerror}"
                raise InputError(text, redacted=f"cannot read it: {error.strerror}") from None
            raise damage_error(self.name, "is damaged or cut short", error) from None

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The same bytes for a reader that jumps about, which decompressors do slowly or never."""
        with self.binary() as stream:
            yield stream if isinstance(stream, io.BufferedReader) else io.BytesIO(stream.read())

    @contextmanager
    def text(self) -> Iterator[IO[str]]:
        """The text, with any line end as \\n and bytes that do not decode as lone surrogates."""
        encoding = self.encoding
        with self.binary() as stream:
            try:
                yield io.TextIOWrapper(stream, encoding, errors="surrogateescape")
            except UnicodeError as error:
                cure = "Check that it is complete, or pass --encoding"
                raise file_error(
                    self.name, f" is not valid {encoding}", cure, f" ({error})"
                ) from None

    def _check_path(self) -> None:
        if not self.path.exists():
            raise file_error(self.name, ": no such file. Check the path")
        if not self.path.is_file():
            fault = " is a pipe or a device, which can be read only once"
            raise file_error(self.name, fault, "Save the data to a file first")

    def _unpack(self, raw: IO[bytes], stack: ExitStack) -> Any:
        start = raw.read(6)
        raw.seek(0)
        for magic, suffix in _MAGIC.items():
            if start.startswith(magic):
                return stack.enter_context(COMPRESSORS[suffix](raw))
        if start.startswith(_ZSTD):
            import pyarrow

            return stack.enter_context(pyarrow.CompressedInputStream(raw, "zstd"))
        if start.startswith(_ZIP):
            return self._unzip(raw, stack)
        return raw

    def _unzip(self, raw: IO[bytes], stack: ExitStack) -> IO[bytes]:
        archive = stack.enter_context(zipfile.ZipFile(raw))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if any(name.endswith(".npy") or name in _IN_A_WORKBOOK for name in names):
            raw.seek(0)  # .npz files and workbooks are zip archives themselves
            return raw
        if len(names) != 1:
            raise file_error(self.name, f" holds {len(names)} files. Unzip it and name the data")
        try:
            return stack.enter_context(archive.open(names[0]))
        except RuntimeError:
            fault = " is encrypted or packed in an unusual way"
            raise file_error(self.name, fault, "Unzip it first") from None
