"""HTML from plain text. Every plain string given to it is escaped, and nothing is fetched."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from rsnag.results.pages import colours

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; print-color-adjust: exact; }
h1 { font-size: 1.5rem; line-height: 1.25; margin-bottom: .4rem; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem; padding-top: .8rem; border-top: 1px solid #c5cbd3;
     break-after: avoid; }
h1, p, .facts td, .legend { overflow-wrap: anywhere; }
p { max-width: 52rem; margin: .6rem 0; } img { max-width: 100%; display: block; margin: 1rem 0; }
.note { color: #566070; font-size: .9rem; }
.warning { background: #fff4dc; border-left: 4px solid #e69f00; padding: .5rem .8rem; }
.success { background: #e6f5f0; border-left: 4px solid #009e73; padding: .5rem .8rem; }
summary { cursor: pointer; color: #0072b2; }
.scroll { overflow-x: auto; margin: 1rem 0; /* shaded at the edge while more lies beyond it */
          background: linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
                      linear-gradient(to left, #c5cbd3, #fff) right / .8rem 100% no-repeat; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.2rem .25rem 0; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e3e7ec; overflow-wrap: break-word; max-width: 40rem;
         unicode-bidi: plaintext; }
th:last-child, td:last-child { padding-right: 0; }
.scroll td:first-child { max-width: min(18rem, 40vw); }
thead th { border-bottom-color: #1c2430; }
.facts { margin: 1rem 0; } .facts th, .facts td { border: 0; padding-block: .1rem; }
.facts th { color: #566070; font-weight: normal; width: 9.5rem; }
.number { text-align: right; white-space: nowrap; }
.bar { display: flex; width: clamp(3rem, 45vw - 7.5rem, 18rem); height: .9rem; margin-top: .3rem; }
.up { background: #0072b2; } .down { background: #e69f00; }
.key { display: inline-block; width: .7rem; height: .7rem; }
.key.dotted, .key.line, .key.guide { width: 1rem; height: 3px; vertical-align: middle; }
.key.area { opacity: .2; }
.signed { display: block; width: clamp(4.5rem, 14vw, 12rem); height: 1.4rem; overflow: visible; }
.beside { display: grid; gap: 0 2.5rem;
          grid-template-columns: repeat(auto-fit, minmax(min(var(--least), 100%), 1fr)); }
figure { margin: .8rem 0; padding-right: .8rem; max-width: 32rem; font-size: 12px;
         break-inside: avoid; }
figcaption { font-size: .9rem; font-weight: 600; margin-bottom: 1.3rem; }
.chart { display: block; width: 100%; height: 15rem; overflow: visible; }
.chart line { stroke: #e3e7ec; } .chart text { fill: #566070; }
.chart line.mark { stroke: #1c2430; stroke-dasharray: 4 3; } .chart text.mark { fill: #1c2430; }
polyline { fill: none; stroke: currentColor; stroke-width: 1.8; stroke-linejoin: round;
           vector-effect: non-scaling-stroke; }
polyline.guide { stroke-width: 1; }
polyline.area { fill: currentColor; stroke: none; opacity: .15; }
.axis { margin-top: 1.5rem; text-align: center; }
.legend { display: flex; flex-wrap: wrap; gap: 0 1rem; margin-top: .4rem; }
@media (max-width: 40rem) {
  body { font-size: 14px; margin-top: 1rem; } th, td { padding-right: .6rem; max-width: 11rem; }
  .scroll { font-size: 12px; } .facts th { width: 6.5rem; }
  .facts td { max-width: none; }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """A table's cell that is markup already."""


TRAFFIC_KEY = Html(
    '<span class="number"><i class="key up"></i> up</span> '
    '<span class="number"><i class="key down"></i> down</span>'
)


def page(title: str, blocks: Iterable[str]) -> bytes:
    """The whole document around blocks that this module's other functions made."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
        *filter(None, blocks),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines).encode(errors="replace")  # a file's name need not be valid Unicode


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def success(text: str) -> str:
    return f'<p class="success">{escape(text)}</p>'


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def strong(text: str) -> Html:
    return Html(f"<strong>{escape(text)}</strong>")


def side_by_side(*blocks: str) -> str:
    """In one row where the screen is wide enough."""
    shown = [block for block in blocks if block]
    least = 17 if len(shown) > 2 else 26
    return f'<div class="beside" style="--least:{least}rem">{"".join(shown)}</div>' * bool(shown)


def folded(title: str, block: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{block}</details>"


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def facts(entries: Mapping[str, str]) -> str:
    """Empty entries are left out."""
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in entries.items() if v)
    return '<table class="facts">\n' + "\n".join(rows) + "\n</table>"


def table(
    columns: Sequence[str], rows: Sequence[Sequence[str]], numeric: Sequence[bool] = ()
) -> str:
    numeric = numeric or numeric_columns(len(columns), rows)
    kinds = [' class="number"' * is_number for is_number in numeric]

    def line(tag: str, texts: Sequence[str]) -> str:
        safe = (text if isinstance(text, Html) else escape(text) for text in texts)
        cells = (f"<{tag}{kind}>{text}</{tag}>" for kind, text in zip(kinds, safe, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    head, body = line("th", columns), "\n".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table>\n<thead>{head}</thead>\n{body}\n</table></div>'


def numeric_columns(width: int, rows: Sequence[Sequence[str]]) -> list[bool]:
    """Which columns read best aligned right: after the first, those of short figures."""

    def is_figure(text: str) -> bool:
        return len(text) <= 24 and text.lstrip("-<>≤≥ ")[:1] in "0123456789–"

    return [k > 0 and all(is_figure(row[k]) for row in rows) for k in range(width)]


def traffic_bars(traffic: Sequence[tuple[float, float]]) -> list[Html]:
    """A cell for each pair of bytes up and down, all to one scale."""
    longest = max(map(sum, traffic), default=0) or 1

    def part(kind: str, count: float) -> str:
        return f'<i class="{kind}" style="width:{100 * count / longest:.2f}%"></i>'

    return [Html(f'<div class="bar">{part("up", u)}{part("down", d)}</div>') for u, d in traffic]


def signed_bars(
    values: Sequence[float], intervals: Sequence[tuple[float, float]] | None = None
) -> list[Html]:
    """A cell for each value, all to one scale: a bar from 0, or a dot within its interval."""
    spans = intervals or [(min(value, 0), max(value, 0)) for value in values]
    ends = [0.0, *(end for span in spans for end in span if math.isfinite(end))]
    least, most = min(ends), max(ends)

    def at(value: float) -> str:
        return f"{100 * ((min(max(value, least), most) - least) / (most - least or 1)):.2f}%"

    def cell(value: float, low: float, high: float) -> Html:
        colour = colours.ORANGE if value < 0 else colours.BLUE
        dot = f'<circle cx="{at(value)}" cy="50%" r="3.5" fill="{colour}"/>' * bool(intervals)
        return Html(
            '<svg class="signed" aria-hidden="true">'
            f'<line x1="{at(0)}" x2="{at(0)}" y1="-20%" y2="120%" stroke="{colours.GREY}"/>'
            f'<line x1="{at(low)}" x2="{at(high)}" y1="50%" y2="50%" stroke="{colour}" '
            f'stroke-width="{2 if intervals else 12}"/>{dot}</svg>'
        )

    return [cell(value, *span) for value, span in zip(values, spans, strict=True)]
