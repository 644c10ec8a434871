"""Cholesky factors that are safe to batch.

jaxlib's batched LAPACK Cholesky can deadlock when two threads run it at once. So small systems use a
loop, and on a CPU large ones call LAPACK one matrix at a time. An accelerator takes the whole batch at once.
Each function takes leading axes for a batch. NumPy has no triangular solve, so there it goes by blocks.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import Either
from .._base.backend import is_numpy, xp
from .._base.batch import Batch
from .._problem.matrices import solve_without_pivoting

_LARGEST_LOOP = 12  # LAPACK is the faster above this size
_LARGEST_UNROLLED = 6  # up to this size the loops are written out, which is faster and compiles no slower
_BLOCK = 64  # rows of a triangle that NumPy takes for a full matrix
_ROUNDING = 1e-14  # added to the diagonal in proportion, so that rounding cannot turn a pivot negative


def _library_factor(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T  # both transposes are free: LAPACK goes by columns


def _library_solve(upper: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((upper.T, True), vector)


def _in_turn_on_cpu(function: Callable[..., Array], *arguments: Array) -> Array:
    return lax.platform_dependent(*arguments, cpu=jax.custom_batching.sequential_vmap(function), default=function)


def _numpy_factor(matrix: Either) -> Either:
    try:
        return np.linalg.cholesky(matrix, upper=True)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _numpy_solve(upper: Either, columns: Either) -> Either:
    """Forward substitution is backward substitution with everything reversed, on which LU never swaps a row."""
    if not np.all(np.diagonal(upper, axis1=-2, axis2=-1) > 0):
        return np.full_like(columns, np.nan)
    halfway = _back_substituted(upper.swapaxes(-1, -2)[..., ::-1, ::-1], columns[..., ::-1, :])
    return _back_substituted(upper, halfway[..., ::-1, :])


def _back_substituted(upper: np.ndarray, columns: np.ndarray) -> np.ndarray:
    answer = np.array(columns, float)
    for end in range(upper.shape[-1], 0, -_BLOCK):
        own = slice(max(0, end - _BLOCK), end)
        known = np.ascontiguousarray(upper[..., own, end:]) @ answer[..., end:, :]
        answer[..., own, :] = np.linalg.solve(upper[..., own, own], answer[..., own, :] - known)
    return answer


def factor(matrix: Array) -> Array:
    """The upper factor of a symmetric matrix, from its upper triangle. It holds NaN if there is none."""
    if matrix.ndim > 2 and not is_numpy():
        return jax.vmap(factor)(matrix)
    size = matrix.shape[-1]
    matrix = matrix * (1 + _ROUNDING * xp.eye(size))
    if is_numpy():
        return _numpy_factor(matrix)
    if size > _LARGEST_LOOP:
        return _in_turn_on_cpu(_library_factor, matrix)

    def add_row(k: Array, upper: Array) -> Array:
        row = matrix[k] - upper[:, k] @ upper
        row = jnp.where(jnp.arange(size) >= k, row / jnp.sqrt(row[k]), 0)
        return lax.dynamic_update_index_in_dim(upper, row, k, 0)

    return lax.fori_loop(0, size, add_row, jnp.zeros_like(matrix), unroll=size <= _LARGEST_UNROLLED)


def solve(triangle: Array, vector: Array) -> Array:
    """Solve the system that `factor` factorised."""
    if is_numpy():
        return _numpy_solve(triangle, vector[..., None])[..., 0]
    if triangle.ndim > 2:
        return jax.vmap(solve)(triangle, vector)
    size = len(triangle)
    if size > _LARGEST_LOOP:
        return _in_turn_on_cpu(_library_solve, triangle, vector)
    index = jnp.arange(size)

    def forward(k: Array, rest: Array) -> Array:
        value = rest[k] / triangle[k, k]
        return jnp.where(index == k, value, rest - value * triangle[k])

    def backward(step: Array, rest: Array) -> Array:
        k = size - 1 - step
        value = rest[k] / triangle[k, k]
        return jnp.where(index == k, value, rest - value * triangle[:, k])

    unroll = size <= _LARGEST_UNROLLED
    halfway = lax.fori_loop(0, size, forward, vector, unroll=unroll)
    return lax.fori_loop(0, size, backward, halfway, unroll=unroll)


def solve_many(triangle: Array, columns: Array) -> Array:
    """`solve`, for each column of a matrix."""
    if is_numpy():
        return _numpy_solve(triangle, columns)
    if triangle.ndim > 2:
        return jax.vmap(solve_many)(triangle, columns)
    if len(triangle) > _LARGEST_LOOP and columns.size:
        return _in_turn_on_cpu(_library_solve, triangle, columns)
    return jax.vmap(solve, (None, 1), 1)(triangle, columns) if columns.size else columns


def solve_once(matrix: Array, vector: Array) -> Array:
    """Solve one positive definite system. A small one is eliminated whole, which is a tenth of the code to compile."""
    size = len(matrix)
    if size > _LARGEST_LOOP and not isinstance(matrix, Batch) and not isinstance(vector, Batch):
        return solve(factor(matrix), vector)
    return solve_without_pivoting(matrix * (1 + _ROUNDING * np.eye(size)), vector[:, None])[:, 0]
