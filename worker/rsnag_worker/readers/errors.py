"""Errors about a site's data. Each has a shorter form that may leave a site with a policy."""

import importlib
from typing import Any

from rsnag_common.errors import InputError

# For data that does not fit a schema, as when a site comes back with another file.
CHANGED = "that the sites agreed on. Use the data that the run began with, or start a new run"
DATES = (
    "is of {}, for dates or times. Turn the column into numbers, such as days, leave it "
    "out with --drop, or pass --categorical if its values are categories"
)


class NoRowsError(InputError):
    """A file without rows, which is no fault in one part of a folder."""


def file_error(place: str, fault: str, cure: str = "", shown: str = "") -> InputError:
    """The fault goes on from the place. What is `shown` after it, such as a value, is redacted."""
    cure = cure and f". {cure}"
    return InputError(f"{place}{fault}{shown}{cure}", redacted=f"the data{fault}{cure}")


def no_rows_error(name: str) -> InputError:
    text = " holds no rows of data. Check that the export finished"
    return NoRowsError(name + text, redacted="the data" + text)


def import_extra(module: str, name: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        text = f" is a {kind} file. To read it, run: pip install 'rsnag[formats]'"
        raise file_error(name, text) from None


def shape_error(name: str, array: str, rule: str, values: Any) -> InputError:
    held = f"it has shape {values.shape} and type {values.dtype}"
    return file_error(name, f": {array} {rule}, but {held}")


def damage_error(name: str, fault: str, cause: object) -> InputError:
    """A library's own account of the cause may quote the file."""
    return file_error(name, f" {fault}", "Copy or export it again", f" ({cause})")
