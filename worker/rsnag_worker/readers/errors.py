"""Errors about a site's data. Each has a second wording that may leave a site with a policy."""

from rsnag_common.errors import InputError


def file_error(place: str, text: str, redacted: str | None = None) -> InputError:
    """`text` goes on from the place. If it shows a value or a line, `redacted` stands in for it."""
    return InputError(place + text, redacted=f"the data{text if redacted is None else redacted}")


def cell_error(place: str, title: str, value: str, rule: str) -> InputError:
    """For one cell. `rule` goes on from its value, as in "is not a number. Correct it"."""
    return file_error(place, f", {title}: {value} {rule}", f", {title}: a value {rule}")


def no_rows_error(name: str) -> InputError:
    return file_error(name, " holds no rows of data. Check that the export finished")


def changed_data_error(place: str, difference: str) -> InputError:
    """For data that does not fit a schema, as when a site comes back with another file."""
    return file_error(
        place,
        f": {difference} that the sites agreed on. Use the data that the run began with, "
        "or start a new run",
    )
