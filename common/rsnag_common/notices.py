"""Warnings for the user. Code tells them apart by their codes and fields, never by their words."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from rsnag_common.text import quote


class Notice(str):
    """A warning's text, with a code for its kind and fields of JSON for what it is about.

    The fields `terms` and `classes` list the features and the classes that the text quotes.
    """

    code: str
    fields: dict[str, Any]

    def __new__(cls, code: str, text: str, /, **fields: Any) -> Self:
        notice = super().__new__(cls, text)
        notice.code, notice.fields = code, fields
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @classmethod
    def of(cls, stored: str | Mapping[str, Any], code: str = "other") -> "Notice":
        """From a `record`, or from bare text, which is given the code."""
        if isinstance(stored, str):
            return stored if isinstance(stored, Notice) else cls(code, stored)
        return cls(stored["code"], stored["text"], **stored["fields"])

    @property
    def record(self) -> dict[str, Any]:
        return {"code": self.code, "text": str(self), "fields": self.fields}

    def renamed(self, field: str, name: Callable[[str], str]) -> "Notice":
        """With other names for what the field lists, there and in the text."""
        if not (listed := self.fields.get(field)):
            return self
        names = {quote(old): quote(name(old)) for old in listed}
        text = re.sub("|".join(map(re.escape, names)), lambda found: names[found[0]], self)
        return Notice(self.code, text, **self.fields | {field: list(map(name, listed))})


def report_entries(warnings: Iterable[str]) -> dict[str, Any]:
    """A report's `warnings`, each once, and beside them their `warning_details`."""
    records = [Notice.of(warning).record for warning in dict.fromkeys(warnings)]
    return {"warnings": [record["text"] for record in records], "warning_details": records}


def in_report(report: Mapping[str, Any]) -> list[Notice]:
    return list(map(Notice.of, report.get("warning_details", report["warnings"])))
