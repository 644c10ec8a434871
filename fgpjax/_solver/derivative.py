"""How a stage's solution moves with its problem: implicit differentiation of the KKT conditions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._numbers import Array
from .._tangents import Moving, push_forward, with_rule
from . import newton
from .problem import Problem, Result, binding_sides, largest

Pair = tuple[Array, Array]  # something per variable, and something per row

_TOUCHING = 1e-8  # a scaled distance under which a point is on a bound
_REGULARISATION = 1e-6  # its square must stay well above rounding; refinement removes its effect
_SOLVED, _STUCK = 1e-13, 1e-2  # a residual this small is done with, and one that changes this little is unreachable
_MOST_REFINEMENTS = 24


def follow(problem: Problem, result: Result) -> Pair:
    """The result's point and multipliers, as differentiable functions of the problem."""
    box, values = lax.stop_gradient((problem.box, problem.functions.rows(result.point)))

    def faces(value: Array, lower: Array, upper: Array, binding: Array) -> Array:
        touching = jnp.where(value - lower <= _TOUCHING, -1, jnp.where(upper - value <= _TOUCHING, 1, 0))
        binding = jnp.where((binding == 0) & (lower == upper), -1, binding)
        return jnp.stack([jnp.where(binding == 0, touching, binding), binding])

    variables, rows = binding_sides(result)
    sides = faces(result.point, box.lower, box.upper, variables), faces(values, box.row_lower, box.row_upper, rows)
    solution = with_rule(_motion, jnp.append(result.point, result.multipliers), (problem, sides))
    return solution[: len(variables)], solution[len(variables) :]


def _motion(solution: Array, inputs: tuple[Problem, Pair], moving: Moving) -> Array:
    """The tangent of the point, then of the multipliers.

    First keep every bound that the point touches, then correct so that those that bind hold exactly. The
    latter settle the achievements. The others only choose among tied plans, and may contradict each other.
    """
    problem, faces = inputs

    def correct(motion: Array, face: Pair) -> tuple[Array, None]:
        product = jax.linearize(functools.partial(_conditions, face, problem), solution)[1]
        drift = product(motion) + push_forward(lambda moved: _conditions(face, moved[0], solution), inputs, moving)
        solve = _least_squares(*lax.stop_gradient((problem, face, solution)))
        return motion - lax.custom_linear_solve(product, drift, solve, symmetric=True), None

    return lax.scan(correct, jnp.zeros_like(solution), faces)[0]


def _conditions(face: Pair, problem: Problem, solution: Array) -> Array:
    """The KKT conditions on a face, arranged so that their Jacobian is symmetric."""
    (held, active), box, functions = face, problem.box, problem.functions
    variables, rows = jnp.split(solution, [len(held)])
    wall = jnp.where(held > 0, box.upper, box.lower)
    point, multipliers = jnp.where(held == 0, variables, wall), jnp.where(active == 0, 0, rows)
    reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
    miss = functions.rows(point) - jnp.where(active > 0, box.row_upper, box.row_lower)
    return jnp.append(jnp.where(held == 0, reduced, variables - wall), jnp.where(active == 0, rows, miss))


def _least_squares(problem: Problem, face: Pair, solution: Array) -> Any:
    """The pseudo-inverse of the conditions' Jacobian, by refining a regularised solve."""
    free, active = face[0] == 0, face[1] != 0
    point, multipliers = jnp.split(solution, [len(free)])
    diagonal, coupling = problem.hessian(point, jnp.where(active, multipliers, 0))
    softness, inside = jnp.full(active.shape, _REGULARISATION), jnp.append(free, active)
    jacobian = problem.functions.jacobian(point)
    regularised = newton.factorise(jacobian, free, active, diagonal + _REGULARISATION, softness, coupling)

    def solve(product: newton.Product, right: Array) -> Array:
        def refine(state: tuple) -> tuple:
            count, wanted, answer, residual, _ = state
            step, change = regularised(*jnp.split(residual, [len(free)]))
            answer += jnp.append(step, change)
            new = jnp.where(inside, wanted - product(answer), 0)
            # What refinement cannot reduce lies outside the range, and each pass has added a large multiple of it
            # to the answer. That gives its direction to many digits, so take it out and start again.
            stuck = largest(new - residual) <= _STUCK * largest(new)
            outside = jnp.append(step, -change)
            wanted = jnp.where(stuck, wanted - outside * (outside @ new) / (outside @ outside), wanted)
            answer, new = jnp.where(stuck, 0, answer), jnp.where(stuck, wanted, new)
            return count + 1, wanted, answer, new, largest(new) > _SOLVED * jnp.clip(largest(answer), size, 1e3 * size)

        wanted = jnp.where(inside, right, 0)
        size = largest(wanted)
        start = 0, wanted, jnp.zeros_like(wanted), wanted, size > 0
        answer = lax.while_loop(lambda state: state[4] & (state[0] < _MOST_REFINEMENTS), refine, start)[2]
        return jnp.where(inside, jnp.where(jnp.isfinite(answer), answer, 0), right)

    return solve
