"""Pieces of an HTML page. Any string that is not ``Markup`` is escaped, so users' text stays text."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from ..errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin: 0 0 .6rem; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin: 2rem 0 .6rem; border-bottom: 1px solid #d5dae1 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.6rem .15rem 0 }
th { font-weight: 600 }
.facts td { overflow-wrap: anywhere }
.numbers th, .numbers td { text-align: right; white-space: nowrap }
.scroll { overflow: auto; max-height: 28rem }
.good, .bad, .notice { padding: .5rem .9rem; margin: .6rem 0; border-left: 4px solid;
                       overflow-wrap: anywhere }
.good { border-color: #23803b; background: #eaf6ed }
.bad { border-color: #c02626; background: #fceceb }
.notice { border-color: #b87800; background: #fff6e0 }
.notice p { margin: .1rem 0 }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr));
            gap: 1.2rem }
.result { display: flex; flex-wrap: wrap; align-items: flex-start; gap: 1.2rem 3rem }
figure { margin: 0; break-inside: avoid }
img { max-width: 100% }
figcaption, footer { font-size: .85rem; color: #525d6b }
footer { margin-top: 2.5rem }
"""
_DPI = 160


class Markup(str):
    """HTML that is ready to be inserted."""


def tag(name: str, *children: object, css: str = "") -> Markup:
    opening = f'{name} class="{css}"' if css else name
    inner = "".join(child if isinstance(child, Markup) else html.escape(str(child)) for child in children)
    return Markup(f"<{opening}>{inner}</{name}>")


def facts(rows: Iterable[tuple[str, object]]) -> Markup:
    return tag("table", *(tag("tr", tag("th", label), tag("td", text)) for label, text in rows), css="facts")


def numbers(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    table = tag("table", tag("tr", *(tag("th", cell) for cell in heading)), *body, css="numbers")
    return tag("div", table, css="scroll")


def picture(draw: Callable[..., "Axes"], caption: str, size: tuple[float, float] = (4.4, 3.6)) -> Markup:
    """A figure with the PNG of ``draw(ax=...)`` inside it. Touches neither pyplot nor a display."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    title = draw(ax=figure.add_subplot()).get_title()
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI, bbox_inches="tight", metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    image = f'<img alt="{html.escape(title)}" width="{size[0] * 96:.0f}" src="data:image/png;base64,{data}">'
    return tag("figure", Markup(image), tag("figcaption", caption))


def page(title: str, *body: Markup) -> str:
    head = tag(
        "head",
        Markup(
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        ),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    return f'<!doctype html>\n<html lang="en">{head}{tag("body", tag("h1", title), *body)}</html>\n'
