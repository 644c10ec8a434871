"""Second-order cones on linear rows: one row, the head, is no less than the length of some others, its tails.

Both are measured from the cone's apex. Its multipliers are those of the polar cone: minus the head's, its dual, is
no less than the length of the tails'. So to duality a cone's rows are equalities whose multipliers are restricted.

An optimal face holds a cone on one ray from its apex, or shuts it at the apex. It is then a set of linear rows.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import Either, Numbers, PerRow, Scalar, root_or_zero
from .._base.backend import stop_gradient, xp
from .._base.indexing import at, gather, segment_sum
from .._base.trees import ByValue, pytree, replace, static
from .._jax.derivatives import with_slope_of
from .matrices import Dense, Matrix

_AT_APEX = 1e-7  # of a cone's size: tails that are shorter point nowhere, but for the solver's error
_INSIDE = 1e-9  # of its dual: multipliers that are this far inside the polar cone keep it shut


class Pair(NamedTuple):
    heads: Array  # [cones]
    tails: Array  # [tails]


@dataclasses.dataclass(frozen=True, eq=False)
class ConeRows(ByValue):
    """Where the cones are among the rows."""

    spreads: np.ndarray  # per cone: a variable with no bounds, which is all that its head has
    heads: np.ndarray
    tails: np.ndarray
    owners: np.ndarray  # per tail: its cone

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return np.append(self.heads, self.tails)

    def mask(self, height: int) -> np.ndarray:
        return np.isin(np.arange(height), self._places)

    def split(self, vector: PerRow) -> Pair:
        return Pair(gather(vector, self.heads), gather(vector, self.tails))

    def put(self, vector: PerRow, own: Pair) -> PerRow:
        sources = np.arange(len(vector))
        sources[self._places] = len(vector) + np.arange(len(self._places))
        return gather(xp.concatenate([vector, *own]), sources)

    def put_each(self, vector: PerRow, per_cone: Array) -> PerRow:
        """With one number in all of each cone's rows."""
        return self.put(vector, Pair(per_cone, self.each(per_cone)))

    def put_where(self, is_chosen: Array, vector: PerRow, own: Pair) -> PerRow:
        """In the rows of some cones."""
        return xp.where(self.put_each(xp.zeros(len(vector), bool), is_chosen), self.put(vector, own), vector)

    def each(self, per_cone: Array) -> Array:
        """Per tail."""
        return gather(per_cone, self.owners)

    def sums(self, per_tail: Either) -> Either:
        if len(self.heads) == 1:
            return xp.sum(per_tail, axis=0, keepdims=True)
        return segment_sum(per_tail, self.owners, len(self.heads))

    def norms(self, per_tail: Either) -> Either:
        return root_or_zero(self.sums(xp.square(per_tail)))

    def directions(self, per_tail: Either) -> Either:
        """Each cone's share of a vector with unit length, or else 0."""
        norms = self.norms(per_tail)
        return per_tail / self.each(xp.where(norms > 0, norms, 1))

    def mixed(self, matrix: Matrix, into_tails: Array, into_heads: Array) -> Matrix:
        """Take from each tail a multiple of its head, and from each head multiples of its tails. Each is per tail.

        A head has an entry, if only a zero, wherever its tails have one.
        """
        if isinstance(matrix, Dense):
            heads = matrix.array[self.heads]
            tails = matrix.array[self.tails]
            mixed = heads - self.sums(into_heads[:, None] * tails), tails - into_tails[:, None] * heads[self.owners]
            return Dense(self.put(matrix.array, Pair(*mixed)))
        layout = matrix.layout
        tail_of_row = np.full(layout.shape[0], -1)
        tail_of_row[self.tails] = np.arange(len(self.tails))
        own = np.flatnonzero(tail_of_row[layout.rows] >= 0)
        tail = tail_of_row[layout.rows[own]]
        above = layout.find(self.heads[self.owners[tail]], layout.columns[own])
        entries = layout.entries(matrix)
        mixed_entries = at(entries)[own].add(-into_tails[tail] * entries[above])
        return layout.matrix(at(mixed_entries)[above].add(-into_heads[tail] * entries[own]))


