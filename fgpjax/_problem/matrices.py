"""The rows' Jacobian, stored whole or by its non-zeros, behind one set of products.

A sparse matrix may be bordered block-diagonal: it falls into small blocks once a few columns and rows are set aside.
The extensive form of many scenarios is, with the shared variables for its border. So is a model with many draws.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import Numbers, PerRow, PerVariable, Scalar, connected_rows, inverse
from .._base.backend import xp
from .._base.indexing import at, gather, pick, segment_sum
from .._base.loops import fori_loop, in_turn
from .._base.trees import ByValue, pytree, static
from .._jax.precision import by_bits

Product = Callable[[jax.Array], jax.Array]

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

    block_of_row = _packed(connected_rows(own_rows, own_columns, len(inner_rows), len(inner_columns)))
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


def _packed(labels: np.ndarray) -> np.ndarray:
    """Each row's block. Small components share one, up to the size of the largest."""
    _, components, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    room = int(sizes.max())
    blocks = np.zeros(len(sizes), int)
    block = filled = 0
    for component in np.argsort(-sizes, kind="stable").tolist():
        if filled + sizes[component] > room:
            block = block + 1
            filled = 0
        blocks[component] = block
        filled = filled + int(sizes[component])
    return blocks[components]


def _table(blocks: np.ndarray, members: np.ndarray, padding: int, count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The members of each block, `[blocks, most members]`, and each member's place in its own."""
    order = np.argsort(blocks, kind="stable")
    slots = np.empty(len(blocks), int)
    slots[order] = np.arange(len(blocks)) - np.searchsorted(blocks[order], blocks[order])
    table = np.full((count or blocks.max() + 1, slots.max() + 1), padding)
    table[blocks, slots] = members
    return table, slots


_MOST_GRAM_ROWS = 2_500  # past this, factorising the system over the rows costs more than conjugate gradients
_MOST_GRAM_PAIRS = 8_000_000  # products of two entries in one column, which a few full columns can blow up
_LONG_ROW = 0.25  # a row this full is faster as a dense vector than as scattered entries


@dataclasses.dataclass(frozen=True, eq=False)
class Layout(ByValue):
    """Where a matrix's entries go, and whether it is stored whole."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]
    dense: bool
    border: Border | None = None  # without which it may fall into blocks

    def matrix(self, entries: Array) -> "Matrix":
        """The matrix with these entries."""
        block = xp.append(entries, 0.0)[self._block_sources]
        return Dense(block) if self.dense else Sparse(block, entries[self.scattered], self)

    def with_entries(self, matrix: "Matrix", first: int, entries: Numbers) -> "Matrix":
        """A matrix with a run of its entries set. The others then cost nothing in a batch or a derivative."""
        numbers = first + np.arange(len(entries))
        is_long = np.isin(self.rows[numbers], self.long_rows)
        places = np.searchsorted(self.long_rows, self.rows[numbers[is_long]]), self.columns[numbers[is_long]]
        if isinstance(matrix, Dense):
            return Dense(at(matrix.array)[places].set(entries))
        block = at(matrix.block)[places].set(entries[is_long])
        order = np.argsort(self.scattered)
        scattered = order[np.searchsorted(self.scattered, numbers[~is_long], sorter=order)]
        return Sparse(block, at(matrix.values)[scattered].set(entries[~is_long]), self)

    def entries(self, matrix: "Matrix") -> Array:
        """Undo `matrix`."""
        if isinstance(matrix, Dense):
            return matrix.array[self.rows, self.columns]
        places = np.searchsorted(self.long_rows, self.rows) * self.shape[1] + self.columns
        places[self.scattered] = matrix.block.size + np.arange(len(self.scattered))
        return xp.append(matrix.block, matrix.values)[places]

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which entries are at some places. Each must have one."""
        places = self.rows * self.shape[1] + self.columns
        order = np.argsort(places)
        return order[np.searchsorted(places, rows * self.shape[1] + columns, sorter=order)]

    @functools.cached_property
    def long_rows(self) -> np.ndarray:
        counts = np.bincount(self.rows, minlength=self.shape[0])
        return np.flatnonzero(self.dense | (counts > _LONG_ROW * self.shape[1]))

    @functools.cached_property
    def _block_sources(self) -> np.ndarray:
        sources = np.full((len(self.long_rows), self.shape[1]), len(self.rows), np.int32)
        inside = np.flatnonzero(np.isin(self.rows, self.long_rows))
        sources[np.searchsorted(self.long_rows, self.rows[inside]), self.columns[inside]] = inside
        return sources

    @functools.cached_property
    def scattered(self) -> np.ndarray:
        """The entries outside the long rows, sorted by column."""
        outside = np.flatnonzero(~np.isin(self.rows, self.long_rows))
        return outside[np.argsort(self.columns[outside], kind="stable")].astype(np.int32)

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows[self.scattered].astype(np.int32), self.columns[self.scattered].astype(np.int32)

    @functools.cached_property
    def blocks(self) -> Blocks | None:
        return None if self.border is None else find_blocks(self.rows, self.columns, self.shape, self.border)

    @functools.cached_property
    def has_small_gram(self) -> bool:
        pairs = int(np.sum(np.bincount(self.places[1]) ** 2)) // 2
        return self.shape[0] <= _MOST_GRAM_ROWS and pairs <= _MOST_GRAM_PAIRS

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Every two scattered entries of one column."""
        columns = self.places[1]
        earlier = np.arange(len(columns)) - np.searchsorted(columns, columns)
        second = np.repeat(np.arange(len(columns)), earlier)
        back = np.arange(len(second)) - np.repeat(np.cumsum(earlier) - earlier, earlier) + 1
        return (second - back).astype(np.int32), second.astype(np.int32)


@pytree
class Dense:
    """A matrix stored whole."""

    array: Array  # [rows, variables]

    def whole(self) -> Array:
        """`[rows, variables]`."""
        return self.array

    def times(self, vector: Numbers) -> PerRow:
        return self.array @ vector

    def transposed_times(self, vector: PerRow) -> PerVariable:
        return vector @ self.array

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        """Apply a function that keeps 0 to every entry."""
        return Dense(function(self.array))

    def entrywise(self, function: Callable[..., Array], rows: tuple = (), columns: tuple = ()) -> "Dense":
        """Apply a function to each entry, its row's element of each of `rows`, and its column's of `columns`."""
        return Dense(function(self.array, *(each[:, None] for each in rows), *columns))

    def least(self, axis: int) -> Array:
        """The least entry of each column (0) or row (1). Whatever stands for a zero must have been made inf."""
        return xp.min(self.array, axis=axis)

    def scaled(self, rows: PerRow, columns: Numbers) -> "Dense":
        return Dense(rows[:, None] * self.array * columns)

    def column_maxima(self, weights: PerRow) -> PerVariable:
        """The largest `weights[i] * abs(entry[i, j])` of each column. The weights are 0 or more."""
        return by_bits(xp.max, xp.abs(weights[:, None] * self.array))

    def gram(self, weights: PerVariable, kept: PerRow, diagonal: PerRow) -> Array:
        """`A diag(weights) A^T` on the kept rows, plus a diagonal. Only the upper triangle need be right."""
        product = (self.array * weights) @ self.array.T
        return xp.where(kept & kept[:, None], product, 0) + xp.diag(diagonal)


@pytree
class Sparse:
    """A matrix stored as a few long rows and scattered entries. Its methods are those of `Dense`."""

    block: Array  # [long rows, variables]
    values: Array  # [scattered entries]
    layout: Layout = static()

    def whole(self) -> Array:
        long_rows = at(xp.zeros(self.layout.shape))[self.layout.long_rows].set(self.block)
        return at(long_rows)[self.layout.places].set(self.values)

    def _scattered_times(self, vector: Numbers) -> PerRow:
        rows, columns = self.layout.places
        return segment_sum(self.values * _at(vector, columns), rows, self.layout.shape[0])

    def times(self, vector: Numbers) -> PerRow:
        return at(self._scattered_times(vector))[self.layout.long_rows].add(self.block @ vector)

    def transposed_times(self, vector: PerRow) -> PerVariable:
        rows, columns = self.layout.places
        from_block = vector[self.layout.long_rows] @ self.block
        return at(from_block)[columns].add(self.values * _at(vector, rows), wrap_negative_indices=False)

    def map(self, function: Callable[[Array], Array]) -> "Sparse":
        return Sparse(function(self.block), function(self.values), self.layout)

    def entrywise(self, function: Callable[..., Array], rows: tuple = (), columns: tuple = ()) -> "Sparse":
        row, column = self.layout.places
        block = function(self.block, *(each[self.layout.long_rows, None] for each in rows), *columns)
        values = function(self.values, *(_at(each, row) for each in rows), *(_at(each, column) for each in columns))
        return Sparse(block, values, self.layout)

    def least(self, axis: int) -> Array:
        least = xp.min(self.block, axis=axis, initial=xp.inf)
        if axis == 1:
            least = at(xp.full(self.layout.shape[0], xp.inf))[self.layout.long_rows].set(least)
        return at(least)[self.layout.places[1 - axis]].min(self.values, wrap_negative_indices=False)

    def scaled(self, rows: PerRow, columns: Numbers) -> "Sparse":
        row, column = self.layout.places
        block = rows[self.layout.long_rows, None] * self.block * columns
        return Sparse(block, _at(rows, row) * self.values * _at(columns, column), self.layout)

    def column_maxima(self, weights: PerRow) -> PerVariable:
        rows, columns = self.layout.places
        maxima = xp.max(weights[self.layout.long_rows, None] * xp.abs(self.block), axis=0, initial=0.0)
        return at(maxima)[columns].max(_at(weights, rows) * xp.abs(self.values), wrap_negative_indices=False)

    def gram(self, weights: PerVariable, kept: PerRow, diagonal: PerRow) -> Array:
        rows, columns = self.layout.places
        first, second = self.layout.pairs
        long = self.layout.long_rows
        height = self.layout.shape[0]
        block = self.block * kept[long, None]
        values = self.values * kept[rows]
        weighted = values * weights[columns]
        crossing = in_turn(self._scattered_times, block * weights) * kept
        crossing = at(crossing)[:, long].add(xp.triu((block * weights) @ block.T))
        # The terms are those of two scattered entries, then of a long row with any row, then of the diagonal.
        ends = (
            np.concatenate([rows[first], np.repeat(long, height), np.arange(height)]),
            np.concatenate([rows[second], np.tile(np.arange(height), len(long)), np.arange(height)]),
        )
        diagonal = diagonal + segment_sum(weighted * values, rows, height)
        terms = xp.concatenate([weighted[first] * values[second], crossing.reshape(-1), diagonal])
        places = (np.minimum(*ends) * height + np.maximum(*ends)).astype(np.int32)
        return at(xp.zeros(height * height))[places].add(terms).reshape(height, height)


Matrix = Dense | Sparse


def _at(vector: Numbers, places: np.ndarray) -> Numbers:
    """A value for each scattered entry. JAX's own indexing would make two more passes, to look for negative places."""
    return vector[places] if isinstance(vector, np.ndarray) else gather(vector, places)


def row_norms(matrix: Matrix, column_scale: Numbers) -> PerRow:
    """The length of each row, after scaling the columns."""
    return xp.sqrt(matrix.map(xp.square).times(xp.square(column_scale)))


def least_moves(slopes: Matrix, lengths: PerRow) -> PerVariable:
    """The least move by which each variable changes some row by its length, or inf. A length of 0 is left out."""
    return 1 / slopes.column_maxima(inverse(lengths))


def solve_without_pivoting(matrix: Array, columns: Array) -> Array:
    """By Gauss-Jordan elimination, for a matrix whose leading minors are all sound: a definite one, or a triangle."""
    size = len(matrix)

    def eliminate(k: Scalar, system: Array) -> Array:
        row = pick(system, k)
        row = row / pick(row, k)
        return xp.where(xp.arange(size)[:, None] == k, row, system - pick(system, k, axis=1)[:, None] * row)

    return fori_loop(0, size, eliminate, xp.concatenate([matrix, columns], axis=1))[:, size:]


def inverse_without_pivoting(matrix: Array) -> Array:
    return solve_without_pivoting(matrix, xp.eye(len(matrix)))
