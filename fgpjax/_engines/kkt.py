"""The one linear system behind every step and every derivative.

On the free variables and the active rows, with J the Jacobian:

    (diag(diagonal) + coupling) step + J^T change = top
    J step - softness * change                    = bottom

Everywhere else, `step` and `change` are zero. One side is eliminated, which leaves a definite system.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import at, gather
from .._base.loops import in_turn, vmap, while_loop
from .._problem.matrices import Blocks, Dense, Matrix, Product, Sparse
from . import cholesky

# The search for a shift that makes a Hessian definite.
_FIRST_SHIFT = 1e-6
_SHIFT_GROWTH = 8.0
_LAST_SHIFT = 1e20  # a matrix that needs more holds a NaN

# Conjugate gradients.
_CG_TOLERANCE = 1e-10  # relative; whatever calls for more refines the answer itself
_MOST_COUPLED_STEPS = 200


class Move(NamedTuple):
    """The system's unknowns."""

    step: PerVariable
    change: PerRow


Solve = Callable[[PerVariable, PerRow], Move]  # from `top` and `bottom`


class Direction(NamedTuple):
    """Where to step, a solver on the face that this leads to, and how many systems it took."""

    direction: PerVariable
    solve: Solve
    systems: Scalar


def factorise(
    jacobian: Matrix,
    free: PerVariable,
    active: PerRow,
    diagonal: PerVariable,
    softness: PerRow,
    coupling: Product | None = None,
) -> Solve:
    """Prepare to solve the system. `diagonal` and `softness` are positive; `coupling` may be indefinite."""
    if isinstance(jacobian, Dense) and (coupling is not None or len(active) > len(free)):
        return _over_variables(jacobian, free, active, diagonal, softness, coupling)
    if coupling is None:
        return _over_rows(jacobian, free, active, diagonal, softness)
    estimate = diagonal_estimate(coupling, len(free))
    precondition = _over_rows(jacobian, free, active, diagonal + estimate, softness)
    return _with_coupling(precondition, lambda step: xp.where(free, coupling(step) - estimate * step, 0))


def diagonal_estimate(coupling: Product, size: int) -> PerVariable:
    """A non-negative stand-in for a Hessian's diagonal, exact for a convex separable function."""
    return xp.abs(coupling(xp.ones(size)))


def _over_variables(
    jacobian: Dense,
    free: PerVariable,
    active: PerRow,
    diagonal: PerVariable,
    softness: PerRow,
    coupling: Product | None,
) -> Solve:
    """Eliminate the rows, which leaves a system with one unknown per variable."""
    stiffness = xp.where(active, 1 / softness, 0)
    matrix = Dense(jacobian.array.T).gram(stiffness, free, xp.where(free, diagonal, 1))
    if coupling is None:
        triangle = cholesky.factor(matrix)
    else:
        hessian = vmap(coupling)(xp.eye(len(free)))
        triangle = _shifted_factor(matrix + xp.where(free & free[:, None], hessian, 0))

    def solve(top: PerVariable, bottom: PerRow) -> Move:
        right = xp.where(free, top + jacobian.transposed_times(stiffness * bottom), 0)
        step = cholesky.solve(triangle, right)
        return Move(step, stiffness * (jacobian.times(step) - bottom))

    return solve


class _Shifted(NamedTuple):
    next_shift: Scalar
    triangle: jax.Array  # [variables, variables]


def _shifted_factor(matrix: jax.Array) -> jax.Array:
    """The factor of a matrix, with as much added to its diagonal as it takes to have one."""
    identity = xp.eye(len(matrix))

    def retry(attempt: _Shifted) -> _Shifted:
        triangle = cholesky.factor(matrix + attempt.next_shift * identity)
        return _Shifted(xp.maximum(_FIRST_SHIFT, attempt.next_shift * _SHIFT_GROWTH), triangle)

    def has_failed(attempt: _Shifted) -> Flag:
        return ~xp.isfinite(attempt.triangle[-1, -1]) & (attempt.next_shift < _LAST_SHIFT)

    return while_loop(has_failed, retry, _Shifted(xp.zeros(()), xp.full_like(matrix, xp.nan))).triangle


