"""Errors about a site's data. Each has a second wording that may leave a site with a policy."""

import importlib
from typing import Any

from rsnag_common.errors import InputError

# For data that does not fit a schema, as when a site comes back with another file.
CHANGED = "that the sites agreed on. Use the data that the run began with, or start a new run"
DATES = (
    "values of {} are dates or times. Turn them into numbers, such as days, leave the column "
    "out with --drop, or pass --categorical if its values are categories"
)
_NO_ROWS = " holds no rows of data. Check that the export finished"


class NoRowsError(InputError):
    """A file without rows, which is no fault in one part of a folder."""


def file_error(place: str, text: str, redacted: str | None = None) -> InputError:
    """`text` goes on from the place. If it shows a value or a line, `redacted` stands in for it."""
    return InputError(place + text, redacted=f"the data{text if redacted is None else redacted}")


def no_rows_error(name: str) -> InputError:
    return NoRowsError(name + _NO_ROWS, redacted="the data" + _NO_ROWS)


def import_extra(module: str, name: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        text = f" is a {kind} file. To read it, run: pip install 'rsnag[formats]'"
        raise file_error(name, text) from None


def damage_error(name: str, fault: str, cause: object) -> InputError:
    """A library's own account of the cause may quote the file."""
    cure = "Copy or export it again"
    return file_error(name, f" {fault} ({cause}). {cure}", f" {fault}. {cure}")
