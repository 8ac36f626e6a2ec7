"""One HTML page that needs nothing beside it: its style and its plots are inside."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from broker.reports.files import writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, p, .left { overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
td:not(.left) { white-space: nowrap; }
.left { text-align: left; }
td.left { min-width: 6em; }
.total td { font-weight: 600; border-top: 2px solid #1b1b1b; border-bottom: 0; }
.notice { border: 2px solid #9a5b00; padding: .5rem .8rem; font-weight: 600; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; height: auto; }
figcaption { color: #555; }
@page { margin: 15mm; }
@media print {
  body { font-size: 8.5pt; max-width: none; margin: 0; padding: 0; }
  .table { overflow: visible; }
  table { width: 100%; }
  th, td { padding: .2em .5em; }
  tr, figure { break-inside: avoid; }
  h2 { break-after: avoid; }
  .total { break-before: avoid; }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report:
    """Parts appear in the order in which they are added. All text is escaped."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def notice(self, text: str) -> None:
        self._parts.append(f'<p class="notice">{escape(text)}</p>')

    def table(
        self,
        headings: Sequence[str],
        rows: Iterable[Sequence[str]],
        *,
        left: int = 0,
        total: Sequence[str] | None = None,
    ) -> None:
        """The first `left` columns are flush left, and the others flush right."""

        def row(tag: str, cells: Sequence[str]) -> str:
            openings = (f'{tag} class="left"' if n < left else tag for n in range(len(cells)))
            return "".join(
                f"<{opening}>{escape(cell)}</{tag}>"
                for opening, cell in zip(openings, cells, strict=True)
            )

        body = "\n".join(f"<tr>{row('td', cells)}</tr>" for cells in rows)
        if total is not None:
            # Not a footer, which would be printed on every page.
            body += f'\n<tr class="total">{row("td", total)}</tr>'
        self._parts.append(
            f'<div class="table"><table>\n<thead><tr>{row("th", headings)}</tr></thead>\n'
            f"<tbody>\n{body}\n</tbody></table></div>"
        )

    def figure(self, figure: "Figure", caption: str) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        self._parts.append(
            f'<figure><img src="{source}" width="{figure.get_figwidth() * 100:.0f}" '
            f'alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    def write(self, path: Path) -> None:
        page = (
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            f"<title>{self._title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
            f"<h1>{self._title}</h1>\n" + "\n".join(self._parts) + "\n</body>\n</html>\n"
        )
        with writing(path):
            path.write_text(page, encoding="utf-8", errors="replace")
