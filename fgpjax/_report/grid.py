"""A table, as text and as HTML."""

import dataclasses
import html
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .._model.numbers import numbers_text

Column: TypeAlias = Sequence[str | float] | np.ndarray

_MOST_ROWS = 40


@dataclasses.dataclass(frozen=True)
class Grid:
    """A table, given by its columns. A long one shows its first and last rows."""

    columns: Mapping[str, Column]

    def text(self) -> str:
        """Words are set to the left, and numbers to the right."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        is_words = [all(isinstance(cell, str) for cell in column[:_MOST_ROWS]) for column in self.columns.values()]

        def line(row: list[str]) -> str:
            parts = zip(row, widths, is_words, strict=True)
            return "  ".join(cell.ljust(width) if left else cell.rjust(width) for cell, width, left in parts).rstrip()

        return "\n".join(map(line, cells))

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        head, *rows = self._cells()
        body = "".join(line(row, "td") for row in rows)
        return f"<table><thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table>"

    def _cells(self) -> list[list[str]]:
        count = len(next(iter(self.columns.values())))
        if count <= _MOST_ROWS:
            return [list(self.columns), *map(self._row, range(count))]
        half = _MOST_ROWS // 2
        gap = [f"({count - _MOST_ROWS:,} more)"] + ["..."] * (len(self.columns) - 1)
        return [list(self.columns), *map(self._row, range(half)), gap, *map(self._row, range(count - half, count))]

    def _row(self, index: int) -> list[str]:
        return [_text(column[index]) for column in self.columns.values()]


def _text(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    return numbers_text(cell)
