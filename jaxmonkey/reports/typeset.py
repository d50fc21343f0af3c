"""A table as text, Markdown, LaTeX or HTML. Whatever its cells hold comes out as plain text."""

import dataclasses
import html
import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxmonkey.drawing.fonts import width
from jaxmonkey.reports import latex

MISSING = "n/a"
BEST = "*"

_LINES_PER_PAGE = 40
_LATEX_TABLE = r"""\begin{table}
\centering\small
\caption{%(caption)s.}\smallskip
\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\begin{tabular}{%(sides)s}
\toprule
%(head)s
\midrule
%(lines)s
\bottomrule
\end{tabular}}
\end{table}
"""


class Estimate(float):
    """A number that is shown with a sign such as ">" before it, or an interval and a mark after it.

    `shown` is printed in its place, as a bound is for a number that is not known.
    """

    sign, mark, interval = "", "", ()
    shown: float

    def __new__(
        cls, value: float, sign: str = "", mark: str = "", interval: Any = (), shown: float | None = None
    ) -> "Estimate":
        self = super().__new__(cls, value)
        self.sign, self.mark, self.interval = sign, mark, interval
        self.shown = float(value) if shown is None else shown
        return self


class _Style(NamedTuple):
    """How a format writes text, numbers and emphasis."""

    text: Callable[[str], str] = str
    number: Callable[[str], str] = str
    bold: str = "%s"


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells are text, numbers or None. Reals are shown to `digits` significant digits, and ints in full.

    Args:
        title: The caption.
        columns: The headings.
        rows: The cells of each row.
        note: Text to go below.
        digits: The significant digits of reals.

    Example:
        >>> "3.142" in Table("Constants", ["name", "value"], [["pi", 3.14159]]).text()
        True
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""
    digits: int = 4

    def text(self) -> str:
        lines = ["  ".join(row).rstrip() for row in self._padded(_Style())]
        return "\n".join([*lines, *filter(None, [self.note])])

    __str__ = text

    def markdown(self) -> str:
        head, *body = self._padded(_Style(_markdown, bold="**%s**"))
        sides = zip(head, self._numeric(), strict=True)
        rule = ["-" * max(len(name) - 1, 1) + (":" if right else "-") for name, right in sides]
        lines = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
        title = self.title and f"**{_markdown(self.title)}**"
        return "\n\n".join(filter(None, [title, lines, _markdown(self.note)])) + "\n"

    def latex(self) -> str:
        """A `table` for each page, shrunk if it is too wide. It needs the packages booktabs and graphicx."""
        style = _Style(latex.text, latex.number, r"{\boldmath %s}")
        head, *body = (" & ".join(row) + r" \\" for row in self._padded(style))
        sides = "".join("r" if right else "l" for right in self._numeric())
        pages = []
        for first in range(0, max(len(body), 1), _LINES_PER_PAGE):
            caption = latex.text(
                f"{self.title}, continued" if first else f"{self.title}. {self.note}".strip(". ")
            )
            lines = "\n".join(body[first : first + _LINES_PER_PAGE])
            pages.append(_LATEX_TABLE % {"caption": caption, "sides": sides, "head": head, "lines": lines})
        return "\\clearpage\n".join(pages)  # LaTeX can hold back only so many tables

    def html(self) -> str:
        sides = [' class="number"' if right else "" for right in self._numeric()]

        def line(tag: str, row: Sequence[str]) -> str:
            cells = (f"<{tag}{side}>{cell}</{tag}>" for side, cell in zip(sides, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>\n"

        head, *body = self._cells(_Style(_html, bold="<b>%s</b>"))
        rows = "".join(line("td", row) for row in body)
        note = self.note and f'<p class="note">{html.escape(self.note)}</p>'
        table = f"<table><thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>"
        return f'<h2>{html.escape(self.title)}</h2>{note}<div class="scroll">{table}</div>'

    def _numeric(self) -> list[bool]:
        return [any(isinstance(row[i], numbers.Real) for row in self.rows) for i in range(len(self.columns))]

    def _cells(self, style: _Style) -> list[list[str]]:
        def figure(value: Any) -> str:
            shown = number(value, self.digits)
            return shown if shown == MISSING else style.number(shown)

        def show(cell: Any) -> str:
            if not isinstance(cell, Estimate):
                return style.text(cell) if isinstance(cell, str) else figure(cell)
            value = style.bold % figure(cell.shown) if cell.mark == BEST else figure(cell.shown)
            interval = "({} to {})".format(*map(figure, cell.interval)) if cell.interval else ""
            return " ".join(filter(None, [style.text(cell.sign), value, interval, style.text(cell.mark)]))

        return [[show(cell) for cell in row] for row in (self.columns, *self.rows)]

    def _padded(self, style: _Style) -> list[list[str]]:
        cells, sides = self._cells(style), self._numeric()
        widths = [max(map(width, column)) for column in zip(*cells, strict=True)]

        def padded(cell: str, room: int, right: bool) -> str:
            gap = " " * (room - width(cell))
            return gap + cell if right else cell + gap

        return [list(map(padded, row, widths, sides)) for row in cells]


def number(value: Any, digits: int = 4) -> str:
    """A number for a table: 22,827, 0.0053, -12569 or 1.2e-08."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if value is None or math.isnan(value):
        return MISSING
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding zero drops the sign of -0


def _html(text: str) -> str:
    # A browser would break 2e-08 after its hyphen.
    return re.sub(
        r"\(?\b\d[\d.]*e-\d+\)?", r'<span style="white-space: nowrap">\g<0></span>', html.escape(text)
    )


def _markdown(text: str) -> str:
    # An underscore within a word is plain already.
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