@pytree
class Cones:
    apex: Pair
    is_held: Array  # [cones], as is the next
    is_shut: Array
    rays: Array  # [tails]: the direction of a cone that is held and not shut, and 0 otherwise
    rows: ConeRows = static()

    @staticmethod
    def open(rows: ConeRows, apex: Pair) -> "Cones":
        no = xp.zeros(len(rows.heads), bool)
        return Cones(apex, is_held=no, is_shut=no, rays=xp.zeros(len(rows.tails)), rows=rows)

    def in_scaled_units(self, shift: PerRow, row_scale: PerRow) -> "Cones":
        """For rows that are scaled after `shift` is taken from them. A cone's rows must share their scale."""
        moves = zip(self.apex, self.rows.split(shift), self.rows.split(row_scale), strict=True)
        return replace(self, apex=Pair(*((apex - move) * scale for apex, move, scale in moves)))

    def from_apex(self, values: PerRow) -> Pair:
        own = self.rows.split(values)
        return Pair(own.heads - self.apex.heads, own.tails - self.apex.tails)

    def lengths(self, values: PerRow) -> Array:
        """The least that each head may be."""
        return self.rows.norms(self.from_apex(values).tails)

    def admissible(self, multipliers: PerRow) -> PerRow:
        """Any multipliers, with each dual raised to what the tails' call for."""
        heads, tails = self.rows.split(multipliers)
        least = xp.where(self.is_held, self.rows.sums(self.rays * tails), self.rows.norms(tails))
        return self.rows.put(multipliers, Pair(xp.where(self.is_shut, heads, xp.minimum(heads, -least)), tails))

    def balanced(self, multipliers: PerRow, jacobian: Matrix, variables: int) -> PerRow:
        """Admissible multipliers near some others, that leave no slope on a spread, where any would be endless.

        Each dual is what the other rows put on its spread, and the tails' multipliers give way to it.
        """
        rows = self.rows
        pulls = rows.split(multipliers).tails
        others = xp.where(rows.mask(len(multipliers)), 0, multipliers)
        units = rows.split(jacobian.times(1.0 * np.isin(np.arange(variables), rows.spreads))).heads
        duals = gather(jacobian.transposed_times(others), rows.spreads) / units
        duals = xp.where(self.is_held, duals, xp.maximum(duals, 0))

        lengths = rows.norms(pulls)
        if_open = pulls * rows.each(xp.where(lengths > duals, duals / lengths, 1))
        if_held = pulls - self.rays * rows.each(xp.maximum(rows.sums(self.rays * pulls) - duals, 0))
        return rows.put(multipliers, Pair(-duals, xp.where(rows.each(self.is_held), if_held, if_open)))

    def with_room_for(self, values: PerRow) -> "Cones":
        """They hold only to the tolerance, so move each apex to where its cone takes in the point itself."""
        heads, tails = self.from_apex(values)
        on_ray = xp.where(self.is_shut, 0, xp.maximum(heads, 0))
        head_moves = xp.where(self.is_held, heads - on_ray, xp.minimum(heads - self.rows.norms(tails), 0))
        tail_moves = xp.where(self.rows.each(self.is_held), tails - self.rays * self.rows.each(on_ray), 0)
        moves = zip(self.apex, (head_moves, tail_moves), strict=True)
        return replace(self, apex=Pair(*(with_slope_of(apex + move, apex) for apex, move in moves)))

    def are_at_apex(self, values: PerRow, sizes: Numbers | float) -> Array:
        return self.lengths(values) <= _AT_APEX * sizes

    def on_optimal_face(
        self, values: Either, multipliers: Either, noise: Scalar | float, sizes: Numbers | float
    ) -> "Cones":
        """The cones at an optimum, with those that have a dual held where all the optima are (by complementarity).

        That is the ray of the point or, at the apex, of the multipliers. It is differentiable in the `values`.
        """
        rows = self.rows
        heads, pulls = rows.split(stop_gradient(multipliers))
        is_at_apex = self.are_at_apex(values, sizes)
        is_new = ~self.is_held & (-heads > noise)
        directions = rows.directions(xp.where(rows.each(is_at_apex), pulls, self.from_apex(values).tails))
        rays = xp.where(rows.each(is_new), directions, self.rays)

        is_held = self.is_held | is_new
        dual_along = -heads - rows.sums(rays * pulls)
        is_shut = self.is_shut | (is_held & is_at_apex & (dual_along > noise + _INSIDE * xp.abs(heads)))
        held = replace(self, is_held=is_held, is_shut=is_shut, rays=xp.where(rows.each(is_shut), 0, rays))
        return held.with_room_for(values)
