"""A sparse matrix that falls into small blocks once a few columns and rows, its border, are set aside.

The extensive form of many scenarios is one, with the shared variables for its border. So is a model with many draws.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._base.trees import ByValue

_MOST_BLOCK_ROWS = 500
_MOST_ENTRIES = 40_000_000  # of all the blocks with their share of the border, stored whole


@dataclasses.dataclass(frozen=True, eq=False)
class Border(ByValue):
    """Each is in rising order."""

    columns: np.ndarray
    rows: np.ndarray


class Blocks(NamedTuple):
    """All are padded to one shape, with the index that is one past the last."""

    rows: np.ndarray  # [blocks, rows]
    columns: np.ndarray  # [blocks, columns]
    own: np.ndarray  # [blocks, rows, columns]: which entry is there
    bordering: np.ndarray  # [blocks, rows, border columns]
    border: Border


def find_blocks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], border: Border) -> Blocks | None:
    """From the entries' places, unless the blocks are too large to be worth it."""
    inner_rows = np.setdiff1d(np.arange(shape[0]), border.rows)
    inner_columns = np.setdiff1d(np.arange(shape[1]), border.columns)
    is_inner = np.isin(rows, inner_rows)
    is_bordering = np.isin(columns, border.columns)
    own_at = np.flatnonzero(is_inner & ~is_bordering)
    own_rows = np.searchsorted(inner_rows, rows[own_at])
    own_columns = np.searchsorted(inner_columns, columns[own_at])

    block_of_row = _packed(_components(own_rows, own_columns, len(inner_rows), len(inner_columns)))
    block_of_column = np.arange(len(inner_columns)) % (block_of_row.max() + 1)  # one with no entry may go anywhere
    block_of_column[own_columns] = block_of_row[own_rows]
    row_table, row_slots = _table(block_of_row, inner_rows, shape[0])
    column_table, column_slots = _table(block_of_column, inner_columns, shape[1], len(row_table))

    count, tallest = row_table.shape
    widest = column_table.shape[1]
    if tallest > _MOST_BLOCK_ROWS or count * tallest * (tallest + widest + len(border.columns)) > _MOST_ENTRIES:
        return None
    own = np.full((count, tallest, widest), len(rows), np.int32)
    own[block_of_row[own_rows], row_slots[own_rows], column_slots[own_columns]] = own_at
    bordering = np.full((count, tallest, len(border.columns)), len(rows), np.int32)
    at = np.flatnonzero(is_inner & is_bordering)
    their_rows = np.searchsorted(inner_rows, rows[at])
    bordering[block_of_row[their_rows], row_slots[their_rows], np.searchsorted(border.columns, columns[at])] = at
    return Blocks(row_table, column_table, own, bordering, border)


def _components(rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> np.ndarray:
    """For each row, the first that it is linked to by any chain of columns."""
    labels = np.arange(height)
    while True:
        by_column = np.full(width, height)
        np.minimum.at(by_column, columns, labels[rows])
        lowered = labels.copy()
        np.minimum.at(lowered, rows, by_column[columns])
        if np.array_equal(lowered, labels):
            return labels
        labels = lowered[lowered]


def _packed(labels: np.ndarray) -> np.ndarray:
    """Each row's block. Small components share one, up to the size of the largest."""
    _, components, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    room = int(sizes.max())
    blocks = np.zeros(len(sizes), int)
    block = filled = 0
    for component in np.argsort(-sizes, kind="stable").tolist():
        if filled + sizes[component] > room:
            block += 1
            filled = 0
        blocks[component] = block
        filled += sizes[component]
    return blocks[components]


def _table(blocks: np.ndarray, members: np.ndarray, padding: int, count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The members of each block, `[blocks, most members]`, and each member's place in its own."""
    order = np.argsort(blocks, kind="stable")
    slots = np.empty(len(blocks), int)
    slots[order] = np.arange(len(blocks)) - np.searchsorted(blocks[order], blocks[order])
    table = np.full((count or blocks.max() + 1, slots.max() + 1), padding)
    table[blocks, slots] = members
    return table, slots
