"""The function that the inner steps minimise over the variables' bounds, between two multiplier updates:

objective(v) + proximal / 2 |v - centre|^2 + sum(estimate(v)^2 / (2 penalty))
"""

from typing import NamedTuple

from jax import Array

from ..._base.arrays import Flag, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.trees import pytree
from ..._problem.cones import Cones
from ..._problem.matrices import Matrix, Product
from ..._problem.stage import Stage, largest
from .cones import Strain, room_at, room_gained

ROUNDING = 2e-15  # the relative error of a sum of a few products
_SUMS_IN_A_CHANGE = 4  # each of which is rounded

USUAL_PENALTY = 1e6  # an update then gains six digits, and a Newton step still has some
HIGHEST_PENALTY = 1e9  # for rows that stall at the usual one


@pytree
class Position:
    """A point, with each row's value minus its lower and its upper bound.

    Steps update these differences rather than recompute them. A fresh value's rounding error, times a
    penalty of a million, would drown the gradient.
    """

    point: PerVariable
    over_lower: PerRow
    over_upper: PerRow
    room: Array | None = None  # [cones]

    def equals(self, other: "Position") -> Flag:
        same_rows = (self.over_lower == other.over_lower) & (self.over_upper == other.over_upper)
        return xp.all(self.point == other.point) & xp.all(same_rows)


def locate(stage: Stage, point: PerVariable) -> Position:
    """Evaluate the rows afresh."""
    values = stage.functions.rows(point)
    box = stage.box
    over_lower = values - box.row_lower
    room = None if box.cones is None else room_at(box.cones.rows, over_lower)
    return Position(point, over_lower, values - box.row_upper, room)


def shifted(cones: Cones | None, position: Position, point: PerVariable, change: PerRow) -> Position:
    """The position at `point`, if the rows change just so."""
    room = position.room
    if cones is not None and room is not None:
        room = room + room_gained(cones.rows, position.over_lower, change)
    return Position(point, position.over_lower + change, position.over_upper + change, room)


def rounding(point: PerVariable, values: PerRow) -> PerRow:
    """How far rounding can move each row's value."""
    return ROUNDING * (xp.abs(values) + largest(point))


def advance(stage: Stage, position: Position, point: PerVariable, change: PerRow) -> Position:
    """Move to `point`, where the rows' linear model predicts `change`."""
    cones = stage.box.cones
    predicted = shifted(cones, position, point, change)
    if stage.functions.linear_rows:
        return predicted
    values = stage.functions.rows(point)
    noise = rounding(point, values)

    def settle(guess: PerRow, bound: PerRow) -> PerRow:
        return xp.where(xp.abs(values - bound - guess) <= noise, guess, values - bound)

    over_lower = settle(predicted.over_lower, stage.box.row_lower)
    over_upper = settle(predicted.over_upper, stage.box.row_upper)
    if cones is None or predicted.room is None:
        return Position(point, over_lower, over_upper)
    room = room_at(cones.rows, over_lower)
    is_noise = xp.abs(room - predicted.room) <= cones.rows.split(noise).heads
    return Position(point, over_lower, over_upper, xp.where(is_noise, predicted.room, room))


class Pulls(NamedTuple):
    """The multiplier that each row would have if held at its lower bound, and at its upper."""

    at_lower: PerRow
    at_upper: PerRow

    @property
    def net(self) -> PerRow:
        return net_pull(self.at_lower, self.at_upper)


def net_pull(at_lower: PerRow, at_upper: PerRow) -> PerRow:
    """A lower bound can only pull up, and an upper bound only down."""
    return xp.minimum(at_lower, 0) + xp.maximum(at_upper, 0)


class MeritChange(NamedTuple):
    rise: Scalar
    noise: Scalar  # the rounding error in that


@pytree
class Subproblem:
    """The parameters of the function above."""

    multipliers: PerRow
    penalties: PerRow
    centre: PerVariable
    proximal: Scalar
    cones: Cones | None

    def pulls(self, position: Position) -> Pulls:
        pulls = Pulls(
            at_lower=self.multipliers + self.penalties * position.over_lower,
            at_upper=self.multipliers + self.penalties * position.over_upper,
        )
        if self.cones is None:
            return pulls
        rows = self.cones.rows
        own = self.strain(position).projected(rows)
        return Pulls(*(rows.put_where(~self.cones.is_held, pull, own) for pull in pulls))

    def strain(self, position: Position) -> Strain:
        assert self.cones is not None and position.room is not None
        return Strain.of(self.cones.rows, self.multipliers, self.penalties, position.over_lower, position.room)

    def estimate(self, position: Position) -> PerRow:
        """The multipliers that an update would set."""
        return self.pulls(position).net

    def change(self, stage: Stage, old: Position, new: Position) -> MeritChange:
        """How much the function rises from one position to another."""
        before = self.estimate(old)
        after = self.estimate(new)
        terms = stage.functions.objective(old.point)
        rise = xp.sum(stage.functions.objective(new.point) - terms)
        rise = rise + self.proximal / 2 * xp.sum((new.point - old.point) * (new.point + old.point - 2 * self.centre))
        rise = rise + xp.sum((after - before) * (after + before) / (2 * self.penalties))
        size = xp.sum(xp.abs(terms)) + (1 + xp.sum(xp.abs(before))) * (1 + largest(old.point))
        return MeritChange(rise, _SUMS_IN_A_CHANGE * ROUNDING * size)


class Quadratic(NamedTuple):
    """The subproblem's model at a position, apart from the penalties' share of the curvature."""

    subproblem: Subproblem
    position: Position
    pulls: Pulls
    jacobian: Matrix
    gradient: PerVariable
    diagonal: PerVariable  # of the Hessian, with the proximal weight
    coupling: Product | None  # the product with the rest of it