def _over_rows(jacobian: Matrix, free: PerVariable, active: PerRow, diagonal: PerVariable, softness: PerRow) -> Solve:
    """Eliminate the variables, which leaves a system with one unknown per row."""
    if isinstance(jacobian, Sparse) and (blocks := jacobian.layout.blocks) is not None:
        by_blocks = _without_border_rows(jacobian, blocks, free, active, diagonal, softness)
        places = blocks.border.rows
        return _with_border_rows(by_blocks, jacobian, places, active, softness) if len(places) else by_blocks
    give = xp.where(free, 1 / diagonal, 0)
    invert: Product
    if isinstance(jacobian, Sparse) and not jacobian.layout.has_small_gram:
        invert = _iterative_inverse(jacobian, give, active, softness)
    else:
        invert = functools.partial(cholesky.solve, cholesky.factor(jacobian.gram(give, active, softness)))

    def solve(top: PerVariable, bottom: PerRow) -> Move:
        change = invert(xp.where(active, jacobian.times(give * top) - bottom, 0))
        return Move(give * (top - jacobian.transposed_times(change)), change)

    return solve


class _Gradients(NamedTuple):
    turns: Scalar
    answer: PerRow
    residual: PerRow
    direction: PerRow
    size: Scalar  # of the residual, in the preconditioner's norm


def _iterative_inverse(jacobian: Sparse, give: PerVariable, active: PerRow, softness: PerRow) -> Product:
    """Conjugate gradients on the system over the rows, preconditioned by its diagonal."""
    diagonal = jacobian.map(xp.square).times(give) + softness

    def product(change: PerRow) -> PerRow:
        return xp.where(active, jacobian.times(give * jacobian.transposed_times(change)) + softness * change, 0)

    def iterate(state: _Gradients) -> _Gradients:
        image = product(state.direction)
        length = state.size / (state.direction @ image)
        residual = state.residual - length * image
        size = residual @ (residual / diagonal)
        direction = residual / diagonal + size / state.size * state.direction
        return _Gradients(state.turns + 1, state.answer + length * state.direction, residual, direction, size)

    def invert(right: PerRow) -> PerRow:
        enough = _CG_TOLERANCE**2 * (right @ right)

        def is_unfinished(state: _Gradients) -> Flag:
            return (state.residual @ state.residual > enough) & (state.turns < 2 * len(active))

        start = _Gradients(xp.int32(0), xp.zeros_like(right), right, right / diagonal, right @ (right / diagonal))
        return while_loop(is_unfinished, iterate, start).answer

    return invert


class _Conjugate(NamedTuple):
    turns: Scalar
    answer: Move
    residual: PerVariable
    direction: Move
    image: PerVariable  # the preconditioner's matrix times the direction
    size: Scalar  # of the last residual, in the preconditioner's norm


def _with_coupling(precondition: Solve, remainder: Product) -> Solve:
    """Conjugate gradients on the part of the Hessian that the preconditioner leaves out.

    The preconditioner's own product with each direction follows from a recurrence, so the stiff rows
    are never multiplied out. Negative curvature ends the loop.
    """

    def iterate(state: _Conjugate) -> _Conjugate:
        trial = precondition(state.residual, xp.zeros_like(state.answer.change))
        size = state.residual @ trial.step
        direction = _plus(trial, size / state.size, state.direction)
        image = state.residual + size / state.size * state.image
        product = image + remainder(direction.step)
        curvature = direction.step @ product
        is_usable = (curvature > 0) & (size > 0)
        length = xp.where(is_usable, size / curvature, 0)
        return _Conjugate(
            turns=xp.where(is_usable, state.turns + 1, _MOST_COUPLED_STEPS),
            answer=_plus(state.answer, length, direction),
            residual=state.residual - length * product,
            direction=direction,
            image=image,
            size=size,
        )

    def solve(top: PerVariable, bottom: PerRow) -> Move:
        first = precondition(top, bottom)
        residual = -remainder(first.step)
        enough = _CG_TOLERANCE * xp.maximum(xp.linalg.norm(top), xp.linalg.norm(residual))

        def is_unfinished(state: _Conjugate) -> Flag:
            return (state.turns < _MOST_COUPLED_STEPS) & (xp.linalg.norm(state.residual) > enough)

        still = jax.tree.map(xp.zeros_like, first)
        start = _Conjugate(xp.int32(0), first, residual, direction=still, image=still.step, size=xp.ones(()))
        return while_loop(is_unfinished, iterate, start).answer

    return solve


