"""Small tools for writing derivative rules."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ._numbers import Array

T = TypeVar("T")


def push_forward(function: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` along only the tangents that are not symbolic zeros.

    A zero that is multiplied out costs time, and gives NaN where it meets an infinite slope.
    """
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def partial(changed: dict[int, Array]) -> Any:
        return function(*structure.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(partial, ({i: leaves[i] for i in moving},), (moving,))


def gate(keep: Array, tree: T) -> T:
    """The identity, with zero derivatives where `keep` is false. Not even a NaN gets through."""

    def select(leaf: Array) -> Array:
        return jnp.where(keep, leaf, lax.stop_gradient(leaf)) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(select, tree)


def with_slope_of(value: Array, source: Array) -> Array:
    """`value`, moving as `source` moves."""
    finite = jnp.where(jnp.isfinite(source), source, 0)
    return lax.stop_gradient(value) + (finite - lax.stop_gradient(finite))


def frozen(tree: T) -> T:
    """`stop_gradient` that leaves known numbers as they are, in 64 bits."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)
