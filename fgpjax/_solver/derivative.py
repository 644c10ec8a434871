"""How a stage's solution moves with its problem: implicit differentiation of the KKT conditions (Fiacco, 1983).

On a fixed face the conditions are equations, so their tangent is one linear system. The tangent first keeps every
bound that the point touches, and is then corrected so that those that bind hold exactly. The latter settle the
achievements. The others only choose among tied plans, and may contradict each other.

A `solution` here is the point followed by the multipliers, as one vector.
"""

import functools
from typing import NamedTuple

import jax
from jax import lax

from .._base.backend import stop_gradient, xp
from .._base.loops import scan
from .._jax.rules import Moving, push_forward, with_rule
from .least_squares import pseudo_inverse
from .problem import Face, Optimum, Result, Stage
from .turning import smooth_around

TOUCHING = 1e-8  # a scaled distance under which a point is on a bound


class _Inputs(NamedTuple):
    stage: Stage
    faces: Face  # two, stacked: the bounds that are touched, then those that bind


def follow(stage: Stage, result: Result) -> Optimum:
    """The result's point and multipliers, as differentiable functions of the problem."""
    stage, result = smooth_around(stage, result)
    box = stop_gradient(stage.box)
    values = stop_gradient(stage.functions.rows(result.point))
    binding = result.binding
    faces = Face(
        variables=_touching_then_binding(result.point, box.lower, box.upper, binding.variables),
        rows=_touching_then_binding(values, box.row_lower, box.row_upper, binding.rows),
    )
    solution = with_rule(_motion, xp.append(result.point, result.multipliers), _Inputs(stage, faces))
    return Optimum(*xp.split(solution, [len(result.point)]))


def _touching_then_binding(value: jax.Array, lower: jax.Array, upper: jax.Array, binding: jax.Array) -> jax.Array:
    touching = xp.where(value - lower <= TOUCHING, -1, xp.where(upper - value <= TOUCHING, 1, 0))
    binding = xp.where((binding == 0) & (lower == upper), -1, binding)
    return xp.stack([xp.where(binding == 0, touching, binding), binding])


def _motion(solution: jax.Array, inputs: _Inputs, moving: Moving) -> jax.Array:
    """The solution's tangent."""

    def correct(motion: jax.Array, face: Face) -> tuple[jax.Array, None]:
        _, product = jax.linearize(functools.partial(_conditions, face, inputs.stage), solution)
        push = push_forward(lambda moved: _conditions(face, moved.stage, solution), inputs, moving)
        solve = pseudo_inverse(*stop_gradient((inputs.stage, face, solution)))
        correction = lax.custom_linear_solve(product, product(motion) + push, solve, symmetric=True)
        return motion - correction, None

    motion, _ = scan(correct, xp.zeros_like(solution), inputs.faces)
    return motion


def _conditions(face: Face, stage: Stage, solution: jax.Array) -> jax.Array:
    """The KKT conditions on a face, arranged so that their Jacobian is symmetric."""
    box = stage.box
    functions = stage.functions
    unknown = Optimum(*xp.split(solution, [len(face.variables)]))
    is_free = face.variables == 0
    is_idle = face.rows == 0
    wall = xp.where(face.variables > 0, box.upper, box.lower)
    row_wall = xp.where(face.rows > 0, box.row_upper, box.row_lower)

    point = xp.where(is_free, unknown.point, wall)
    multipliers = xp.where(is_idle, 0, unknown.multipliers)
    reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
    on_variables = xp.where(is_free, reduced, unknown.point - wall)
    on_rows = xp.where(is_idle, unknown.multipliers, functions.rows(point) - row_wall)
    return xp.append(on_variables, on_rows)
