"""Smoothed derivatives: each bound acts as a spring, where the exact rule takes it as either rigid or absent.

At a vertex the plan does not move with the costs, so nothing can be learnt through it. On the central path of a
logarithmic barrier it does: a bound with slack `s` and multiplier `z` resists a move with the stiffness `z / s`. Here
each pair is moved to `s z = smoothing^2` with `s - z` kept, which is the smoothing of Chen and Harker (1993), Kanzow
(1996) and Smale (1987). That takes no further solve. As the smoothing goes to 0, a regular optimum's exact derivative
is reached.
"""

from typing import NamedTuple

from jax import Array

from .._base.arrays import Scalar, finite_or_zero
from .._base.backend import stop_gradient, xp
from .._base.trees import replace
from .._jax.derivatives import with_slope_of
from .._problem.stage import Interval, Optimum, Result, Stage

_STIFFEST = 1e12


class Springs(NamedTuple):
    """The stiffness of each lower and each upper bound. One that is infinite, or an equality's, has none."""

    lower: Array
    upper: Array

    @property
    def total(self) -> Array:
        return self.lower + self.upper

    def force(self, values: Array, bounds: Interval) -> Array:
        over_lower = values - finite_or_zero(bounds.lower)
        over_upper = values - finite_or_zero(bounds.upper)
        return self.lower * over_lower + self.upper * over_upper


class StageSprings(NamedTuple):
    variables: Springs
    rows: Springs


def springs_at(stage: Stage, result: Result, smoothing: Scalar) -> StageSprings:
    stage = stop_gradient(stage)

    def stiffness(slack: Array, multiplier: Array) -> Array:
        """`z / s`, where `z s = smoothing^2`."""
        difference = slack - xp.maximum(multiplier, 0)
        larger = (xp.abs(difference) + xp.hypot(difference, 2 * smoothing)) / 2
        ratio = xp.maximum(xp.where(larger > 0, xp.square(smoothing / larger), 1), 1 / _STIFFEST)
        return xp.where(xp.isfinite(slack), xp.where(difference > 0, ratio, 1 / ratio), 0)

    def both(values: Array, bounds: Interval, pressure: Array) -> Springs:
        """A positive `pressure` is on the upper bound."""
        has_room = bounds.lower < bounds.upper
        return Springs(
            has_room * stiffness(values - bounds.lower, -pressure),
            has_room * stiffness(bounds.upper - values, pressure),
        )

    box = stage.box
    return StageSprings(
        variables=both(result.point, Interval(box.lower, box.upper), -result.reduced_gradient),
        rows=both(stage.functions.rows(result.point), box.rows, result.multipliers),
    )


def with_yielded_bounds(stage: Stage, result: Result, optimum: Optimum) -> Stage:
    """Give each binding bound the optimum's tangent, so that later levels hold the softened position."""
    box = stage.box
    binding = result.binding
    values = stage.functions.rows(optimum.point)

    def yielded(bound: Array, binds: Array, value: Array) -> Array:
        return xp.where(binds, with_slope_of(bound, value), bound)

    box = replace(
        box,
        lower=yielded(box.lower, binding.variables < 0, optimum.point),
        upper=yielded(box.upper, binding.variables > 0, optimum.point),
        row_lower=yielded(box.row_lower, binding.rows < 0, values),
        row_upper=yielded(box.row_upper, binding.rows > 0, values),
    )
    return replace(stage, box=box)
