"""The pseudo-inverse of a KKT matrix, which ties and repeated rows make singular.

A regularised system is factorised once, and iterative refinement removes the regularisation (iterated Tikhonov).
The answer has no part in the null space, so forward and reverse mode are each other's transposes even at a kink.
"""

from collections.abc import Callable

import jax
import numpy as np

from .._base.arrays import Flag, Scalar
from .._base.backend import xp
from .._base.finite import finite_or_zero
from .._base.loops import while_loop
from .._base.trees import pytree
from . import newton
from .problem import Face, Stage, largest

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


def pseudo_inverse(stage: Stage, face: Face, solution: jax.Array) -> Callable[[newton.Product, jax.Array], jax.Array]:
    """A solver for the KKT matrix on a face, given the product with it. Off the face, that matrix is the identity."""
    free = face.variables == 0
    active = face.rows != 0
    point, multipliers = xp.split(solution, [len(free)])
    diagonal, coupling = stage.hessian(point, xp.where(active, multipliers, 0))
    jacobian = stage.functions.jacobian(point)
    softness = xp.full(active.shape, _REGULARISATION)
    regularised = newton.factorise(jacobian, free, active, diagonal + _REGULARISATION, softness, coupling)
    on_face = xp.append(free, active)
    signs = np.repeat([1.0, -1.0], [len(free), len(active)])  # of the regularisation

    def refine(product: newton.Product, state: _Refinement) -> _Refinement:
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

    def solve(product: newton.Product, right: jax.Array) -> jax.Array:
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
