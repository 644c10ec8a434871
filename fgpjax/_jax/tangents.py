"""Small tools that change a value's derivatives and leave the value alone."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.finite import finite_or_zero
from .tracing import is_tracer

T = TypeVar("T")


def gate(keep: Array, tree: T) -> T:
    """The identity, with zero derivatives where `keep` is false. Not even a NaN gets through."""

    def select(leaf: Array) -> Array:
        return jnp.where(keep, leaf, lax.stop_gradient(leaf)) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(select, tree)


def with_slope_of(value: Array, source: Array) -> Array:
    """`value`, moving as `source` moves."""
    finite = finite_or_zero(source)
    return lax.stop_gradient(value) + (finite - lax.stop_gradient(finite))


def frozen(tree: T) -> T:
    """`stop_gradient` that leaves known numbers as they are, in 64 bits."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_tracer(leaf) else leaf, tree)
