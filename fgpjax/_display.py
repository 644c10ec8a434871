"""Reports as text and as HTML, and the optional packages behind frames and plots."""

import dataclasses
import html
import importlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_MOST_ROWS = 40


def optional(module: str, extra: str) -> Any:
    """Import an optional package, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is the extra fgpjax[{extra}]. "
            f'In a clone of fgpjax, run: pip install ".[{extra}]"'
        ) from error


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    number = float(cell) + 0.0
    if math.isnan(number):
        return "-"
    return f"{number:,.0f}" if 1e6 <= abs(number) < 1e12 else f"{number:,.6g}"


@dataclasses.dataclass(frozen=True)
class Grid:
    """A table, given by its columns. A long one shows its first and last rows."""

    columns: Mapping[str, Any]

    def _cells(self) -> list[list[str]]:
        count, half = len(next(iter(self.columns.values()))), _MOST_ROWS // 2
        shown = range(count) if count <= _MOST_ROWS else [*range(half), *range(count - half, count)]
        rows = [[_text(column[row]) for column in self.columns.values()] for row in shown]
        if count > _MOST_ROWS:
            rows.insert(half, [f"({count - _MOST_ROWS:,} more)"] + ["..."] * (len(self.columns) - 1))
        return [list(self.columns), *rows]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        words = [all(isinstance(cell, str) for cell in column[:_MOST_ROWS]) for column in self.columns.values()]
        return "\n".join(
            "  ".join(
                c.ljust(w) if left else c.rjust(w) for c, w, left in zip(row, widths, words, strict=True)
            ).rstrip()
            for row in cells
        )

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        head, *rows = self._cells()
        return (
            f"<table><thead>{line(head, 'th')}</thead><tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"
        )


def numbers_text(values: Any) -> str:
    """A few numbers on one line."""
    return ", ".join(map(_text, np.ravel(values)))


class Report:
    """Base of results that print as paragraphs and tables, in a terminal or a notebook."""

    def _sections(self) -> list[str | Grid]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n\n".join(part if isinstance(part, str) else part.text() for part in self._sections())

    def _repr_html_(self) -> str:
        parts = (f"<p>{html.escape(p)}</p>" if isinstance(p, str) else p.html() for p in self._sections())
        return f"<div>{''.join(parts)}</div>"
