"""Cholesky factors that are safe to batch.

jaxlib's batched LAPACK Cholesky can deadlock when two threads run it at once. So small systems use a
loop, and large ones call LAPACK one matrix at a time.
"""

import jax
import jax.numpy as jnp
from jax import lax

from .._numbers import Array

_LARGEST_LOOP = 12  # LAPACK is the faster above this size
_LARGEST_UNROLLED = 6  # up to this size the loops are written out, which is faster and compiles no slower
_ROUNDING = 1e-14  # added to the diagonal in proportion, so that rounding cannot turn a pivot negative


@jax.custom_batching.sequential_vmap
def _lapack_factor(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T  # both transposes are free: LAPACK goes by columns


@jax.custom_batching.sequential_vmap
def _lapack_solve(upper: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((upper.T, True), vector)


def factor(matrix: Array) -> Array:
    """The upper factor of a symmetric matrix, from its upper triangle. It holds NaN if there is none."""
    size = len(matrix)
    matrix = matrix * (1 + _ROUNDING * jnp.eye(size))
    if size > _LARGEST_LOOP:
        return _lapack_factor(matrix)

    def add_row(k: Array, upper: Array) -> Array:
        row = matrix[k] - upper[:, k] @ upper
        return lax.dynamic_update_index_in_dim(upper, jnp.where(jnp.arange(size) >= k, row / jnp.sqrt(row[k]), 0), k, 0)

    return lax.fori_loop(0, size, add_row, jnp.zeros_like(matrix), unroll=size <= _LARGEST_UNROLLED)


def solve(triangle: Array, vector: Array) -> Array:
    """Solve the system that `factor` factorised."""
    size = len(triangle)
    if size > _LARGEST_LOOP:
        return _lapack_solve(triangle, vector)
    index = jnp.arange(size)

    def forward(k: Array, rest: Array) -> Array:
        value = rest[k] / triangle[k, k]
        return jnp.where(index == k, value, rest - value * triangle[k])

    def backward(step: Array, rest: Array) -> Array:
        k = size - 1 - step
        value = rest[k] / triangle[k, k]
        return jnp.where(index == k, value, rest - value * triangle[:, k])

    unroll = size <= _LARGEST_UNROLLED
    return lax.fori_loop(0, size, backward, lax.fori_loop(0, size, forward, vector, unroll=unroll), unroll=unroll)
