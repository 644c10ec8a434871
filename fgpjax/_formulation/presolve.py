"""What the linear rows imply before any solve: tighter bounds and smaller big-M coefficients.

It all works on tracers. Implied bounds are rounded outward, and serve to scale, to prove and to start a search.
A continuous variable keeps its own bounds in the solver, and a shrunk row is slack wherever the user's is, so
derivatives stay in the user's numbers. After Savelsbergh (1994).
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import Numbers, PerRow, Scalar
from .._base.backend import stop_gradient, xp
from .._base.finite import finite_or_zero
from .._base.indexing import at, segment_max
from .._base.loops import fori_loop
from .._base.trees import pytree, replace
from .._solver.matrices import Matrix
from .._solver.problem import Box, Interval
from .assembly import Assembly
from .functions import StageFunctions
from .lattice import Lattice, find_lattice, is_whole
from .lifting import Lifting
from .sizes import Sizes, find_sizes

# Each pass carries bounds one row further.
_PASSES = 3
_PASSES_WITH_INTEGERS = 8  # where a tighter bound also shortens the search

_OUTWARD = 1e-14  # of a row's terms: more than their sum can be rounded by

_BIG = 4.0  # a coefficient this many times what it needs to be is a big M
_SPARE = 1e-3  # a shrunk coefficient keeps this share in hand, so that its row never binds where the user's did not


@pytree
class Presolved:
    """A programme with the same whole-number plans, and what is known of its variables."""

    functions: StageFunctions
    box: Box
    implied: Interval  # no feasible plan lies outside it
    sizes: Sizes
    rounding: PerRow  # the relative error of the numbers that each was given
    lattice: Lattice | None


class _Linear(NamedTuple):
    """The linear rows, with no derivatives. Every other row has lost its bounds."""

    matrix: Matrix
    box: Box


def presolve(
    assembly: Assembly, integer: np.ndarray, is_constraint: np.ndarray, given_rounding: np.ndarray
) -> Presolved:
    """Presolve the rows. Only constraints are changed, since a goal's row may gain a bound in the search."""
    functions = assembly.functions
    box = assembly.box
    linear = _linear_rows(assembly)
    rounding = xp.asarray(given_rounding)
    lattice = None
    if integer.any():
        whole = is_whole(linear.matrix, linear.box, integer, given_rounding) & assembly.is_linear & is_constraint
        rounded, lattice = find_lattice(linear.matrix, linear.box, functions.layout, whole, integer, is_constraint)
        linear = _Linear(linear.matrix, rounded)
        box = _with_rows_of(rounded, whole, box)
        rounding = xp.where(whole, 0, rounding)
    implied = _implied_bounds(linear, lattice, _OUTWARD + rounding)
    if integer.any():
        functions, box = _shrink_big_coefficients(functions, box, linear, implied, integer, is_constraint)
    known_box, spans = stop_gradient((box, assembly.spans))
    sizes = find_sizes(linear.matrix, known_box, implied, spans, rounding, integer)
    return Presolved(functions, box, implied, sizes, rounding, lattice)


def as_given(assembly: Assembly, rounding: np.ndarray) -> Presolved:
    """The rows with nothing worked out. No variable is known to have a size."""
    box = assembly.box
    sizes = Sizes(
        anchor=xp.clip(0, box.lower, box.upper),
        room=Interval(box.row_lower, box.row_upper),
        widths=box.upper - box.lower,
        typical=xp.full(len(box.lower), xp.inf),
    )
    return Presolved(assembly.functions, box, Interval(box.lower, box.upper), sizes, xp.asarray(rounding), None)


