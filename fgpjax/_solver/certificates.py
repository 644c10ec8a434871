"""What a point and its multipliers prove: optimality, a bound, or infeasibility."""

import jax.numpy as jnp

from .._numbers import Array
from .matrices import Matrix
from .problem import Box, Problem, largest, projected
from .subproblem import ROUNDING, Position, rounding

_FAR = 1e7  # a convex problem with no feasible point within this scaled distance has none
_NEAR = 1e2  # and a non-convex one is stuck if its linear model has none within this
_PARALLEL = 1e-10  # rows that cancel to this share are taken to cancel
_SMALLEST_GAP = 1e-12  # under this, a gap between rows may be rounding


def kkt_residual(problem: Problem, point: Array, multipliers: Array) -> tuple[Array, Array, Array]:
    """The primal and the dual residual, and the reduced gradient, all evaluated afresh.

    The primal residual covers bounds, rows, and the complementarity of the multipliers.
    """
    box, functions = problem.box, problem.functions
    values = functions.rows(point)
    reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
    miss = jnp.abs(values - jnp.clip(values + multipliers, box.row_lower, box.row_upper))
    outside = largest(point - jnp.clip(point, box.lower, box.upper))
    primal = jnp.max(miss - rounding(problem, point, values + multipliers))
    return jnp.maximum(primal, outside), largest(projected(reduced, point, box)), reduced


def _held_rows(position: Position, multipliers: Array) -> Array:
    """Each multiplier times its row's distance from the bound on its side."""
    distance = jnp.where(multipliers > 0, position.over_upper, jnp.where(multipliers < 0, position.over_lower, 0))
    return jnp.sum(multipliers * distance)


def _room(gradient: Array, point: Array, box: Box) -> Array:
    """How far each variable can go downhill."""
    return jnp.where(gradient > 0, point - box.lower, box.upper - point)


def lower_bound(problem: Problem, position: Position, multipliers: Array, reduced: Array, tolerance: float) -> Array:
    """A value that a convex objective cannot go under, valid however far the point is from optimal.

    It is the least of the Lagrangian's tangent over the box. A slope within the tolerance counts as
    zero along a variable with no bound.
    """
    room = _room(reduced, position.point, problem.box)
    fall = jnp.where(jnp.abs(reduced) <= jnp.where(room > _FAR, tolerance, 0), 0, jnp.abs(reduced) * room)
    return jnp.sum(problem.functions.objective(position.point) - fall) + _held_rows(position, multipliers)


def is_infeasible(
    problem: Problem, position: Position, jacobian: Matrix, estimate: Array, previous: Array, tolerance: Array
) -> Array:
    """Farkas' test on the multipliers' step: a blend of the rows that no point in the box can satisfy."""
    ray = estimate - previous
    ray = jnp.where(ray * estimate > 0, ray, 0)
    blend = jacobian.transposed_times(ray)
    room = _room(blend, position.point, problem.box)
    reach = jnp.minimum(room, _FAR) if problem.convex else jnp.where(room > 0, _NEAR, 0)
    noise = _PARALLEL * largest(ray) + ROUNDING * largest(estimate)
    repair = jnp.sum(jnp.where(jnp.abs(blend) > noise, jnp.abs(blend) * reach, 0))
    return _held_rows(position, ray) - repair > jnp.sum(jnp.abs(ray) * jnp.maximum(tolerance, _SMALLEST_GAP))
