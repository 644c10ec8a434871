"""Divisibility in rows of whole coefficients on whole variables.

Such a row's value is a multiple of its coefficients' greatest common divisor, so its bounds can be rounded to
multiples. In an equality, each variable must also make up what the others' common divisor cannot: with packs of
250, 500 and 1,001 for an order of 1,000,003, the number of the last is 3, 253, 503, and so on.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import LARGEST_EXACT_IN_32_BITS, PerRow
from .._base.backend import xp
from .._base.indexing import at
from .._base.loops import scan, while_loop
from .._base.trees import choose
from .matrices import Matrix
from .record import Problem
from .stage import Congruence, Interval, ceiling

_LARGEST_EXACT = 2.0**53
_LARGEST_STRIDE = 2**31  # so that the product of two residues fits in 64 bits


class WholeEntries(NamedTuple):
    """The entries of whole variables in the constraints, row by row. Each is `[entries]`."""

    row: np.ndarray
    column: np.ndarray
    values: jax.Array  # as integers, and 0 in a row that is not whole

    @staticmethod
    def of(problem: Problem, matrix: Matrix, whole: PerRow) -> "WholeEntries":
        layout = problem.functions.layout
        chosen = np.flatnonzero(problem.is_constraint[layout.rows] & problem.integer[layout.columns])
        chosen = chosen[np.argsort(layout.rows[chosen], kind="stable")]
        values = xp.where(whole[layout.rows[chosen]], layout.entries(matrix)[chosen], 0)
        return WholeEntries(layout.rows[chosen], layout.columns[chosen], values.astype(np.int64))


def _are_whole(problem: Problem, matrix: Matrix, rows: Interval) -> PerRow:
    """Which constraints have exact whole coefficients on whole variables, and nothing else."""
    largest = np.where(problem.rounding > 0, LARGEST_EXACT_IN_32_BITS, _LARGEST_EXACT)

    def is_flawed(entry: jax.Array, largest: jax.Array, whole: jax.Array) -> jax.Array:
        is_exact = whole & (entry == xp.round(entry)) & (xp.abs(entry) <= largest)
        return 1.0 * ((entry != 0) & ~is_exact)

    flaws = matrix.entrywise(is_flawed, rows=(largest,), columns=(problem.integer,)).times(xp.ones(problem.width))
    bounds = xp.stack([rows.lower, rows.upper])
    is_exact = (xp.abs(bounds) <= largest) & ((bounds == xp.round(bounds)) | (problem.rounding == 0))
    return (flaws == 0) & xp.all(is_exact | xp.isinf(bounds), axis=0) & problem.is_linear & problem.is_constraint


def tighten_by_gcd(problem: Problem, matrix: Matrix, rows: Interval) -> tuple[Interval, PerRow, Congruence]:
    """The rows' bounds rounded, perhaps until they cross; their divisors, or 0; and each variable's congruence."""
    integer = problem.integer
    whole = _are_whole(problem, matrix, rows)
    row, column, entries = WholeEntries.of(problem, matrix, whole)
    if not len(row):
        return rows, 1.0 * whole, Congruence.plain(integer)
    others = divisors_of_the_others(entries, row)
    divisor = xp.maximum(xp.gcd(others, entries), 1)
    per_row = at(xp.ones(len(whole)))[row].max(divisor.astype(float))
    row_lower = xp.where(whole, per_row * xp.ceil(ceiling(rows.lower) / per_row), rows.lower)
    row_upper = xp.where(whole, per_row * xp.floor(-ceiling(-rows.upper) / per_row), rows.upper)

    is_equality = (whole & (row_lower == row_upper))[row]
    strides = others // divisor
    strides = xp.where(is_equality & (entries != 0) & (strides > 0) & (strides < _LARGEST_STRIDE), strides, 1)
    totals = xp.where(is_equality, row_upper[row], 0).astype(np.int64) // divisor
    residues = totals % strides * _inverse_modulo(entries // divisor % strides, strides) % strides
    # Each variable takes the longest stride that any row gives it.
    longest = at(xp.zeros(len(integer), np.int64))[column].max(strides * _LARGEST_STRIDE + residues)
    stride = xp.maximum(longest // _LARGEST_STRIDE, integer).astype(float)
    congruence = Congruence(stride, (longest % _LARGEST_STRIDE).astype(float))
    return Interval(row_lower, row_upper), xp.where(whole, per_row, 0), congruence


def divisors_of_the_others(entries: jax.Array, row: np.ndarray) -> jax.Array:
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
