"""The parts that every HTML report is made of. A report is one file that loads nothing and runs no script."""

from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files

from sidecar._formatting.text import printable

Cells = list[list[str]]  # the rows of a table, with the headings first

_LONGEST_QUERY = 5000


def document(title: str, *body: str) -> str:
    """`title` is text, and each part of `body` is HTML."""
    style = files(__package__).joinpath("report.css").read_text("utf-8")
    parts = "\n".join(filter(None, body))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{text(title)}</title><style>{style}</style></head><body>
<h1>{text(title)}</h1>
{parts}
</body></html>
"""


def text(content: str) -> str:
    return escape(printable(content, 1000))


def paragraph(content: str, kind: str = "") -> str:
    return f'<p class="{kind}">{text(content)}</p>'


def code(query: str) -> str:
    lines = (escape(printable(line, _LONGEST_QUERY)) for line in query.expandtabs(2).splitlines())
    return "<pre>" + "\n".join(lines) + "</pre>" if query else ""


def section(heading: str, *body: str) -> str:
    """The section is left out if the first part of its body is empty."""
    return f"<section><h2>{text(heading)}</h2>{''.join(body)}</section>" if body[0] else ""


def bullets(items: Iterable[str]) -> str:
    listed = "".join(f"<li>{text(item)}</li>" for item in items)
    return f'<ul class="quiet">{listed}</ul>' if listed else ""


def legend(names: Mapping[str, str]) -> str:
    """`names` gives the meaning of each CSS class that colours a chart."""
    entries = (f'<span><i class="{kind}"></i>{text(name)}</span>' for kind, name in names.items())
    return f'<p class="legend">{"".join(entries)}</p>'


def bars(rows: Iterable[tuple[str, str, float, str]]) -> str:
    """A bar chart. Each row has a figure, what the figure is of, a length from 0 to 1, and a CSS class."""
    items = "".join(
        f'<li><b>{text(figure)}</b> {text(name)}<i class="{kind}" style="width:{length:.1%}"></i></li>'
        for figure, name, length, kind in rows
    )
    return f'<ol class="bars">{items}</ol>' if items else ""


def table(rows: Cells, kind: str = "", links: int = 0) -> str:
    """The first `links` rows lead to their charts. On a phone, each row becomes a card with every column."""
    if not rows:
        return ""
    headings, body = [text(heading) for heading in rows[0]], []
    for number, row in enumerate(rows[1:]):
        cells = [text(cell) for cell in row]
        if number < links:
            cells[0] = f'<a href="#s{number}">{cells[0]}</a>'
        pairs = zip(headings, cells, strict=True)
        body.append("<tr>" + "".join(f'<td data-name="{name}">{cell}</td>' for name, cell in pairs) + "</tr>")
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    return (
        f'<div class="scroll {kind}"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>{''.join(body)}</tbody></table></div>"
    )
