"""Keeps output readable where it is not UTF-8, as in a pipe or a file on Windows."""

import codecs
import io
import sys
import unicodedata

_SIGNS = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "‖": "|", "·": "*", "×": "x", "√": "sqrt"}


def spell_out_missing_characters() -> None:
    codecs.register_error("rsnag.spell", _spell_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="rsnag.spell")


def write_data_as_utf8() -> None:
    """For a command whose standard output is a file's content, where no character may change."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """μ as mu, 𝕃 as L and ≤ as <=. Anything else as its escape."""
    if character in _SIGNS:
        return _SIGNS[character]
    if (plain := unicodedata.normalize("NFKC", character)).isascii():
        return plain
    match unicodedata.name(plain[0], "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
    return character.encode("ascii", "backslashreplace").decode()
