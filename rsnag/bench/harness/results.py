"""What a benchmark leaves: CSV files, PNG files and one page."""

import csv
import io
import os
import platform
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any

from rsnag.results.pages import markup
from rsnag_common.errors import InputError, RunError
from rsnag_common.text import inert
from rsnag_server.checkpoints.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
"""A table's row, by column. None stands for a figure that was not measured."""


class ResultsFolder:
    """Each part goes to its file and to the page at once, so a run cut short keeps what it has."""

    def __init__(self, title: str, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
            ) from None
        self.page = folder / "index.html"
        self._title = title
        self._blocks: list[str] = []

    def heading(self, text: str) -> None:
        self._add(markup.heading(text), f"### {text}")

    def say(self, text: str) -> None:
        self._add(markup.paragraph(text), text)

    def warn(self, text: str) -> None:
        self._add(markup.warning(text), text)

    def table(self, name: str, rows: Sequence[Row]) -> None:
        """Rounded for the page and the terminal, and in full in NAME.csv."""
        self.record(name, rows)
        columns, cells = list(rows[0]), [[_shown(value) for value in row.values()] for row in rows]
        self._add(markup.table(columns, cells), _markdown(columns, cells))

    def record(self, name: str, rows: Sequence[Row]) -> None:
        """NAME.csv alone, for the points behind a plot."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows([inert(v) if isinstance(v, str) else v for v in r.values()] for r in rows)
        self._save(f"{name}.csv", text.getvalue().encode(errors="replace"))

    def figure(self, name: str, figure: "Figure", caption: str) -> None:
        stream = io.BytesIO()
        with warnings.catch_warnings():  # the caption has the name that a font may not draw
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure.savefig(stream, format="png", dpi=120, metadata={"Software": None})
        png = stream.getvalue()
        self._save(f"{name}.png", png)
        self._add(markup.image(png, caption) + markup.paragraph(caption), "")

    def _add(self, block: str, markdown: str) -> None:
        self._blocks.append(block)
        self._save(self.page.name, markup.page(self._title, self._blocks))
        if markdown:
            print(markdown, end="\n\n", flush=True)

    def _save(self, name: str, content: bytes) -> None:
        save(self.page.with_name(name), content)


def save(path: Path, content: bytes) -> None:
    try:
        with replacing(path) as stream:
            stream.write(content)
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror}. Make room, or choose another --out."
        ) from None


def geometric_means(rows: Sequence[Row]) -> Row:
    """A last row for a table, with the mean of each full column that has ÷ in its name."""
    columns = {name: [row[name] for row in rows] for name in rows[0] if "÷" in name}
    means = {name: geometric_mean(each) for name, each in columns.items() if None not in each}
    return dict.fromkeys(rows[0]) | {next(iter(rows[0])): "geometric mean"} | means


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"{platform.system()}, Python {platform.python_version()}"
    )


def _shown(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if isinstance(value, int) or 100 <= abs(value) < 1e12 else f"{value:.3g}"


def _markdown(columns: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    rule = ["---:" if right else "---" for right in markup.numeric_columns(len(columns), cells)]
    lines = ([text.replace("|", r"\|") for text in row] for row in (columns, rule, *cells))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
