"""Compare vectors of level values, first level first, where a difference within `ties` is none."""

from jax import Array

from .._base.arrays import PerLevel, Scalar
from .._base.backend import xp


def lead(values: Array, rival: PerLevel, ties: PerLevel) -> Array:
    """`values - rival` at the first level where they do not tie, and 0 at every other, along the last axis."""
    difference = xp.where(values == rival, 0, values - rival)
    differs = xp.abs(difference) > ties
    levels = xp.arange(differs.shape[-1])
    first = xp.min(xp.where(differs, levels, len(levels)), axis=-1, keepdims=True)
    return xp.where(levels == first, difference, 0)


def beats(values: Array, rival: PerLevel, ties: PerLevel) -> Array:
    """Whether `values` is the better by more than a tie."""
    return xp.any(lead(values, rival, ties) > 0, axis=-1)


def best_index(values: Array, eligible: Array, ties: PerLevel) -> Scalar:
    """The first of the eligible rows of `[candidates, levels]` that ties with the best at every level."""
    for column, tie in zip(values.T, ties, strict=True):
        top = xp.max(xp.where(eligible, column, -xp.inf))
        eligible = eligible & (column >= top - tie)
    return xp.argmax(eligible)
