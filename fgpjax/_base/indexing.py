"""Indexing by places that are known to be in range. JAX's own checks them, in five times as many steps to compile."""

import numpy as np
from jax import Array, lax

from .arrays import Numbers, Scalar


def pick(array: Array, index: Scalar, axis: int = 0) -> Array:
    """One slice."""
    return lax.dynamic_index_in_dim(array, index, axis % array.ndim, keepdims=False, allow_negative_indices=False)


def gather(array: Array, indices: Numbers, axis: int = 0) -> Array:
    """Several, along the first axis or the last."""
    return array.at[(..., indices) if axis else indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_of(array: Numbers, index: np.ndarray) -> Numbers:
    """`array[index]` for a known index, and by a slice where that will do."""
    places = np.arange(len(array))[index]
    if isinstance(array, np.ndarray):
        return array[places]
    first = int(places[0]) if len(places) else 0
    return array[first : first + len(places)] if np.all(np.diff(places) == 1) else gather(array, places)
