"""`rsnag disclosures`: a site's log, for a reader who is neither programmer nor statistician."""

import json
import textwrap
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from rsnag_common.errors import InputError, printable
from rsnag_common.text import counted, size

Record = dict[str, Any]

_OUTCOMES = {
    "finished": "The job finished.",
    "paused": "The job was interrupted. The analyst may take it up again.",
    "failed": "The job ended with an error.",
    "refused": "The coordinator turned this site away.",
    "no job": "The coordinator was reached, and asked for nothing.",
    "cut off": "The contact was cut off: the coordinator, this site or the link stopped.",
    "open": "It has not ended: it is still going on, or this site's program was killed.",
}
_GLOSSARY = {
    "hash": "A short code worked out from data, like a fingerprint.",
    "feature": "A column of numbers, or one category of a column, as the model uses it.",
    "loss": "One number for how badly the model fits this site's rows.",
    "gradient": "A sum over the rows for each feature, which shows how to improve the model. With "
    "few rows, or a feature that one row alone has, it can give a row away.",
    "curvature": "An average of squared values, which shows how far to change the model.",
    "Hessian": "A sum over the rows for each pair of features. At a site with few rows it can give "
    "the rows away.",
}


def disclosures(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The --out of `rsnag work`.", show_default=False)
    ],
) -> None:
    """Tell in plain words whom a site has dealt with, and what left it."""
    from rsnag_worker.disclosures import read_lines

    entries, damaged = [], []
    for place, line, is_open in read_lines(folder):
        try:
            record = json.loads(line) | ({"outcome": "open"} if is_open else {})
            entries.append((record["started"], "\n".join(_entry(record))))
        except (ValueError, TypeError, KeyError, AttributeError):
            damaged.append(place)
    print(f"{counted(len(entries), 'contact')} with a coordinator, oldest first.")
    entries.sort(key=lambda entry: entry[0])
    for number, (_, text) in enumerate(entries, 1):
        print(f"\n{number}. {text}")
    if words := [word for word in _GLOSSARY if any(word in text for _, text in entries)]:
        print("\nWhat the words mean", *(_line(word, _GLOSSARY[word]) for word in words), sep="\n")
    if damaged:
        raise InputError(
            f"This account is not complete: {' and '.join(damaged)} cannot be read. The log is "
            "damaged, or from a later release. Look at it as text, or upgrade rsnag."
        )


def _entry(record: Record) -> Iterator[str]:
    if record["format_version"] > 1:
        raise ValueError("a later format")
    until = f", until {_moment(record['ended'])}" if "ended" in record else ""
    yield f"{_moment(record['started'])}{until}"
    yield _line("Site", record["site"])
    yield _line("For whom", _party(record))
    yield _line("Outcome", _outcome(record))
    if isinstance(options := record.get("options"), dict):
        options = options | {name: record[name] for name in ("formula", "where") if name in record}
        given = {k: v for k, v in options.items() if v not in (None, False, "", [], "auto")}
        if given.get("standard_errors"):
            given.pop("C", None)  # a default, which such a fit does not use
        yield _line("Settings", ", ".join(f"{name} = {value}" for name, value in given.items()))
    rows = record.get("rows", "Not recorded by the release that wrote this.")
    yield _line("Rows used", f"{rows:,}" if isinstance(rows, int) else rows)
    if scored := record.get("rows_scored"):
        yield _line("Rows scored", f"{scored:,}")
    yield _line("Columns", ", ".join(record["columns"]) or "None was named.")
    for column, categories in record["categories"].items():
        yield _line("Categories", f"of {column}: {', '.join(categories)}")
    if record["classes"]:
        yield _line("Classes", ", ".join(record["classes"]))
    yield _line("Masked", _masking(record))
    for number, statistic in enumerate(record["statistics"]):
        mark = " (masked)" if statistic in record.get("summed", ()) else ""
        yield _line("" if number else "What left", f"- {statistic}{mark}")
    if "message" in record:
        yield _line("", f"- this message: {record['message']}")
    traffic = f"{size(record['bytes_sent'])} sent, {size(record['bytes_received'])} received"
    if record["bytes_sent"]:
        yield _line("Traffic", traffic if "ended" in record else f"At least {traffic}")


def _party(record: Record) -> str:
    words = f"The coordinator at {record['coordinator']}"
    if shown := record.get("certificate"):
        words += (
            f", which proved that it holds the certificate {shown['subject']}, issued by "
            f"{shown['issuer']}, with the SHA-256 fingerprint {shown['sha256']}."
        )
    else:
        words += ". No certificate was recorded."
    if asker := record.get("asked_by"):
        words += f" It said that the analyst was {asker}, which this site cannot check."
    return words


def _outcome(record: Record) -> str:
    words = _OUTCOMES.get(record["outcome"]) or str(record["outcome"])
    if record.get("refused_by_policy"):
        words = "This site refused the job, under its policy."
    elif record.get("has_begun") is False and record["outcome"] not in ("refused", "no job"):
        words += " No work had begun."
    return f"{words} The reason given: {record['reason']}" if record.get("reason") else words


def _masking(record: Record) -> str:
    if record.get("masked"):
        return "Yes. Of what is marked so below, the coordinator saw only the total of all sites."
    return "No. The coordinator could read all that left."


def _moment(stamp: str) -> str:
    when = datetime.fromisoformat(stamp).astimezone(UTC)
    return f"{when.day} {when:%B %Y at %H:%M:%S} UTC"


def _line(title: str, text: str) -> str:
    """Much of the text came from the coordinator or the data, and must not pass for a line."""
    wrapper = textwrap.TextWrapper(
        100, f"   {title:<12}", " " * (17 if text.startswith("- ") else 15), break_on_hyphens=False
    )
    return wrapper.fill(printable(text, len(text)))
