"""Cholesky factors that are safe to batch.

jaxlib's batched LAPACK Cholesky can deadlock when two threads run it at once. So small systems use a
loop, and on a CPU large ones call LAPACK one matrix at a time. An accelerator takes the whole batch at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LARGEST_LOOP = 12  # LAPACK is the faster above this size
_LARGEST_UNROLLED = 6  # up to this size the loops are written out, which is faster and compiles no slower
_ROUNDING = 1e-14  # added to the diagonal in proportion, so that rounding cannot turn a pivot negative


def _library_factor(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T  # both transposes are free: LAPACK goes by columns


def _library_solve(upper: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((upper.T, True), vector)


def _in_turn_on_cpu(function: Callable[..., Array], *arguments: Array) -> Array:
    return lax.platform_dependent(*arguments, cpu=jax.custom_batching.sequential_vmap(function), default=function)


def factor(matrix: Array) -> Array:
    """The upper factor of a symmetric matrix, from its upper triangle. It holds NaN if there is none."""
    size = len(matrix)
    matrix = matrix * (1 + _ROUNDING * jnp.eye(size))
    if size > _LARGEST_LOOP:
        return _in_turn_on_cpu(_library_factor, matrix)

    def add_row(k: Array, upper: Array) -> Array:
        row = matrix[k] - upper[:, k] @ upper
        row = jnp.where(jnp.arange(size) >= k, row / jnp.sqrt(row[k]), 0)
        return lax.dynamic_update_index_in_dim(upper, row, k, 0)

    return lax.fori_loop(0, size, add_row, jnp.zeros_like(matrix), unroll=size <= _LARGEST_UNROLLED)


def solve(triangle: Array, vector: Array) -> Array:
    """Solve the system that `factor` factorised."""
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
    if len(triangle) > _LARGEST_LOOP and columns.size:
        return _in_turn_on_cpu(_library_solve, triangle, columns)
    return jax.vmap(solve, (None, 1), 1)(triangle, columns) if columns.size else columns


def solve_once(matrix: Array, vector: Array) -> Array:
    """Solve one positive definite system. A small one is eliminated whole, which is a tenth of the code to compile."""
    size = len(matrix)
    if size > _LARGEST_LOOP:
        return solve(factor(matrix), vector)

    def eliminate(k: Array, system: Array) -> Array:
        row = lax.dynamic_index_in_dim(system, k, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(system, k, 1, allow_negative_indices=False)
        row /= lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        return jnp.where(jnp.arange(size)[:, None] == k, row, system - column * row)

    system = jnp.column_stack([matrix * (1 + _ROUNDING * np.eye(size)), vector])
    return lax.fori_loop(0, size, eliminate, system)[:, -1]
