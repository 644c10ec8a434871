"""Compare vectors of level values, first level first, where a small difference is a tie."""

import jax.numpy as jnp

from .._numbers import Array

_TIE = 1e-7  # of a level's scaled value, or of 1 if that is smaller; a hundred times the solver's own error


def tie_width(values: Array) -> Array:
    """The difference from `values` that counts as none."""
    return _TIE * jnp.clip(jnp.abs(values), 1, 1e3)


def lead(values: Array, rival: Array) -> Array:
    """`values - rival` at the first level where they do not tie, and 0 at every other, along the last axis."""
    difference = jnp.where(values == rival, 0, values - rival)
    differs = jnp.abs(difference) > tie_width(rival)
    levels = jnp.arange(differs.shape[-1])
    first = jnp.min(jnp.where(differs, levels, len(levels)), axis=-1, keepdims=True)
    return jnp.where(levels == first, difference, 0)


def beats(values: Array, rival: Array) -> Array:
    """Whether `values` is the better by more than a tie."""
    return jnp.any(lead(values, rival) > 0, axis=-1)


def best_index(values: Array, eligible: Array) -> Array:
    """The first of the eligible rows that ties with the best at every level."""
    for column in values.T:
        top = jnp.max(jnp.where(eligible, column, -jnp.inf))
        eligible &= column >= top - tie_width(top)
    return jnp.argmax(eligible)