def with_kinks_capped(presolved: Presolved, lifting: Lifting) -> Presolved:
    """Keep each exact kink under a cap that none of its terms can reach. No row says so, until a gap is closed."""
    folds = lifting.structure.folds
    assert folds is not None
    matrix, box = stop_gradient((presolved.functions.linear, presolved.box))
    columns = np.arange(len(box.lower))
    own = len(lifting.table.lower) - len(folds.options) + np.arange(len(folds.options))
    own_column = np.full(len(box.row_lower), -1)
    own_column[lifting.gap_rows] = own[folds.kink_of_gap]
    others = matrix.entrywise(lambda a, own, at: xp.where(own == at, 0, a), rows=(own_column,), columns=(columns,))
    is_absent = (matrix.map(xp.abs).times(np.ones(len(columns))) == 0)[lifting.gap_rows]

    def cap(_: Scalar, bounds: Interval) -> Interval:
        terms = _least_terms(others, bounds)
        most = (box.row_lower - terms.times(xp.ones_like(box.lower)))[lifting.gap_rows]
        size = (xp.abs(box.row_lower) + terms.map(xp.abs).times(xp.ones_like(box.lower)))[lifting.gap_rows]
        most = xp.where(is_absent, -xp.inf, most + _SPARE * xp.where(size > 0, size, 1))
        upper = segment_max(most, folds.kink_of_gap, len(own))
        return Interval(bounds.lower, at(bounds.upper)[own].set(xp.maximum(upper, bounds.lower[own])))

    capped = fori_loop(0, folds.depth, cap, presolved.implied).upper
    capped = xp.where(np.isin(columns, own[lifting.is_exact]), capped, xp.inf)
    box = replace(presolved.box, upper=xp.where(capped < presolved.box.upper, capped, presolved.box.upper))
    implied = Interval(presolved.implied.lower, xp.minimum(presolved.implied.upper, capped))
    return replace(presolved, box=box, implied=implied)


def _linear_rows(assembly: Assembly) -> _Linear:
    unbounded = replace(assembly.box, row_lower=-xp.inf, row_upper=xp.inf)
    box = _with_rows_of(assembly.box, assembly.is_linear, unbounded)
    return stop_gradient(_Linear(assembly.functions.linear, box))


def _with_rows_of(source: Box, is_taken: Numbers, box: Box) -> Box:
    row_lower = xp.where(is_taken, source.row_lower, box.row_lower)
    row_upper = xp.where(is_taken, source.row_upper, box.row_upper)
    return replace(box, row_lower=row_lower, row_upper=row_upper)


def _least_terms(matrix: Matrix, bounds: Interval) -> Matrix:
    """The least that each entry can add to its row."""

    def least(entry: Array, lower: Array, upper: Array) -> Array:
        return xp.where(entry == 0, 0, entry * xp.where(entry > 0, lower, upper))

    return matrix.entrywise(least, columns=(bounds.lower, bounds.upper))


def _implied_bounds(linear: _Linear, lattice: Lattice | None, error: PerRow) -> Interval:
    """Tighten the variables' bounds by the rows, a few times over."""
    box = linear.box

    def tighten(turn: Scalar, bounds: Interval) -> Interval:
        # Each row is read as an upper bound. One with two sides gives them in turn.
        takes_upper = xp.isfinite(box.row_upper) & ((turn % 2 == 0) | ~xp.isfinite(box.row_lower))
        oriented = linear.matrix.scaled(xp.where(takes_upper, 1.0, -1.0), xp.ones_like(box.lower))
        new = _left_by_rows(oriented, xp.where(takes_upper, box.row_upper, -box.row_lower), bounds, error)
        new = new if lattice is None else lattice.inward(new)
        # Bounds that cross show that no plan exists, and then any interval is valid. The solver finds the proof.
        lower = bounds.clip(new.lower)
        return Interval(lower, xp.clip(new.upper, lower, bounds.upper))

    first = Interval(box.lower, box.upper)
    first = first if lattice is None else lattice.inward(first)
    passes = _PASSES if lattice is None else _PASSES_WITH_INTEGERS
    return fori_loop(0, passes, tighten, Interval(first.lower, xp.maximum(first.lower, first.upper)))


