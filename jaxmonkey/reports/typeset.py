"""A table as text, Markdown, LaTeX or HTML. Whatever its cells hold comes out as plain text."""

import dataclasses
import html
import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

MISSING = "n/a"
_LATEX = str.maketrans(
    {symbol: "\\" + symbol for symbol in "&%$#_{}"}
    | {symbol: "{" + symbol + "}" for symbol in "[]*"}  # after \\ these would start its options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)

_LINES_PER_PAGE = 40
_LATEX_TABLE = r"""\begin{table}
\centering\small
\caption{%(caption)s.}
\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\begin{tabular}{%(sides)s}
\toprule
%(head)s
\midrule
%(lines)s
\bottomrule
\end{tabular}}
\end{table}
"""


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells are text, numbers or None. Reals are shown to `digits` significant digits, and ints in full."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""
    digits: int = 4

    def text(self) -> str:
        lines = ["  ".join(row).rstrip() for row in self._padded(str)]
        return "\n".join([*lines, *filter(None, [self.note])])

    __str__ = text

    def markdown(self) -> str:
        head, *body = self._padded(_markdown)
        sides = zip(head, self._numeric(), strict=True)
        rule = ["-" * max(len(name) - 1, 1) + (":" if right else "-") for name, right in sides]
        lines = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
        title = self.title and f"**{_markdown(self.title)}**"
        return "\n\n".join(filter(None, [title, lines, _markdown(self.note)])) + "\n"

    def latex(self) -> str:
        """A `table` for each page, shrunk if it is too wide. It needs the packages booktabs and graphicx."""
        head, *body = (" & ".join(row) + r" \\" for row in self._padded(_latex, _latex_number))
        sides = "".join("r" if right else "l" for right in self._numeric())
        pages = []
        for first in range(0, max(len(body), 1), _LINES_PER_PAGE):
            caption = _latex(
                f"{self.title}, continued" if first else f"{self.title}. {self.note}".strip(". ")
            )
            lines = "\n".join(body[first : first + _LINES_PER_PAGE])
            pages.append(_LATEX_TABLE % {"caption": caption, "sides": sides, "head": head, "lines": lines})
        return "\n".join(pages)

    def html(self) -> str:
        sides = [' class="number"' if right else "" for right in self._numeric()]

        def line(tag: str, row: Sequence[str]) -> str:
            cells = (f"<{tag}{side}>{cell}</{tag}>" for side, cell in zip(sides, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>\n"

        head, *body = self._cells(html.escape, str)
        rows = "".join(line("td", row) for row in body)
        note = self.note and f'<p class="note">{html.escape(self.note)}</p>'
        table = f"<table><thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>"
        return f'<h2>{html.escape(self.title)}</h2>{note}<div class="scroll">{table}</div>'

    def _numeric(self) -> list[bool]:
        return [any(isinstance(row[i], numbers.Real) for row in self.rows) for i in range(len(self.columns))]

    def _cells(self, escape: Callable[[str], str], typeset: Callable[[str], str]) -> list[list[str]]:
        def show(cell: Any) -> str:
            return escape(cell) if isinstance(cell, str) else typeset(number(cell, self.digits))

        return [[show(cell) for cell in row] for row in (self.columns, *self.rows)]

    def _padded(self, escape: Callable[[str], str], typeset: Callable[[str], str] = str) -> list[list[str]]:
        cells = self._cells(escape, typeset)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        pads = [str.rjust if right else str.ljust for right in self._numeric()]
        return [
            [pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)] for row in cells
        ]


def number(value: Any, digits: int = 4) -> str:
    """A number for a table: 22,827, 0.0053, -12569 or 1.2e-08."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if value is None or math.isnan(value):
        return MISSING
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding zero drops the sign of -0


def _markdown(text: str) -> str:
    # An underscore within a word is plain already.
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)


def _latex_number(text: str) -> str:
    if text == MISSING:
        return text
    text = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text)
    return "$" + text.replace(",", "{,}").replace("inf", r"\infty") + "$"
