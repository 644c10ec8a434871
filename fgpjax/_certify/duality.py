"""What any multipliers prove about a convex problem, however inexact they are (Neumaier and Shcherbina, 2004).

The Lagrangian lies under the objective at every feasible point, and over its own tangent. So the least of that
tangent over the variables' bounds is a bound on the objective. With no objective, a positive least shows that no
point is feasible. Scaling a variable, a row or the objective changes nothing here but the units of the result.
"""

from jax import Array

from .._base.arrays import Flag, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.trees import pytree
from .._problem.stage import Interval, Stage

# Terms never cancel exactly, and any slope left over would ruin the bound along a variable with no limit. A slope
# that is this small beside the terms that it came from is followed only as far as the plan's own size.
_CANCELLED_SLOPE = 1e-8
_CANCELLED_RAY = 1e-10
_STRICTLY = 0.01  # of those, where less is known of that size

# What is left of a weight in its last digits is no slope. Followed to a far-off target, it would dwarf the level.
_LAST_DIGITS = 2e-15

# Far from the rows' bounds, a bound is a difference of large terms, whose own errors must not pass for a proof.
_DOUBT = 1e-14  # of each
_DOUBT_IN_A_RAY = 1e-6  # which also covers the rounding of the user's numbers, as a true conflict can spare it
_LOST_SLOPE = 4e-16  # of its terms: what rounding may have taken from a ray's slope, if its multipliers are huge


@pytree
class Tangent:
    """The Lagrangian's tangent at a point."""

    objective: Scalar
    complementarity: PerRow  # each multiplier times its row's distance from the bound on the multiplier's side
    slope: PerVariable  # the reduced gradient
    slope_terms: PerVariable  # the sum of the sizes of the terms that make each slope
    cancelled: Scalar  # the share of those under which a slope is only what they left over
    is_ray: Flag

    def falls(self, point: PerVariable, bounds: Interval, radius: PerVariable) -> PerVariable:
        """The most that the tangent can fall along each variable. `radius` is the plan's own size."""
        room = xp.where(self.slope > 0, point - bounds.lower, bounds.upper - point)
        room = xp.where(xp.abs(self.slope) <= self.cancelled * self.slope_terms, xp.minimum(room, radius), room)
        lost = _LOST_SLOPE * self.slope_terms * xp.minimum(bounds.upper - bounds.lower, radius)
        return xp.where(self.slope == 0, 0, xp.abs(self.slope) * room) + xp.where(self.is_ray, lost, 0)

    def least(self, point: PerVariable, bounds: Interval, radius: PerVariable) -> Scalar:
        """The bound."""
        falls = self.falls(point, bounds, radius)
        least = self.objective + self._doubted_sum(self.complementarity) + self._doubted_sum(-falls)
        return xp.where(xp.isnan(least), -xp.inf, least)

    def _doubted_sum(self, terms: Array) -> Scalar:
        doubt = xp.where(self.is_ray, _DOUBT_IN_A_RAY, _DOUBT)
        return xp.sum(terms * xp.where(terms > 0, 1 - doubt, 1 + doubt))


def tangent(
    stage: Stage, point: PerVariable, multipliers: PerRow, is_ray: Flag, *, strict: Flag | bool = False
) -> Tangent:
    """The tangent with these multipliers. A ray leaves the objective out."""
    functions = stage.functions
    box = stage.box
    active_bound = xp.where(multipliers > 0, box.row_upper, box.row_lower)
    active_bound = active_bound if box.cones is None else box.cones.rows.put(active_bound, box.cones.apex)
    counts = xp.isfinite(active_bound)
    multipliers = xp.where(counts, multipliers, 0)
    gradient = xp.where(is_ray, 0, functions.gradient(point))
    jacobian = functions.jacobian(point)
    if box.cones is not None:
        multipliers = box.cones.balanced(multipliers, jacobian, len(point))
    slope = gradient + jacobian.transposed_times(multipliers)
    return Tangent(
        objective=xp.where(is_ray, 0, xp.sum(functions.objective(point))),
        complementarity=xp.where(counts, multipliers * (functions.rows(point) - active_bound), 0),
        slope=xp.where(xp.abs(slope) < _LAST_DIGITS * xp.abs(gradient), 0, slope),
        slope_terms=xp.abs(gradient) + jacobian.map(xp.abs).transposed_times(xp.abs(multipliers)),
        cancelled=xp.where(is_ray, _CANCELLED_RAY, _CANCELLED_SLOPE) * xp.where(strict, _STRICTLY, 1),
        is_ray=is_ray,
    )
