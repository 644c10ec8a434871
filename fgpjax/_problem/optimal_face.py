"""Confine later levels to the optima of an earlier one.

The optima of a convex stage are exactly the feasible points that keep its binding rows and bounds
and do not move along any direction in which the Lagrangian curves (Mangasarian, 1988). Fixing that face leaves no
thin slab for the next level to converge on or to leak through.

Invariants: the level's own point is in the region that it leaves, so no later level can be infeasible. And everything
here is differentiable in that point, so derivatives pass from level to level.
"""

import numpy as np
from jax import Array, lax

from .._base.arrays import PerRow, PerVariable, Scalar
from .._base.backend import is_numpy, stop_gradient, xp
from .._base.indexing import at, pick
from .._base.loops import scan, vmap
from .._base.trees import choose, replace
from .._jax.derivatives import Moving, with_rule, with_slope_of
from .curves import OVER
from .functions import StageFunctions
from .levels import Region, Stages
from .matrices import Dense, Product, inverse_without_pivoting
from .stage import Box, Interval, Optimum, Result, Stage

_NEGLIGIBLE = 1e-8  # a weight or a curvature under this is noise from the multipliers
_INDEPENDENT = 1e-6  # a scaled vector with this much outside a span adds to it
BACKSTOP = 2e-8  # room under a value row, clear of the solver's own error


def fix_optimal_face(
    stages: Stages, level: Scalar, stage: Stage[StageFunctions], result: Result, optimum: Optimum
) -> Region:
    """The region for the next level. `optimum` is the result's, perhaps with tangents."""
    problem = stages.problem
    values = stage.functions.rows(optimum.point)
    box = _with_room_for(values, stage.box)
    slack = _slack(stages, level, values)
    box = _with_value_row(stages, level, values, slack, box)
    loose = Region(box, stage.functions.pins)
    if problem.slack is not None and problem.needs_search:
        return loose  # the optima of a non-convex level need not lie on one face

    unbound = _hold_curves(stage, result, optimum.point)
    if (atoms := stage.functions.atoms) is not None:
        is_held = atoms.held_by(xp.abs(result.binding.rows) * result.multipliers)
        unbound = choose(is_held, Interval(optimum.point, optimum.point), unbound)
    face = _on_binding_bounds(box, unbound, result, values)
    if box.cones is not None:
        face = _on_binding_rays(face, box, result, values)
    tight = Region(face, None) if problem.is_explicit else _hold_expressions(stage, face, optimum)
    return tight if problem.slack is None else choose(slack > 0, loose, tight)


def _with_room_for(values: PerRow, box: Box) -> Box:
    """Rows hold only to the tolerance, so widen them to the point itself."""
    row_lower = with_slope_of(xp.minimum(box.row_lower, values), box.row_lower)
    row_upper = with_slope_of(xp.maximum(box.row_upper, values), box.row_upper)
    return replace(box, row_lower=row_lower, row_upper=row_upper, cones=box.cones and box.cones.with_room_for(values))


def _slack(stages: Stages, level: Scalar, values: PerRow) -> Scalar | float:
    """What later levels may give up of a level, in the scaled units of its value row."""
    problem = stages.problem
    if problem.slack is None or problem.first_value_row is None:
        return 0.0
    row = xp.minimum(problem.first_value_row + level, problem.height - 1)  # the last level has none
    row_scale = pick(stages.scaling.row_scale, row)
    optimum = pick(values, row) / row_scale + pick(stages.shift, row)
    return pick(problem.slack_at(optimum), level) * row_scale


def _with_value_row(stages: Stages, level: Scalar, values: PerRow, slack: Scalar | float, box: Box) -> Box:
    """Keep the level's value to within its slack, if the problem has rows for that."""
    problem = stages.problem
    if problem.first_value_row is None:
        return box
    row = problem.first_value_row + level
    floor = values - xp.where(slack > 0, slack, BACKSTOP)
    is_level_row = (row == np.arange(len(values))) & (level < problem.levels - 1)
    return replace(box, row_lower=xp.where(is_level_row, floor, box.row_lower))


def _on_binding_bounds(box: Box, unbound: Interval, result: Result, values: PerRow) -> Box:
    """Fix what binds where it is. The other variables get the bounds `unbound`."""
    binding = result.binding
    wall = xp.where(binding.variables > 0, box.upper, box.lower)
    row_wall = with_slope_of(values, xp.where(binding.rows > 0, box.row_upper, box.row_lower))
    return Box(
        lower=xp.where(binding.variables == 0, unbound.lower, wall),
        upper=xp.where(binding.variables == 0, unbound.upper, wall),
        row_lower=xp.where(binding.rows == 0, box.row_lower, row_wall),
        row_upper=xp.where(binding.rows == 0, box.row_upper, row_wall),
    )


def _on_binding_rays(face: Box, box: Box, result: Result, values: PerRow) -> Box:
    """A cone's rows keep their bounds, and it is fixed as a whole."""
    assert box.cones is not None
    is_cones = box.cones.rows.mask(len(values))
    return replace(
        face,
        row_lower=xp.where(is_cones, box.row_lower, face.row_lower),
        row_upper=xp.where(is_cones, box.row_upper, face.row_upper),
        cones=box.cones.on_optimal_face(values, result.multipliers, result.noise, sizes=1.0),
    )


