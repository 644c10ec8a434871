"""What the model's own numbers say of where each variable lives, and how far it typically moves."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import PerRow, PerVariable
from .._base.backend import xp
from .._solver.matrices import Matrix
from .._solver.problem import Box, Interval

_FAR = 30.0  # widths of its implied interval, from 0: such a variable is measured from where it is
_CANCELLED = 1e-12  # a difference this small beside its terms is rounding, and says nothing of sizes
_SLIVER = 1e-5  # an implied interval this narrow beside a variable's other numbers is a point, and gives no size


class Sizes(NamedTuple):
    anchor: PerVariable  # what each variable's moves are measured from
    room: Interval  # the rows' bounds less their values there
    widths: PerVariable  # of the implied interval, or of the user's where it is a sliver
    typical: PerVariable  # the smallest move from the anchor that any of the model's numbers asks for, or inf


def find_sizes(
    matrix: Matrix, box: Box, implied: Interval, spans: PerRow, rounding: PerRow, integer: np.ndarray
) -> Sizes:
    """`rounding` is the relative error of each row's numbers."""
    anchor = _anchor(box, implied)
    room = _room_at(matrix, box, anchor, _CANCELLED + rounding)
    asked = _smallest_moves(matrix, box, room, spans)
    widths = implied.upper - implied.lower
    is_sliver = widths <= _SLIVER * xp.maximum(asked, _SLIVER * xp.abs(implied.clip(0)))
    widths = xp.where(is_sliver, box.upper - box.lower, widths)
    typical = xp.minimum(asked, xp.where(widths > 0, widths, xp.inf))
    return Sizes(anchor, room, widths, typical=xp.where(integer, xp.maximum(typical, 1), typical))


def _anchor(box: Box, implied: Interval) -> PerVariable:
    """The point of the box that is nearest to 0 or, for a variable that is confined far from that, its nearer bound."""
    plain = xp.clip(0, box.lower, box.upper)
    nearest = implied.clip(plain)
    reach = _FAR * (implied.upper - implied.lower)
    bound = xp.where(nearest - box.lower < box.upper - nearest, box.lower, box.upper)
    confined = xp.where(xp.abs(bound - nearest) <= reach, bound, nearest)
    return xp.where(xp.abs(nearest - plain) > reach, confined, plain)


def _room_at(matrix: Matrix, box: Box, point: PerVariable, error: PerRow) -> Interval:
    """The rows' bounds less their values at a point, and exactly 0 where the difference may be rounding."""
    room = xp.stack([box.row_lower, box.row_upper]) - matrix.times(point)
    noise = error * matrix.map(xp.abs).times(xp.abs(point))
    return Interval(*xp.where(xp.abs(room) > noise, room, 0))


def _smallest_moves(matrix: Matrix, box: Box, room: Interval, spans: PerRow) -> PerVariable:
    """For each variable, the least move that would take a goal across its span, or a row to a bound that it is not on.

    A variable that no constraint's number speaks of takes the least move that would offset another's in a row.
    """
    is_goal = spans > 0
    distances = xp.abs(xp.stack([room.lower, room.upper]))
    nearest = xp.min(xp.where(distances > 0, distances, xp.inf), axis=0)
    by_rows = 1 / matrix.column_maxima(xp.where(is_goal, 0, 1 / nearest))
    by_goals = 1 / matrix.column_maxima(xp.where(is_goal, 1 / spans, 0))
    own = xp.minimum(by_rows, by_goals)

    widths = xp.where(box.upper > box.lower, box.upper - box.lower, xp.inf)
    least_terms = smallest_terms(matrix, xp.minimum(own, widths))
    by_others = 1 / matrix.column_maxima(xp.where(is_goal, 0, 1 / least_terms))
    return xp.where(xp.isfinite(by_rows), own, xp.minimum(own, by_others))


def smallest_terms(matrix: Matrix, moves: PerVariable) -> PerRow:
    """For each row, the least that one of its variables adds by its move, or inf if it has none."""

    def term(entry: Array, move: Array) -> Array:
        return xp.where(entry != 0, xp.abs(entry) * move, xp.inf)

    return matrix.entrywise(term, columns=(moves,)).least(axis=1)
