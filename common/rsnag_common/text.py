"""Users' text and figures, as messages and tables show them."""

from collections.abc import Iterable, Iterator, Sequence


def listing(items: Iterable[str], most: int = 6) -> str:
    """The first few items, quoted, for a message."""
    items = list(items)
    shown = ", ".join(quote(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quote(text: str) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def inert(text: str) -> str:
    """A user's text for a CSV cell, in a form that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def size(count: float) -> str:
    for unit, step in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= 0.9995 * step:
            return f"{count / step:.3g} {unit}"
    return f"{count:.0f} B"


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """The lines of a table whose first column is names, and whose others are figures."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        figures = (cell.rjust(width + 2) for cell, width in zip(cells, widths, strict=True))
        yield f"  {name.ljust(first)}{''.join(figures)}".rstrip()
