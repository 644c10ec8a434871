"""Units for the variables in which each moves by about 1, from the affine rows.

A variable's scale is the move that takes some goal from its limit to its target, unless its bounds or a capacity
allow less. Rows then pass scales on to variables that are in no goal.
"""

from jax import Array

from .._base.arrays import PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.finite import finite_or_zero
from .._base.loops import fori_loop
from .._solver.matrices import Matrix, row_norms
from .._solver.problem import Box, Interval

_TURNS = 4  # each passes scales one row further
_TURN_FOR_BOUNDS = 2  # a row's bound alone is a poor hint, as it may be tiny, so it waits for this turn
_MOST_CORRECTION = 100.0  # by the constraints' bounds, for the same reason


def inverse(value: Array) -> Array:
    """1 over what is positive, and 0 for the rest."""
    return xp.where(value > 0, 1 / value, 0)


def finite_size(lower: Array, upper: Array) -> Array:
    """The larger size of two bounds, leaving out one that is infinite."""
    return xp.maximum(*(xp.where(xp.isfinite(bound), xp.abs(bound), 0) for bound in (lower, upper)))


def scale_from_rows(matrix: Matrix, spans: PerRow, room: Interval, widths: PerVariable) -> PerVariable:
    """A scale for each variable, or 0 where the rows give no hint. `spans` is 0 for a row that is no goal's."""
    is_goal = spans > 0
    by_capacities = matrix.column_maxima(inverse(xp.where(is_goal, 0, _capacities(matrix, room, len(widths)))))
    tightest = xp.maximum(by_capacities, inverse(widths))
    sizes = finite_size(room.lower, room.upper)

    def fill(scale: PerVariable, row_sizes: PerRow) -> PerVariable:
        reach = matrix.column_maxima(inverse(row_sizes))
        return xp.where((scale == 0) & (reach > 0), 1 / xp.maximum(reach, tightest), scale)

    def pass_on(turn: Scalar, scale: PerVariable) -> PerVariable:
        known = row_norms(matrix, scale)
        has_say = (known > 0) | (turn == _TURN_FOR_BOUNDS)
        return fill(scale, xp.where(has_say, xp.maximum(known, sizes), 0))

    scale = fori_loop(0, _TURNS, pass_on, fill(xp.zeros_like(widths), spans))
    # A goal that sums many variables overstates each one's range. The constraints' bounds correct that.
    overstated = scale * matrix.column_maxima(inverse(xp.where(is_goal, 0, sizes)))
    return scale / xp.clip(overstated, 1, _MOST_CORRECTION)


def _capacities(matrix: Matrix, room: Interval, width: int) -> PerRow:
    """The room in each row whose entries all have one sign, and 0 in the others."""
    total = matrix.times(xp.ones(width))
    absolute = matrix.map(xp.abs).times(xp.ones(width))
    return xp.where(total >= absolute, room.upper, xp.where(-total >= absolute, -room.lower, 0))


def least_bound(box: Box) -> PerRow:
    """The size of each row's smaller bound, or 0 if it has none."""
    return finite_or_zero(xp.minimum(xp.abs(box.row_lower), xp.abs(box.row_upper)))
