"""The one linear system behind every step and every derivative.

On the free variables and the active rows, with J the Jacobian:

    (diag(diagonal) + coupling) step + J^T change = top
    J step - softness * change                    = bottom

Everywhere else, `step` and `change` are zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._compile import compute_once
from .._numbers import Array
from . import cholesky
from .matrices import Dense, Matrix, Sparse

Solve = Callable[[Array, Array], tuple[Array, Array]]
Product = Callable[[Array], Array]

_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-6, 8.0, 1e20  # the search for a shift that makes a Hessian definite
_CG_TOLERANCE = 1e-10  # relative; whatever calls for more refines the answer itself
_MOST_COUPLED_STEPS = 200


def factorise(
    jacobian: Matrix, free: Array, active: Array, diagonal: Array, softness: Array, coupling: Product | None = None
) -> Solve:
    """Prepare to solve the system. `diagonal` and `softness` are positive; `coupling` may be indefinite."""
    if isinstance(jacobian, Dense) and (coupling is not None or len(active) > len(free)):
        return _over_variables(jacobian, free, active, diagonal, softness, coupling)
    if coupling is None:
        return _over_rows(jacobian, free, active, diagonal, softness)
    estimate = diagonal_estimate(coupling, len(free))
    precondition = _over_rows(jacobian, free, active, diagonal + estimate, softness)
    return _with_coupling(precondition, lambda step: jnp.where(free, coupling(step) - estimate * step, 0))


def diagonal_estimate(coupling: Product, size: int) -> Array:
    """A non-negative stand-in for a Hessian's diagonal, exact for a convex separable function."""
    return jnp.abs(coupling(jnp.ones(size)))


def _over_variables(
    jacobian: Dense, free: Array, active: Array, diagonal: Array, softness: Array, coupling: Product | None
) -> Solve:
    """Eliminate the rows, shifting the Hessian until the rest is positive definite."""
    identity = jnp.eye(len(free))
    stiffness = jnp.where(active, 1 / softness, 0)
    matrix = Dense(jacobian.array.T).gram(stiffness, free, jnp.where(free, diagonal, 1))
    if coupling is not None:
        matrix += jnp.where(free & free[:, None], jax.vmap(coupling)(identity), 0)

    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = attempt[0]
        return jnp.maximum(_FIRST_SHIFT, shift * _SHIFT_GROWTH), cholesky.factor(matrix + shift * identity)

    def failed(attempt: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(attempt[1][-1, -1]) & (attempt[0] < _LAST_SHIFT)

    if coupling is None:
        triangle = cholesky.factor(matrix)
    else:
        triangle = lax.while_loop(failed, retry, (jnp.zeros(()), jnp.full_like(matrix, jnp.nan)))[1]

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        step = cholesky.solve(triangle, jnp.where(free, top + jacobian.transposed_times(stiffness * bottom), 0))
        return step, stiffness * (jacobian.times(step) - bottom)

    return solve


def _over_rows(jacobian: Matrix, free: Array, active: Array, diagonal: Array, softness: Array) -> Solve:
    """Eliminate the variables, which leaves a system with one unknown per row."""
    give = compute_once(jnp.where(free, 1 / diagonal, 0))
    if isinstance(jacobian, Sparse) and not jacobian.layout.has_small_gram:
        scale = jacobian.map(jnp.square).times(give) + softness

        def product(change: Array) -> Array:
            return jnp.where(active, jacobian.times(give * jacobian.transposed_times(change)) + softness * change, 0)

        def invert(vector: Array) -> Array:
            limit = 2 * len(active)
            return jax.scipy.sparse.linalg.cg(product, vector, M=lambda r: r / scale, tol=_CG_TOLERANCE, maxiter=limit)[
                0
            ]
    else:
        triangle = cholesky.factor(jacobian.gram(give, active, softness))

        def invert(vector: Array) -> Array:
            return cholesky.solve(triangle, vector)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        change = invert(jnp.where(active, jacobian.times(give * top) - bottom, 0))
        return give * (top - jacobian.transposed_times(change)), change

    return solve


def _with_coupling(precondition: Solve, remainder: Product) -> Solve:
    """Conjugate gradients on the part of the Hessian that the preconditioner leaves out.

    The preconditioner's own product with each direction follows from a recurrence, so the stiff rows
    are never multiplied out. Negative curvature ends the loop.
    """

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        first = precondition(top, bottom)
        residual = -remainder(first[0])
        enough = _CG_TOLERANCE * jnp.maximum(jnp.linalg.norm(top), jnp.linalg.norm(residual))

        def iterate(state: tuple) -> tuple:
            count, answer, residual, direction, image, previous = state
            trial = precondition(residual, jnp.zeros_like(bottom))
            size = residual @ trial[0]
            direction = jax.tree.map(lambda new, old: new + size / previous * old, trial, direction)
            image = residual + size / previous * image
            product = image + remainder(direction[0])
            curvature = direction[0] @ product
            usable = (curvature > 0) & (size > 0)
            length = jnp.where(usable, size / curvature, 0)
            answer = jax.tree.map(lambda old, move: old + length * move, answer, direction)
            count = jnp.where(usable, count + 1, _MOST_COUPLED_STEPS)
            return count, answer, residual - length * product, direction, image, size

        def unfinished(state: tuple) -> Array:
            return (state[0] < _MOST_COUPLED_STEPS) & (jnp.linalg.norm(state[2]) > enough)

        zeros = jax.tree.map(jnp.zeros_like, first)
        return lax.while_loop(unfinished, iterate, (0, first, residual, zeros, zeros[0], jnp.ones(())))[1]

    return solve
