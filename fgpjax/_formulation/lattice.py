"""Divisibility in rows of whole coefficients on whole variables.

Such a row's value is a multiple of its coefficients' greatest common divisor, so its bounds can be rounded to
multiples. In an equality, each variable must also make up what the others' common divisor cannot: with packs of
250, 500 and 1,001 for an order of 1,000,003, the number of the last is 3, 253, 503, and so on.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import PerRow, PerVariable
from .._base.backend import xp
from .._base.indexing import at
from .._base.loops import scan, while_loop
from .._base.trees import choose, pytree, replace
from .._model.numbers import LARGEST_EXACT_IN_32_BITS
from .._solver.matrices import Layout, Matrix
from .._solver.problem import Box, Interval

_LARGEST_EXACT = 2.0**53
_LARGEST_STRIDE = 2**31  # so that the product of two residues fits in 64 bits

# A bound may miss a whole number, as 0.1 * 30 does.
_NEARLY_WHOLE = 1e-9
_LAST_DIGITS = 1e-15  # of a large bound's size
_FARTHEST = 0.25  # so that no bound is taken for the whole number past it


@pytree
class Lattice:
    """A whole variable is `residue` plus a multiple of `stride`. A continuous one has the stride 0."""

    stride: PerVariable
    residue: PerVariable

    def inward(self, bounds: Interval) -> Interval:
        """Bounds rounded in to the nearest values that the variables can take."""
        step = xp.maximum(self.stride, 1)
        first = self.residue + step * xp.ceil((_ceiling(bounds.lower) - self.residue) / step)
        last = self.residue + step * xp.floor((-_ceiling(-bounds.upper) - self.residue) / step)
        return choose(self.stride > 0, Interval(first, last), bounds)


def _ceiling(bound: jax.Array) -> jax.Array:
    return xp.ceil(bound - xp.clip(_LAST_DIGITS * xp.abs(bound), _NEARLY_WHOLE, _FARTHEST))


def is_whole(matrix: Matrix, rows: Box, integer: np.ndarray, rounding: np.ndarray) -> PerRow:
    """Which rows have exact whole coefficients on whole variables, and nothing else."""
    largest = np.where(rounding > 0, LARGEST_EXACT_IN_32_BITS, _LARGEST_EXACT)

    def is_flawed(entry: jax.Array, largest: jax.Array, whole: jax.Array) -> jax.Array:
        is_exact = whole & (entry == xp.round(entry)) & (xp.abs(entry) <= largest)
        return 1.0 * ((entry != 0) & ~is_exact)

    flaws = matrix.entrywise(is_flawed, rows=(largest,), columns=(integer,)).times(xp.ones(len(integer)))
    bounds = xp.stack([rows.row_lower, rows.row_upper])
    is_exact = (xp.abs(bounds) <= largest) & ((bounds == xp.round(bounds)) | (rounding == 0))
    return (flaws == 0) & xp.all(is_exact | xp.isinf(bounds), axis=0)


def find_lattice(
    matrix: Matrix, rows: Box, layout: Layout, whole: PerRow, integer: np.ndarray, is_constraint: np.ndarray
) -> tuple[Box, Lattice]:
    """The bounds with those of the `whole` rows rounded, perhaps until they cross, and each variable's lattice."""
    chosen = np.flatnonzero(is_constraint[layout.rows] & integer[layout.columns])
    if not len(chosen):
        return rows, Lattice(xp.asarray(1.0 * integer), xp.zeros(len(integer)))
    chosen = chosen[np.argsort(layout.rows[chosen], kind="stable")]
    row = layout.rows[chosen]
    column = layout.columns[chosen]
    entries = xp.where(whole[row], layout.entries(matrix)[chosen], 0).astype(np.int64)
    others = _divisors_of_the_others(entries, row)
    divisor = xp.maximum(xp.gcd(others, entries), 1)

    per_row = at(xp.ones(len(whole)))[row].max(divisor.astype(float))
    row_lower = xp.where(whole, per_row * xp.ceil(_ceiling(rows.row_lower) / per_row), rows.row_lower)
    row_upper = xp.where(whole, per_row * xp.floor(-_ceiling(-rows.row_upper) / per_row), rows.row_upper)

    is_equality = (whole & (row_lower == row_upper))[row]
    strides = others // divisor
    strides = xp.where(is_equality & (entries != 0) & (strides > 0) & (strides < _LARGEST_STRIDE), strides, 1)
    totals = xp.where(is_equality, row_upper[row], 0).astype(np.int64) // divisor
    residues = totals % strides * _inverse_modulo(entries // divisor % strides, strides) % strides
    # Each variable takes the longest stride that any row gives it.
    longest = at(xp.zeros(len(integer), np.int64))[column].max(strides * _LARGEST_STRIDE + residues)
    stride = xp.maximum(longest // _LARGEST_STRIDE, integer).astype(float)
    lattice = Lattice(stride, (longest % _LARGEST_STRIDE).astype(float))
    return replace(rows, row_lower=row_lower, row_upper=row_upper), lattice


def _divisors_of_the_others(entries: jax.Array, row: np.ndarray) -> jax.Array:
    """For each entry, the greatest common divisor of the rest of its row: of those before it and those after it."""

    def step(divisors: jax.Array, item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        pair, starts_row = item
        divisors = xp.where(starts_row, 0, divisors)
        return xp.gcd(divisors, pair), divisors

    both_ways = xp.stack([entries, entries[::-1]], axis=1)
    starts = np.diff(np.stack([row, row[::-1]], axis=1), axis=0, prepend=-1) != 0
    _, running = scan(step, xp.zeros(2, np.int64), (both_ways, starts))
    before, after = running.T
    return xp.gcd(before, after[::-1])


class _Remainder(NamedTuple):
    """`value` is `multiple` times the number, modulo the modulus."""

    value: jax.Array
    multiple: jax.Array


class _Euclid(NamedTuple):
    old: _Remainder
    new: _Remainder


def _inverse_modulo(numbers: jax.Array, moduli: jax.Array) -> jax.Array:
    """Euclid's extended algorithm, for each pair."""

    def step(state: _Euclid) -> _Euclid:
        old, new = state
        is_going = new.value > 0
        quotient = old.value // xp.where(is_going, new.value, 1)
        following = _Remainder(old.value - quotient * new.value, old.multiple - quotient * new.multiple)
        return choose(is_going, _Euclid(new, following), state)

    start = _Euclid(_Remainder(moduli, xp.zeros_like(moduli)), _Remainder(numbers, xp.ones_like(moduli)))
    last = while_loop(lambda state: xp.any(state.new.value > 0), step, start)
    return last.old.multiple % moduli
