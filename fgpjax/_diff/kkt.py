"""How a stage's solution moves with its problem: implicit differentiation of the KKT conditions (Fiacco, 1983).

On a fixed face the conditions are equations, so their tangent is one linear system. The tangent first keeps every
bound that the point touches, and is then corrected so that those that bind hold exactly. The latter settle the
achievements. The others only choose among tied plans, and may contradict each other.

A `solution` here is the point followed by the multipliers, as one vector.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from .._base.arrays import Flag, Scalar, finite_or_zero, inverse
from .._base.backend import stop_gradient, xp
from .._base.loops import scan, while_loop
from .._base.trees import pytree
from .._engines.kkt import factorise
from .._engines.lagrangian.cones import smooth_around
from .._jax.derivatives import Moving, push_forward, with_rule
from .._problem.matrices import Product
from .._problem.stage import Face, Interval, Optimum, Result, Stage, largest
from .smoothing import StageSprings, springs_at

_TOUCHING = 1e-8  # a scaled distance under which a point is on a bound


class _ActiveSets(NamedTuple):
    stage: Stage
    faces: Face  # stacked: the bounds that are touched, then those that bind. With springs, the equalities alone.
    springs: StageSprings | None


def follow(stage: Stage, result: Result, smoothing: Scalar | None) -> Optimum:
    """The result's point and multipliers, as differentiable functions of the problem."""
    stage, result = smooth_around(stage, result)
    box = stop_gradient(stage.box)
    values = stop_gradient(stage.functions.rows(result.point))
    binding = result.binding
    faces = Face(
        variables=_touching_then_binding(result.point, box.lower, box.upper, binding.variables),
        rows=_touching_then_binding(values, box.row_lower, box.row_upper, binding.rows),
    )
    springs = None
    if smoothing is not None:
        springs = springs_at(stage, result, smoothing)
        rows = xp.where(springs.rows.total > 0, 1, faces.rows[1:])
        faces = Face(xp.where(springs.variables.total > 0, 0, faces.variables[1:]), rows)
    solution = with_rule(_motion, xp.append(result.point, result.multipliers), _ActiveSets(stage, faces, springs))
    return Optimum(*xp.split(solution, [len(result.point)]))


