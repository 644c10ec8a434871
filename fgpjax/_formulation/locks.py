"""Confine later levels to the optima of an earlier one.

The optima of a convex stage are exactly the feasible points that keep its binding rows and bounds
and do not move along any direction in which the Lagrangian curves. Locking that face leaves no thin
slab for the next level to converge on or to leak through. Everything here is differentiable in the
point, so derivatives pass from level to level.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numbers import Array
from .._solver.matrices import Dense
from .._solver.problem import Box, Problem, Result, binding_sides
from .._tangents import with_slope_of
from .._trees import choose, replace
from .forms import OVER
from .stages import Region, Stages

_STRAIGHT = 1e-7  # a curve with less curvature than this, relative to its slope, is a line
_NEGLIGIBLE = 1e-8  # a weight or a curvature under this is noise from the multipliers
_INDEPENDENT = 1e-6  # a scaled vector with this much outside a span adds to it
_BACKSTOP = 2e-8  # room under a value row, clear of the solver's own error


def lock(stages: Stages, level: Array, problem: Problem, result: Result, solution: tuple[Array, Array]) -> Region:
    """The region for the next level. `solution` is the result's point and multipliers, perhaps with tangents."""
    point, multipliers = solution
    box, functions = problem.box, problem.functions
    values = functions.rows(point)
    # Rows hold only to the tolerance, so make room for the point itself: no later level can then be infeasible.
    row_lower = with_slope_of(jnp.minimum(box.row_lower, values), box.row_lower)
    row_upper = with_slope_of(jnp.maximum(box.row_upper, values), box.row_upper)
    box = Box(box.lower, box.upper, row_lower, row_upper)
    slack = None if stages.slack is None else stages.slack[level]
    if stages.value_rows is not None:
        given_up = 0 if slack is None else slack * stages.assembly.row_scale[stages.value_rows[0] + level]
        floor = values - jnp.where(given_up > 0, given_up, _BACKSTOP)
        is_level_row = (np.arange(len(values)) == stages.value_rows[0] + level) & (level < stages.levels - 1)
        box = replace(box, row_lower=jnp.where(is_level_row, floor, box.row_lower))
    loose = Region(box, functions.pins)
    if slack is not None and stages.needs_search:
        return loose  # the optima of a non-convex level need not lie on one face

    held, active = binding_sides(result)
    wall = jnp.where(held > 0, box.upper, box.lower)
    row_wall = with_slope_of(values, jnp.where(active > 0, box.row_upper, box.row_lower))
    lower, upper = _hold_curves(problem, result, point)
    face = Box(
        jnp.where(held == 0, lower, wall),
        jnp.where(held == 0, upper, wall),
        jnp.where(active == 0, box.row_lower, row_wall),
        jnp.where(active == 0, box.row_upper, row_wall),
    )
    tight = Region(face, None) if stages.table.is_affine else _hold_expressions(problem, face, point, multipliers)
    return tight if slack is None else choose(slack > 0, loose, tight)


def _hold_curves(problem: Problem, result: Result, point: Array) -> tuple[Array, Array]:
    """Fix each position whose curve counts and bends. One on an envelope's line may move along the line."""
    functions, lower, upper = problem.functions, problem.box.lower, problem.box.upper
    if not functions.curves.size:
        return lower, upper
    fixed = jnp.zeros(len(point), bool)
    for side, weight in functions.curve_weights(result.multipliers).items():
        counts = (jnp.abs(weight) > _NEGLIGIBLE) | (functions.curve_gain > 0)
        bends = jnp.abs(functions.curve(result.point, side, 2)) >= _STRAIGHT * functions.curve(result.point, side, 1)
        fixed |= functions.on_variables(counts & bends)
        line = functions.curves.over if side == OVER else functions.curves.under
        if line is not None:
            on_line = functions.on_variables(counts & (side * point[functions.curved_variables] <= side * line.end))
            end = jnp.where(on_line, functions.on_variables(line.end), side * jnp.inf)
            lower, upper = (lower, jnp.minimum(upper, end)) if side == OVER else (jnp.maximum(lower, end), upper)
    return jnp.where(fixed, point, lower), jnp.where(fixed, point, upper)


def _hold_expressions(problem: Problem, face: Box, point: Array, multipliers: Array) -> Region:
    """Forbid the directions within the face along which nonlinear expressions bend the Lagrangian."""
    functions, size = problem.functions, len(point)
    coupling, jacobian = functions.coupling(point, multipliers), functions.jacobian(point)
    if not isinstance(jacobian, Dense):
        # Two products show which variables bend on their own. The value row holds any other direction.
        probe = 1 + np.random.default_rng(0).random(size)
        diagonal = coupling(jnp.ones(size))
        fixed = (diagonal > _NEGLIGIBLE) & (jnp.abs(coupling(probe) / probe - diagonal) <= _NEGLIGIBLE * diagonal)
        lower, upper = jnp.where(fixed, point, face.lower), jnp.where(fixed, point, face.upper)
        return Region(replace(face, lower=lower, upper=upper), None)

    free = face.lower < face.upper
    kept = _span(jnp.where((face.row_lower == face.row_upper)[:, None] & free, jacobian.array, 0))
    within = jnp.diag(free.astype(float)) - kept.T @ kept
    hessian = jnp.where(free & free[:, None], jax.vmap(coupling)(jnp.eye(size)), 0)
    bends = (
        within
        @ hessian
        @ within
        / jnp.maximum(_NEGLIGIBLE / _INDEPENDENT, lax.stop_gradient(jnp.max(jnp.abs(hessian))))
    )
    pins = _span(jnp.concatenate([functions.pins, bends]))
    row_lower, row_upper = (bounds.at[-size:].set(pins @ point) for bounds in (face.row_lower, face.row_upper))
    # A plan with no freedom left is fixed outright: curved equalities can have a second root close by.
    is_plan = np.arange(size) < functions.first_lifted
    fixed = is_plan & (jnp.max(is_plan * (jnp.diag(within) - jnp.sum(pins**2, axis=0))) < _INDEPENDENT**2)
    lower, upper = jnp.where(fixed, point, face.lower), jnp.where(fixed, point, face.upper)
    return Region(Box(lower, upper, row_lower, row_upper), pins)


def _span(vectors: Array) -> Array:
    """A square matrix whose rows are an orthonormal basis of the vectors' span, then zeros."""

    def extract(rest: Array, _: None) -> tuple[Array, Array]:
        longest = rest[jnp.argmax(jnp.sum(rest**2, axis=1))]
        square = longest @ longest
        adds = square > _INDEPENDENT**2
        unit = jnp.where(adds, longest / jnp.sqrt(jnp.where(adds, square, 1)), 0)
        return rest - jnp.outer(rest @ unit, unit), unit

    return lax.scan(extract, vectors, length=vectors.shape[1])[1]