def _hold_curves(stage: Stage[StageFunctions], result: Result, point: PerVariable) -> Interval:
    """Fix each position whose curve counts and is not straight. One on an envelope's line may move along the line."""
    functions = stage.functions
    lower = stage.box.lower
    upper = stage.box.upper
    if not functions.curves.size:
        return Interval(lower, upper)
    assert functions.curve_units is not None
    fixed = xp.zeros(len(point), bool)
    for side, weight in functions.curve_weights(result.multipliers).items():
        counts = (xp.abs(weight) * functions.curve_units.scale > _NEGLIGIBLE) | (functions.curve_gain > 0)
        fixed = fixed | functions.on_variables(counts & functions.curves_at(result.point, side).is_curved)
        line = functions.curves.line_on(side)
        if line is None:
            continue
        on_line = functions.on_variables(counts & (side * functions.positions(point) <= side * line.end))
        end = xp.where(on_line, functions.at_positions(line.end), side * xp.inf)
        if side == OVER:
            upper = xp.minimum(upper, end)
        else:
            lower = xp.maximum(lower, end)
    return Interval(xp.where(fixed, point, lower), xp.where(fixed, point, upper))


def _hold_expressions(stage: Stage[StageFunctions], face: Box, optimum: Optimum) -> Region:
    """Forbid the directions within the face along which nonlinear expressions make the Lagrangian curve."""
    functions = stage.functions
    point = optimum.point
    coupling = functions.coupling(point, optimum.multipliers)
    assert coupling is not None
    jacobian = functions.jacobian(point)
    if not isinstance(jacobian, Dense):  # the value row holds any other direction
        return Region(_fixed_at(point, _curved_alone(coupling, len(point)), face), None)

    assert functions.pins is not None
    within = _projection_onto(face, jacobian)
    pins = _span(xp.concatenate([functions.pins, _projected_hessian(coupling, face, within)]))
    row_lower = at(face.row_lower)[-len(pins) :].set(pins @ point)
    row_upper = at(face.row_upper)[-len(pins) :].set(pins @ point)
    # A plan with no freedom left is fixed outright: curved equalities can have a second root close by.
    is_plan = np.arange(len(point)) < functions.first_lifted
    freedom = xp.max(is_plan * (xp.diag(within) - xp.sum(pins**2, axis=0)))
    face = _fixed_at(point, (freedom < _INDEPENDENT**2) & is_plan, face)
    return Region(replace(face, row_lower=row_lower, row_upper=row_upper), pins)


def _fixed_at(point: PerVariable, fixed: PerVariable, box: Box) -> Box:
    return replace(box, lower=xp.where(fixed, point, box.lower), upper=xp.where(fixed, point, box.upper))


def _curved_alone(coupling: Product, size: int) -> PerVariable:
    """The variables in which the Lagrangian curves, and that are coupled to no other, as two products show."""
    probe = xp.asarray(1 + np.random.default_rng(0).random(size))
    diagonal = coupling(xp.ones(size))
    is_alone = xp.abs(coupling(probe) / probe - diagonal) <= _NEGLIGIBLE * diagonal
    return (diagonal > _NEGLIGIBLE) & is_alone


def _projection_onto(face: Box, jacobian: Dense) -> Array:
    """`[variables, variables]`: the projection onto the directions that stay on a face."""
    free = face.lower < face.upper
    is_equality = face.row_lower == face.row_upper
    blocked = _span(xp.where(is_equality[:, None] & free, jacobian.array, 0))
    return xp.diag(free.astype(float)) - blocked.T @ _dual_basis(blocked)


def _dual_basis(basis: Array) -> Array:
    """The rows of a `_span`, times the inverse of their Gram matrix. That is the identity, but it has derivatives."""
    if is_numpy():
        return basis
    gram = basis @ basis.T + xp.diag(1.0 * xp.all(basis == 0, axis=1))
    return lax.custom_linear_solve(lambda rows: gram @ rows, basis, lambda _, rows: rows, symmetric=True)


def _projected_hessian(coupling: Product, face: Box, within: Array) -> Array:
    """The Hessian within the face, scaled so that noise adds nothing to a span."""
    free = face.lower < face.upper
    hessian = xp.where(free & free[:, None], vmap(coupling)(xp.eye(len(free))), 0)
    size = xp.maximum(_NEGLIGIBLE / _INDEPENDENT, stop_gradient(xp.max(xp.abs(hessian))))
    return within @ hessian @ within / size


def _span(vectors: Array) -> Array:
    """A square matrix whose rows are an orthonormal basis of the vectors' span, then zeros.

    As the vectors move, each row moves as the same blend of them. So the rows keep the span, but not their angles.
    """

    def extract(rest: Array, _: None) -> tuple[Array, tuple[PerVariable, Scalar]]:
        source = xp.argmax(xp.sum(rest**2, axis=1))
        square = rest[source] @ rest[source]
        adds = square > _INDEPENDENT**2
        unit = xp.where(adds, rest[source] / xp.sqrt(xp.where(adds, square, 1)), 0)
        return rest - xp.outer(rest @ unit, unit), (unit, source)

    _, extracted = scan(extract, stop_gradient(vectors), length=vectors.shape[1])
    basis, sources = extracted
    return basis if is_numpy() else with_rule(_span_motion, basis, vectors[sources])


def _span_motion(basis: Array, sources: Array, moving: Moving) -> Array:
    basis, sources = stop_gradient((basis, sources))
    is_zero = xp.all(basis == 0, axis=1)
    triangle = xp.where(is_zero[:, None], xp.eye(len(basis)), xp.tril(sources @ basis.T))
    (motion,) = moving.values()
    return xp.where(is_zero[:, None], 0, inverse_without_pivoting(triangle)) @ motion