def touched_sides(values: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """-1 for each value that is on its lower bound, 1 on its upper, and else 0."""
    return xp.where(values - lower <= _TOUCHING, -1, xp.where(upper - values <= _TOUCHING, 1, 0))


def _touching_then_binding(value: jax.Array, lower: jax.Array, upper: jax.Array, binding: jax.Array) -> jax.Array:
    touching = touched_sides(value, lower, upper)
    binding = xp.where((binding == 0) & (lower == upper), -1, binding)
    return xp.stack([xp.where(binding == 0, touching, binding), binding])


def _motion(solution: jax.Array, inputs: _ActiveSets, moving: Moving) -> jax.Array:
    """The solution's tangent."""

    def correct(motion: jax.Array, face: Face) -> tuple[jax.Array, None]:
        _, product = jax.linearize(functools.partial(_conditions, face, inputs), solution)
        push = push_forward(lambda moved: _conditions(face, moved, solution), inputs, moving)
        solve = _pseudo_inverse(*stop_gradient((inputs, face, solution)))
        correction = lax.custom_linear_solve(product, product(motion) + push, solve, symmetric=True)
        return motion - correction, None

    motion, _ = scan(correct, xp.zeros_like(solution), inputs.faces)
    return motion


def _conditions(face: Face, inputs: _ActiveSets, solution: jax.Array) -> jax.Array:
    """The KKT conditions on a face, arranged so that their Jacobian is symmetric."""
    box = inputs.stage.box
    functions = inputs.stage.functions
    unknown = Optimum(*xp.split(solution, [len(face.variables)]))
    is_free = face.variables == 0
    is_idle = face.rows == 0
    wall = xp.where(face.variables > 0, box.upper, box.lower)
    row_wall = xp.where(face.rows > 0, box.row_upper, box.row_lower)

    point = xp.where(is_free, unknown.point, wall)
    multipliers = xp.where(is_idle, 0, unknown.multipliers)
    reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
    values = functions.rows(point)
    misses = values - row_wall
    if (springs := inputs.springs) is not None:
        reduced = reduced + springs.variables.force(point, Interval(box.lower, box.upper))
        stretch = (springs.rows.force(values, box.rows) - multipliers) * inverse(springs.rows.total)
        misses = xp.where(springs.rows.total > 0, stretch, misses)
    return xp.append(xp.where(is_free, reduced, unknown.point - wall), xp.where(is_idle, unknown.multipliers, misses))


# The pseudo-inverse of a KKT matrix, which ties and repeated rows make singular.
# A regularised system is factorised once, and iterative refinement removes the regularisation (iterated Tikhonov).
# The answer has no part in the null space, so forward and reverse mode are each other's transposes even at a kink.


_REGULARISATION = 1e-6  # its square must stay well above rounding
_SOLVED = 1e-13  # of the answer's size: a residual this small is done with
_MOST_GROWTH = 1e3  # an answer's size counts only up to this many times the right-hand side's
_STUCK = 1e-2  # a residual that a pass changes by less than this share is out of reach
_CLEAN = 1e-8  # of the answer's size: after a step this small, what is left in the null space does not matter
_MOST_CLEANINGS = 3  # each gains two digits or more
_MOST_PASSES = 54


@pytree
class _Refinement:
    """Each vector is `[variables + rows]`."""

    wanted: jax.Array  # the right-hand side, less what has been found to lie outside the range
    answer: jax.Array
    residual: jax.Array
    passes: Scalar
    age: Scalar  # the passes since the answer was last zero
    is_clean: Flag


def _pseudo_inverse(inputs: _ActiveSets, face: Face, solution: jax.Array) -> Callable[[Product, jax.Array], jax.Array]:
    """A solver for the KKT matrix on a face, given the product with it. Off the face, that matrix is the identity."""
    stage = inputs.stage
    free = face.variables == 0
    active = face.rows != 0
    point, multipliers = xp.split(solution, [len(free)])
    diagonal, coupling = stage.hessian(point, xp.where(active, multipliers, 0))
    jacobian = stage.functions.jacobian(point)
    softness = xp.full(active.shape, _REGULARISATION)
    if (springs := inputs.springs) is not None:
        diagonal = diagonal + springs.variables.total
        softness = softness + inverse(springs.rows.total)
    regularised = factorise(jacobian, free, active, diagonal + _REGULARISATION, softness, coupling)
    on_face = xp.append(free, active)
    signs = np.repeat([1.0, -1.0], [len(free), len(active)])  # of the regularisation

    def refine(product: Product, state: _Refinement) -> _Refinement:
        # Rounding in the first pass leaves a part in the null space, which the true residual cannot show.
        # So the next passes correct the regularised system, whose answer has no such part.
        is_cleaning = (state.age > 0) & ~state.is_clean
        unmet = state.residual - xp.where(is_cleaning, _REGULARISATION * signs * state.answer, 0)
        step = xp.append(*regularised(*xp.split(unmet, [len(free)])))
        answer = state.answer + step
        residual = xp.where(on_face, state.wanted - product(answer), 0)

        # What refinement cannot reduce lies outside the range, and the step is a large multiple of it.
        # That gives its direction to many digits, so take it out and start again.
        is_stuck = ~is_cleaning & (largest(residual - state.residual) <= _STUCK * largest(residual))
        outside = signs * step
        reachable = state.wanted - outside * (outside @ residual) / (outside @ outside)
        has_settled = (largest(step) <= _CLEAN * largest(answer)) | (state.age >= _MOST_CLEANINGS)
        return _Refinement(
            wanted=xp.where(is_stuck, reachable, state.wanted),
            answer=xp.where(is_stuck, 0, answer),
            residual=xp.where(is_stuck, reachable, residual),
            passes=state.passes + 1,
            age=xp.where(is_stuck, 0, state.age + 1),
            is_clean=~is_stuck & (state.is_clean | has_settled),
        )

    def solve(product: Product, right: jax.Array) -> jax.Array:
        wanted = xp.where(on_face, right, 0)
        size = largest(wanted)

        def is_unfinished(state: _Refinement) -> Flag:
            enough = _SOLVED * xp.clip(largest(state.answer), size, _MOST_GROWTH * size)
            return (largest(state.residual) > enough) & (state.passes < _MOST_PASSES)

        none = xp.int32(0)
        start = _Refinement(wanted, xp.zeros_like(wanted), wanted, passes=none, age=none, is_clean=xp.array(False))
        answer = while_loop(is_unfinished, lambda state: refine(product, state), start).answer
        return xp.where(on_face, finite_or_zero(answer), right)

    return solve
