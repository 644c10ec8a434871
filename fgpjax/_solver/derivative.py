"""How a stage's solution moves with its problem: implicit differentiation of the KKT conditions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._numbers import Array
from .._tangents import push_forward
from .._trees import choose
from . import newton
from .problem import Problem, Result, binding_sides, largest

Pair = tuple[Array, Array]  # something per variable, and something per row

_TOUCHING = 1e-8  # a scaled distance under which a point is on a bound
_REGULARISATION = 1e-6  # its square must stay well above rounding; refinement removes its effect
_SOLVED, _STUCK = 1e-13, 1e-7  # a residual this small is done with, and one that changes this little is unreachable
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
    return _follow(problem, sides, (result.point, result.multipliers))


@jax.custom_jvp
def _follow(problem: Problem, faces: Pair, solution: Pair) -> Pair:
    return solution


@functools.partial(_follow.defjvp, symbolic_zeros=True)
def _follow_jvp(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    """First keep every bound that the point touches, then correct so that those that bind hold exactly.

    The bounds that bind settle the achievements. The others only choose among tied plans, and at a
    degenerate point they may contradict each other.
    """
    problem, faces, _ = primals
    solution = _follow(*primals)

    def correct(motion: Pair, face: Pair) -> tuple[Pair, None]:
        conditions = functools.partial(_conditions, face)
        drift = push_forward(conditions, (problem, solution), (tangents[0], motion))[1]
        product = jax.linearize(functools.partial(conditions, problem), solution)[1]
        solve = _least_squares(*lax.stop_gradient((problem, face, solution)))
        correction = lax.custom_linear_solve(product, drift, solve, symmetric=True)
        return jax.tree.map(jnp.subtract, motion, correction), None

    return solution, lax.scan(correct, jax.tree.map(jnp.zeros_like, solution), faces)[0]


def _conditions(face: Pair, problem: Problem, solution: Pair) -> Pair:
    """The KKT conditions on a face, arranged so that their Jacobian is symmetric."""
    (held, active), box, functions = face, problem.box, problem.functions
    wall = jnp.where(held > 0, box.upper, box.lower)
    point = jnp.where(held == 0, solution[0], wall)
    multipliers = jnp.where(active == 0, 0, solution[1])
    reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
    miss = functions.rows(point) - jnp.where(active > 0, box.row_upper, box.row_lower)
    return jnp.where(held == 0, reduced, solution[0] - wall), jnp.where(active == 0, solution[1], miss)


def _least_squares(problem: Problem, face: Pair, solution: Pair) -> Any:
    """The pseudo-inverse of the conditions' Jacobian, by refining a regularised solve."""
    free, active = face[0] == 0, face[1] != 0
    diagonal, coupling = problem.hessian(solution[0], jnp.where(active, solution[1], 0))
    softness = jnp.full(active.shape, _REGULARISATION)
    jacobian = problem.functions.jacobian(solution[0])
    regularised = newton.factorise(jacobian, free, active, diagonal + _REGULARISATION, softness, coupling)
    inside, split = jnp.concatenate([free, active]), [len(free)]

    def solve(product: Any, right: Pair) -> Pair:
        def refine(state: tuple) -> tuple:
            count, wanted, answer, residual, _ = state
            answer += jnp.concatenate(regularised(*jnp.split(residual, split)))
            new = jnp.where(inside, wanted - jnp.concatenate(product(tuple(jnp.split(answer, split)))), 0)
            # What refinement cannot reduce lies outside the range. Start again without it, since each pass
            # has added a large multiple of it to the answer.
            stuck = largest(new - residual) <= _STUCK * largest(new)
            wanted = jnp.where(stuck, wanted - new, wanted)
            answer, new = choose(stuck, (jnp.zeros_like(answer), wanted), (answer, new))
            return count + 1, wanted, answer, new, largest(new) > _SOLVED * jnp.maximum(size, jnp.minimum(largest(answer), 1e3 * size))

        whole = jnp.concatenate(right)
        wanted = jnp.where(inside, whole, 0)
        size = largest(wanted)
        start = 0, wanted, jnp.zeros_like(wanted), wanted, size > 0
        answer = lax.while_loop(lambda state: state[4] & (state[0] < _MOST_REFINEMENTS), refine, start)[2]
        top, bottom = jnp.split(jnp.where(inside, jnp.where(jnp.isfinite(answer), answer, 0), whole), split)
        return top, bottom

    return solve