def _plus(move: Move, factor: Scalar, other: Move) -> Move:
    return Move(move.step + factor * other.step, move.change + factor * other.change)


# A bordered block-diagonal system is solved in time that grows in proportion to the number of blocks.
# Each block's own variables are eliminated, and its rows factorised. The border's columns, and then its rows, each
# leave one small system (a Schur complement).


def _without_border_rows(
    jacobian: Sparse, blocks: Blocks, free: PerVariable, active: PerRow, diagonal: PerVariable, softness: PerRow
) -> Solve:
    linking = blocks.border.columns
    entries = jacobian.layout.entries(jacobian)
    is_active = _picked(active, blocks.rows, False)
    give = _picked(xp.where(free, 1 / diagonal, 0), blocks.columns, 0.0)
    own = is_active[..., None] * _picked(entries, blocks.own, 0.0)
    bordering = is_active[..., None] * _picked(entries, blocks.bordering, 0.0) * free[linking]

    grams = (own * give[:, None]) @ own.swapaxes(1, 2)
    triangles = cholesky.factor(grams + _picked(softness, blocks.rows, 1.0)[..., None] * np.eye(grams.shape[-1]))
    responses = cholesky.solve_many(triangles, bordering)
    stiffness = xp.tensordot(bordering, responses, ((0, 1), (0, 1))) + xp.diag(xp.where(free, diagonal, 1)[linking])
    triangle = cholesky.factor(stiffness)

    def solve(top: PerVariable, bottom: PerRow) -> Move:
        own_top = _picked(top, blocks.columns, 0.0)
        right = xp.sum(own * (give * own_top)[:, None], axis=2) - is_active * _picked(bottom, blocks.rows, 0.0)
        change = cholesky.solve(triangles, right)
        force = xp.where(free, top, 0)[linking] - xp.einsum("bik,bi->k", bordering, change)
        shared = cholesky.solve(triangle, force) if len(linking) else force
        change = change + responses @ shared
        steps = give * (own_top - xp.sum(own * change[..., None], axis=1))
        step = at(_restored(steps, blocks.columns, len(top)))[linking].set(shared)
        return Move(step, _restored(change, blocks.rows, len(bottom)))

    return solve


def _with_border_rows(inner: Solve, jacobian: Sparse, places: np.ndarray, active: PerRow, softness: PerRow) -> Solve:
    units = (places[:, None] == np.arange(len(active))).astype(float)
    rows = vmap(jacobian.transposed_times)(active * units)
    steps, changes = in_turn(lambda row: inner(row, xp.zeros_like(softness)), rows)
    triangle = cholesky.factor(rows @ steps.T + xp.diag(softness[places]))

    def solve(top: PerVariable, bottom: PerRow) -> Move:
        step, change = inner(top, bottom)
        forces = cholesky.solve(triangle, rows @ step - xp.where(active, bottom, 0)[places])
        return Move(step - forces @ steps, change + forces @ (units - changes))

    return solve


def _picked(vector: Array, places: np.ndarray, padding: float) -> Array:
    return gather(xp.append(vector, padding), places)


def _restored(values: Array, places: np.ndarray, size: int) -> Array:
    """Undo `_picked`, with 0 for what is in no block."""
    sources = np.full(size + 1, places.size)
    sources[places.reshape(-1)] = np.arange(places.size)
    return _picked(values.reshape(-1), sources[:size], 0.0)
