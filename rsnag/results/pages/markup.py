"""HTML from plain text. Every string given to these functions is escaped, and none is fetched."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
p { max-width: 52rem; } img { max-width: 100%; display: block; margin: 1rem 0; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.2rem .25rem 0; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e3e7ec; overflow-wrap: break-word; max-width: 40rem;
         unicode-bidi: plaintext; }
thead th { border-bottom-color: #1c2430; }
.number { text-align: right; white-space: nowrap; }
.warning { background: #fff4dc; border-left: 4px solid #e69f00; padding: .5rem .8rem; }
.bar { display: flex; width: 20rem; height: .9rem; margin-top: .3rem; }
.up { background: #0072b2; } .down { background: #e69f00; }
.key { display: inline-block; width: .7rem; height: .7rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(title: str, blocks: Iterable[str]) -> bytes:
    """The whole document around blocks that this module's other functions made."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
        *blocks,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines).encode(errors="replace")  # a file's name need not be valid Unicode


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def facts(entries: Mapping[str, str]) -> str:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in entries.items())
    return "<table>\n" + "\n".join(rows) + "\n</table>"


def table(
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    bars: Sequence[tuple[float, float]] = (),
) -> str:
    """With `bars`, each row ends in a bar of its (up, down) traffic, all to one scale."""
    numeric = numeric_columns(len(columns), rows)

    def cells(tag: str, texts: Sequence[str]) -> str:
        kinds = (' class="number"' * is_number for is_number in numeric)
        return "".join(f"<{tag}{k}>{escape(t)}</{tag}>" for k, t in zip(kinds, texts, strict=True))

    head, body = cells("th", columns), [cells("td", row) for row in rows]
    if bars:
        longest = max(map(sum, bars)) or 1
        head += '<th><i class="key up"></i> up <i class="key down"></i> down</th>'
        body = [row + _bar(*bar, longest) for row, bar in zip(body, bars, strict=True)]
    lines = "\n".join(f"<tr>{row}</tr>" for row in body)
    return f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n{lines}\n</table></div>'


def numeric_columns(width: int, rows: Sequence[Sequence[str]]) -> list[bool]:
    """Which columns read best aligned right: after the first, those of short figures."""

    def is_figure(text: str) -> bool:
        return len(text) <= 16 and text.lstrip("-<>≤≥ ")[:1] in "0123456789–"

    return [k > 0 and all(is_figure(row[k]) for row in rows) for k in range(width)]


def _bar(up: float, down: float, longest: float) -> str:
    parts = (("up", up), ("down", down))
    spans = "".join(f'<i class="{k}" style="width:{100 * v / longest:.2f}%"></i>' for k, v in parts)
    return f'<td><div class="bar">{spans}</div></td>'
