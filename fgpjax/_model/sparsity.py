"""Sparse matrices: which entries of a Jacobian can be non-zero, how to compute only those, and how to build one."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import Numbers
from .._base.indexing import rows_of
from .._base.trees import ByValue
from .._jax.sparsity import nonzero_slopes
from .numbers import library_for


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern(ByValue):
    """The places of a matrix's entries, sorted by row."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def full(height: int, width: int) -> "Pattern":
        """Every entry."""
        return Pattern(np.repeat(np.arange(height), width), np.tile(np.arange(width), height), (height, width))

    def with_rows(self, order: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """The pattern of some rows, which may repeat, and which of these entries each of its own is."""
        rows, sources = _copied_rows(self.rows, order)
        return Pattern(rows, self.columns[sources], (len(order), self.shape[1])), sources

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """A group for each row, such that rows of one group share no column."""
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        next_free = np.zeros(self.shape[1], int)
        colours = np.zeros(self.shape[0], int)
        for row in range(self.shape[0]):
            columns = self.columns[starts[row] : starts[row + 1]]
            taken = next_free[columns]
            colours[row] = taken.max(initial=0)
            next_free[columns] = colours[row] + 1
        return colours

    def entries_of(self, function: Callable[[Array], Array], x: Numbers) -> Array:
        """The Jacobian's entries at `x`, from one backward product for each group of rows."""
        _, pullback = jax.vjp(function, x)
        colours = jnp.asarray(self.colours)

        def add_group(colour: Array, entries: Array) -> Array:
            (gradient,) = pullback((colours == colour).astype(x.dtype))
            return jnp.where(self.colours[self.rows] == colour, gradient[self.columns], entries)

        return lax.fori_loop(0, int(self.colours.max(initial=0)) + 1, add_group, jnp.zeros(len(self.rows)))


def _copied_rows(rows: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For entries that are sorted by row: the new row and the source of each entry of the rows in `order`."""
    firsts = np.searchsorted(rows, order)
    new = np.repeat(np.arange(len(order)), np.searchsorted(rows, order, side="right") - firsts)
    return new, firsts[new] + np.arange(len(new)) - np.searchsorted(new, new)


class Triplets(NamedTuple):
    """Entries of a matrix, in any order. Those in one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: Numbers

    @staticmethod
    def of_dense(matrix: Numbers, columns: np.ndarray) -> "Triplets":
        """A matrix that fills some columns. Only zeros that are known are left out."""
        full = Pattern.full(*matrix.shape)
        return Triplets(full.rows, columns[full.columns], matrix.reshape(-1)).without_known_zeros()

    @staticmethod
    def joined(parts: Sequence["Triplets"]) -> "Triplets":
        rows, columns, values = zip(Triplets(np.zeros(0, int), np.zeros(0, int), np.zeros(0)), *parts, strict=True)
        return Triplets(np.concatenate(rows), np.concatenate(columns), library_for(values).concatenate(values))

    def where(self, is_kept: np.ndarray) -> "Triplets":
        return self if is_kept.all() else self._picked(np.flatnonzero(is_kept))

    def without_known_zeros(self) -> "Triplets":
        return self.where(self.values != 0) if isinstance(self.values, np.ndarray) else self

    def zeroed(self) -> "Triplets":
        return self._replace(values=np.zeros(len(self.rows)))

    def moved(self, *, rows: int) -> "Triplets":
        return self._replace(rows=self.rows + rows)

    def with_rows(self, order: np.ndarray) -> "Triplets":
        """Some rows, which may repeat."""
        by_row = np.argsort(self.rows, kind="stable")
        rows, sources = _copied_rows(self.rows[by_row], order)
        return self._picked(by_row[sources])._replace(rows=rows)

    def merged(self, shape: tuple[int, int]) -> tuple[Numbers, Pattern]:
        """One value for each place, in the order of a pattern."""
        places = self.rows * shape[1] + self.columns
        order = np.argsort(places, kind="stable")  # which only has to merge the sorted runs that entries come in
        places = places[order]
        is_first = np.append(True, places[1:] != places[:-1])[: len(places)]
        places = places[is_first]
        pattern = Pattern(places // shape[1], places % shape[1], shape)
        if is_first.all() and not isinstance(self.values, np.ndarray):
            return rows_of(self.values, order), pattern
        slots = np.cumsum(is_first) - 1
        if isinstance(self.values, np.ndarray):
            return np.bincount(slots, self.values[order], len(places)).astype(np.float64, copy=False), pattern
        return jax.ops.segment_sum(rows_of(self.values, order), slots, len(places)), pattern

    def _picked(self, places: np.ndarray) -> "Triplets":
        return Triplets(self.rows[places], self.columns[places], rows_of(self.values, places))


def find_pattern(function: Callable[[Array], Array], height: int, width: int) -> Pattern | None:
    """A pattern that holds at every x and for every traced constant, or None if none can be told."""
    places = nonzero_slopes(function, height, width)
    return None if places is None else Pattern(*places, (height, width))
