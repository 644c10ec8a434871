"""Small tools that change a value's derivatives and leave the value alone."""

from typing import TypeVar

import jax
from jax import Array

from .._base.backend import is_numpy, stop_gradient, xp
from .._base.finite import finite_or_zero
from .tracing import is_tracer

T = TypeVar("T")


def gate(keep: Array, tree: T) -> T:
    """The identity, with zero derivatives where `keep` is false. Not even a NaN gets through."""

    def select(leaf: Array) -> Array:
        return xp.where(keep, leaf, stop_gradient(leaf)) if xp.issubdtype(leaf.dtype, xp.floating) else leaf

    return tree if is_numpy() else jax.tree.map(select, tree)


def with_slope_of(value: Array, source: Array) -> Array:
    """`value`, moving as `source` moves."""
    finite = finite_or_zero(source)
    return stop_gradient(value) + (finite - stop_gradient(finite))


def frozen(tree: T) -> T:
    """`stop_gradient` that leaves known numbers as they are, in 64 bits."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_tracer(leaf) else leaf, tree)
