"""A table, as text and as HTML."""

import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .._model.labels import label_rows, label_text
from .._model.numbers import numbers_text
from .tables import Records, level_names

Column: TypeAlias = Sequence[str | float] | np.ndarray

_MOST_ROWS = 40
_PAGE_WIDTH = 120
_GAP = "  "


class Grid:
    """A table, given by its columns. A long one shows its first and last rows.

    As text, a wide one that has `heads` is cut into blocks, each of which repeats that many columns.
    """

    def __init__(
        self, columns: Mapping[str, Column] | Iterable[tuple[str, Column]], most_rows: int = _MOST_ROWS, heads: int = 0
    ) -> None:
        self.titles, self.columns = zip(*(columns.items() if isinstance(columns, Mapping) else columns), strict=True)
        self.most_rows = most_rows
        self.heads = heads

    @staticmethod
    def of(records: Records) -> "Grid":
        """With the labels first."""
        labels = zip(*label_rows(records.axes), strict=True)
        heads = [
            (title, list(map(label_text, own))) for title, own in zip(level_names(records.axes), labels, strict=False)
        ]
        columns = [(name, np.ravel(column)) for name, column in records.columns.items()]
        return Grid([*heads, *columns], heads=len(heads))

    def text(self) -> str:
        """Words are set to the left, and numbers to the right."""
        padded = []
        for cells, column in zip(zip(*self._cells(), strict=True), self.columns, strict=True):
            is_words = all(isinstance(cell, str) for cell in column[: self.most_rows])
            width = max(map(len, cells))
            padded.append([cell.ljust(width) if is_words else cell.rjust(width) for cell in cells])
        blocks = (
            "\n".join(_GAP.join(row).rstrip() for row in zip(*block, strict=True)) for block in self._blocks(padded)
        )
        return "\n\n".join(blocks)

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        head, *rows = self._cells()
        body = "".join(line(row, "td") for row in rows)
        return f"<table><thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table>"

    def _blocks(self, columns: list[list[str]]) -> Iterator[list[list[str]]]:
        heads = columns[: self.heads]
        block: list[list[str]] = []
        for column in columns[self.heads :]:
            if heads and block and len(_GAP.join(each[0] for each in (*heads, *block, column))) > _PAGE_WIDTH:
                yield heads + block
                block = []
            block.append(column)
        yield heads + block

    def rows(self) -> list[list]:
        """The titles, and then the rows that are shown."""
        count = len(self.columns[0])
        if count <= self.most_rows:
            return [list(self.titles), *map(self._row, range(count))]
        half = self.most_rows // 2
        gap = [f"({count - self.most_rows:,} more)"] + ["..."] * (len(self.columns) - 1)
        return [list(self.titles), *map(self._row, range(half)), gap, *map(self._row, range(count - half, count))]

    def _cells(self) -> list[list[str]]:
        return [list(map(_text, row)) for row in self.rows()]

    def _row(self, index: int) -> list:
        return [column[index] for column in self.columns]


Sections: TypeAlias = list[str | Grid]


def blank_where(is_blank: np.ndarray, values: Column) -> Column:
    return ["" if blank else value for blank, value in zip(is_blank, values, strict=True)]


def _text(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    return numbers_text(cell)
