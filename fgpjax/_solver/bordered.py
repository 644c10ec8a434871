"""The Newton system of a matrix that has `blocks`, in time that grows in proportion to their number.

Each block's own variables are eliminated, and its rows factorised. The border's columns, and then its rows, each leave
one small system (a Schur complement).
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from .._base.arrays import PerRow, PerVariable
from .._base.backend import xp
from .._base.indexing import at, gather
from .._base.loops import in_turn, vmap
from . import cholesky
from .blocks import Blocks
from .matrices import Sparse

Solve = Callable[[PerVariable, PerRow], tuple[PerVariable, PerRow]]  # as in `newton`


def factorise_bordered(
    jacobian: Sparse, blocks: Blocks, free: PerVariable, active: PerRow, diagonal: PerVariable, softness: PerRow
) -> Solve:
    solve = _without_border_rows(jacobian, blocks, free, active, diagonal, softness)
    places = blocks.border.rows
    return _with_border_rows(solve, jacobian, places, active, softness) if len(places) else solve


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

    def solve(top: PerVariable, bottom: PerRow) -> tuple[PerVariable, PerRow]:
        own_top = _picked(top, blocks.columns, 0.0)
        right = xp.sum(own * (give * own_top)[:, None], axis=2) - is_active * _picked(bottom, blocks.rows, 0.0)
        change = cholesky.solve(triangles, right)
        force = xp.where(free, top, 0)[linking] - xp.einsum("bik,bi->k", bordering, change)
        shared = cholesky.solve(triangle, force) if len(linking) else force
        change = change + responses @ shared
        steps = give * (own_top - xp.sum(own * change[..., None], axis=1))
        step = at(_restored(steps, blocks.columns, len(top)))[linking].set(shared)
        return step, _restored(change, blocks.rows, len(bottom))

    return solve


def _with_border_rows(inner: Solve, jacobian: Sparse, places: np.ndarray, active: PerRow, softness: PerRow) -> Solve:
    units = (places[:, None] == np.arange(len(active))).astype(float)
    rows = vmap(jacobian.transposed_times)(active * units)
    steps, changes = in_turn(lambda row: inner(row, xp.zeros_like(softness)), rows)
    triangle = cholesky.factor(rows @ steps.T + xp.diag(softness[places]))

    def solve(top: PerVariable, bottom: PerRow) -> tuple[PerVariable, PerRow]:
        step, change = inner(top, bottom)
        forces = cholesky.solve(triangle, rows @ step - xp.where(active, bottom, 0)[places])
        return step - forces @ steps, change + forces @ (units - changes)

    return solve


def _picked(vector: Array, places: np.ndarray, padding: float) -> Array:
    return gather(xp.append(vector, padding), places)


def _restored(values: Array, places: np.ndarray, size: int) -> Array:
    """Undo `_picked`, with 0 for what is in no block."""
    sources = np.full(size + 1, places.size)
    sources[places.reshape(-1)] = np.arange(places.size)
    return _picked(values.reshape(-1), sources[:size], 0.0)
