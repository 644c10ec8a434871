"""Both modes of differentiation for a function that JAX gives only one.

A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. A solve needs both, and to second order.
Functions here take and return lists of arrays.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .jaxprs import primitives

Arrays = list[jax.Array]
Function = Callable[[Arrays], Arrays]

ONE_WAY = frozenset(("custom_vjp_call", "while"))
_COLUMNS_AT_ONCE = 256  # of a Jacobian, which bounds the memory of a reverse mode made from forward ones


def push(function: Function, points: Arrays, directions: Arrays) -> Arrays:
    """The results' tangents. Where there is no forward mode, they come from transposing the reverse one."""
    if "custom_vjp_call" not in primitives(jax.make_jaxpr(function)(points)):
        return jax.jvp(function, (points,), (directions,))[1]
    results, pullback = jax.vjp(function, points)
    zeros = [jnp.zeros_like(result) for result in results]
    return pull(lambda cotangents: pullback(cotangents)[0], zeros, directions)


def pull(function: Function, points: Arrays, cotangents: Arrays) -> Arrays:
    """The arguments' cotangents. Where there is no reverse mode, they cost one forward pass per element."""

    def by_reverse_mode(points: Arrays, cotangents: Arrays) -> Arrays:
        return jax.vjp(function, points)[1](cotangents)[0]

    try:
        return jax.jit(by_reverse_mode)(points, cotangents)
    except ValueError:
        return _by_columns(function, points, cotangents)


def _by_columns(function: Function, points: Arrays, cotangents: Arrays) -> Arrays:
    flat, unravel = ravel_pytree(points)

    def weighted_column(index: jax.Array) -> jax.Array:
        direction = unravel(jax.nn.one_hot(index, len(flat), dtype=flat.dtype))
        tangents = jax.jvp(function, (points,), (direction,))[1]
        return ravel_pytree(tangents)[0] @ ravel_pytree(cotangents)[0]

    gradient = lax.map(weighted_column, jnp.arange(len(flat)), batch_size=_COLUMNS_AT_ONCE)
    return unravel(gradient.astype(flat.dtype))
