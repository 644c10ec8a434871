"""The signs on which a solve stops: optimality, a bound, or a conflict. They propose, and the verdict proves."""

from typing import NamedTuple

from .._base.arrays import Flag, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .cone_pulls import Strain, room_at
from .matrices import Matrix
from .problem import Box, Stage, largest, projected
from .subproblem import ROUNDING, Position, Subproblem, rounding

_FAR = 1e7  # a variable with this much room has no bound to speak of
_NEAR = 1e2  # a non-convex problem is stuck if its linear model has no feasible point within this
_PARALLEL = 0.1  # rows that cancel to this share of the tolerance are taken to cancel
_SMALLEST_GAP = 1e-12  # under this, a gap between rows may be rounding


class Residual(NamedTuple):
    primal: Scalar  # of the bounds, the rows, and the complementarity of the multipliers
    dual: Scalar
    reduced: PerVariable  # the Lagrangian's gradient


def kkt_residual(stage: Stage, point: PerVariable, multipliers: PerRow) -> Residual:
    """The residuals of the KKT conditions, evaluated afresh."""
    box = stage.box
    functions = stage.functions
    values = functions.rows(point)
    reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
    miss = xp.abs(values - xp.clip(values + multipliers, box.row_lower, box.row_upper))
    if (cones := box.cones) is not None:
        offsets = values - box.row_lower
        strain = Strain.of(cones.rows, multipliers, xp.ones_like(values), offsets, room_at(cones.rows, offsets))
        steps = cones.rows.put(multipliers, strain.projected(cones.rows)) - multipliers
        miss = cones.rows.put_where(~cones.is_held, miss, cones.rows.split(xp.abs(steps)))
    of_rows = xp.max(miss - rounding(point, values + multipliers))
    of_bounds = largest(point - xp.clip(point, box.lower, box.upper))
    return Residual(xp.maximum(of_rows, of_bounds), largest(projected(reduced, point, box)), reduced)


def lower_bound(
    stage: Stage, position: Position, multipliers: PerRow, reduced: PerVariable, tolerance: Scalar
) -> Scalar:
    """A value that a convex objective cannot go under, valid however far the point is from optimal.

    It is the least of the Lagrangian's tangent over the box. A slope within the tolerance counts as
    zero along a variable with no bound.
    """
    room = _room(reduced, position.point, stage.box)
    is_level = xp.abs(reduced) <= xp.where(room > _FAR, tolerance, 0)
    fall = xp.where(is_level, 0, xp.abs(reduced) * room)
    return xp.sum(stage.functions.objective(position.point) - fall) + _held_rows(position, multipliers)


def ray_of(estimate: PerRow, subproblem: Subproblem) -> PerRow:
    """The multipliers' step, where it leads away from zero or, for an open cone, within the polar cone."""
    step = estimate - subproblem.multipliers
    ray = xp.where(step * estimate > 0, step, 0)
    if (cones := subproblem.cones) is None:
        return ray
    return cones.rows.put_where(~cones.is_held, ray, cones.rows.split(cones.admissible(step)))


def is_infeasible(
    stage: Stage,
    position: Position,
    jacobian: Matrix,
    estimate: PerRow,
    ray: PerRow,
    margin: PerRow,
    tolerance: Scalar,
) -> Flag:
    """Farkas' test: whether a ray blends the rows into one that every point of the box breaks by over `margin`."""
    blend = jacobian.transposed_times(ray)
    room = _room(blend, position.point, stage.box)
    reach = room if stage.convex else xp.where(room > 0, _NEAR, 0)
    noise = _PARALLEL * tolerance * largest(ray) + ROUNDING * largest(estimate)
    repair = xp.sum(xp.where(xp.abs(blend) > noise, xp.abs(blend) * reach, 0))
    required = xp.sum(xp.abs(ray) * xp.maximum(margin, _SMALLEST_GAP))
    return _held_rows(position, ray) - repair > required


def _held_rows(position: Position, multipliers: PerRow) -> Scalar:
    """The sum of each multiplier times its row's distance from the bound on its side."""
    distance = xp.where(multipliers > 0, position.over_upper, xp.where(multipliers < 0, position.over_lower, 0))
    return xp.sum(multipliers * distance)


def _room(gradient: PerVariable, point: PerVariable, box: Box) -> PerVariable:
    """How far each variable can go downhill."""
    return xp.where(gradient > 0, point - box.lower, box.upper - point)