def _left_by_rows(matrix: Matrix, limit: PerRow, bounds: Interval, error: PerRow) -> Interval:
    """What the rows `matrix @ x <= limit` leave each variable when their other terms are least."""
    ones = xp.ones_like(bounds.lower)
    terms = _least_terms(matrix, bounds)
    endless_terms = terms.map(lambda term: 1.0 * xp.isinf(term)).times(ones)
    size = terms.map(lambda term: xp.abs(finite_or_zero(term))).times(ones) + xp.abs(limit)
    room = limit - terms.map(finite_or_zero).times(ones) + xp.where(xp.isfinite(limit), error * size, 0)

    def most(entry: Array, room: Array, endless_terms: Array, lower: Array, upper: Array) -> Array:
        """The most that `sign(entry) * variable` can be."""
        term = entry * xp.where(entry > 0, lower, upper)
        is_usable = (entry != 0) & (endless_terms == 1.0 * xp.isinf(term))
        return xp.where(is_usable, (room + finite_or_zero(term)) / xp.abs(entry), xp.inf)

    mosts = matrix.entrywise(most, rows=(room, endless_terms), columns=(bounds.lower, bounds.upper))
    rises = jax.tree.map(lambda entry, most: xp.where(entry > 0, most, xp.inf), matrix, mosts)
    falls = jax.tree.map(lambda entry, most: xp.where(entry < 0, most, xp.inf), matrix, mosts)
    return Interval(-falls.least(axis=0), rises.least(axis=0))


def _shrink_big_coefficients(
    functions: StageFunctions,
    box: Box,
    linear: _Linear,
    implied: Interval,
    integer: np.ndarray,
    is_constraint: np.ndarray,
) -> tuple[StageFunctions, Box]:
    """Shrink a whole number's coefficient to what it takes to switch its row off.

    If a row can pass its bound by `excess` at most, one step of a variable with a larger coefficient than that makes
    the row idle. So does a step with the coefficient `excess`, and the relaxation is then far tighter.
    """
    ones = xp.ones_like(box.lower)
    takes_upper = xp.isfinite(linear.box.row_upper)
    sign = xp.where(takes_upper, 1.0, -1.0)
    limit = xp.where(takes_upper, linear.box.row_upper, -linear.box.row_lower)
    terms = _least_terms(linear.matrix.scaled(-sign, ones), implied)
    excess = -terms.times(ones) - limit
    excess = excess + _OUTWARD * (terms.map(xp.abs).times(ones) + xp.abs(limit))
    is_one_sided = takes_upper != xp.isfinite(linear.box.row_lower)
    enough = xp.where(is_one_sided & is_constraint & (excess > 0), (1 + _SPARE) * excess, xp.inf)

    def shrunk(entry: Array, enough: Array, whole: Array) -> Array:
        is_big = whole & (xp.abs(entry) > _BIG * enough)
        return xp.where(is_big, xp.copysign(enough, stop_gradient(entry)), entry)

    matrix = functions.linear.entrywise(shrunk, rows=(enough,), columns=(integer,))

    def term_while_on(entry: Array, sign: Array, lower: Array, upper: Array) -> Array:
        return entry * finite_or_zero(xp.where(sign * entry > 0, upper, lower))

    def while_on(chosen: Matrix) -> PerRow:
        """What the shrunk entries add to each row at the end of their range where the row is not idle."""
        changed = jax.tree.map(lambda a, old, new: xp.where(old != new, a, 0), chosen, functions.linear, matrix)
        return changed.entrywise(term_while_on, rows=(sign,), columns=(implied.lower, implied.upper)).times(ones)

    old = while_on(functions.linear)
    new = while_on(matrix)
    box = replace(box, row_lower=(box.row_lower - old) + new, row_upper=(box.row_upper - old) + new)
    return replace(functions, linear=matrix), box
