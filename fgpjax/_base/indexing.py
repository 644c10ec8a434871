"""Indexing and scattering, in either backend. Places are known to be in range, which JAX's own indexing would check."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import batch
from .arrays import Either, Numbers, Scalar
from .backend import is_numpy, xp


def pick(array: Array, index: Scalar, axis: int = 0) -> Array:
    """One slice."""
    if is_numpy():
        return _take(array, index, axis)
    return lax.dynamic_index_in_dim(array, index, axis % array.ndim, keepdims=False, allow_negative_indices=False)


def gather(array: Array, indices: Numbers, axis: int = 0) -> Array:
    """Several, along the first axis or the last."""
    if is_numpy():
        return _take(array, indices, -1 if axis else 0)
    return array.at[(..., indices) if axis else indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _take(array: Either, indices: Either, axis: int) -> Either:
    if isinstance(array, batch.Batch) or isinstance(indices, batch.Batch):
        return batch.take(array, indices, axis)
    return array.take(indices, axis, mode="clip")


def rows_of(array: Numbers, index: np.ndarray) -> Numbers:
    """`array[index]` for a known index, and by a slice where that will do."""
    places = np.arange(len(array))[index]
    if isinstance(array, np.ndarray):
        return array[places]
    first = int(places[0]) if len(places) else 0
    return array[first : first + len(places)] if np.all(np.diff(places) == 1) else gather(array, places)


class _Updates:
    """JAX's `array.at[index]`, for NumPy. Each update gives a new array."""

    def __init__(self, array: batch.MaybeBatch, index: batch.MaybeBatch = None) -> None:
        self.array = array
        self.index = index

    def __getitem__(self, index: batch.MaybeBatch) -> "_Updates":
        return _Updates(self.array, index)

    def _updated(self, change: Callable[..., None], values: batch.MaybeBatch) -> batch.MaybeBatch:
        is_batch = isinstance(self.array, batch.Batch) or isinstance(values, batch.Batch)
        array = np.array(batch.spread(self.array) if is_batch else self.array)
        change(array, self.index, batch.spread(values) if is_batch else values)
        return batch.Batch(array) if is_batch else array

    def set(self, values: batch.MaybeBatch) -> batch.MaybeBatch:
        return self._updated(operator.setitem, values)

    def add(self, values: batch.MaybeBatch, **_: bool) -> batch.MaybeBatch:
        return self._updated(np.add.at, values)

    def min(self, values: batch.MaybeBatch, **_: bool) -> batch.MaybeBatch:
        return self._updated(np.minimum.at, values)

    def max(self, values: batch.MaybeBatch, **_: bool) -> batch.MaybeBatch:
        return self._updated(np.maximum.at, values)


def at(array: Numbers) -> Any:  # noqa: ANN401 (JAX's own class is private)
    """`at(array)[index].add(values)` is JAX's `array.at[index].add(values)`. So are `set`, `min` and `max`."""
    return _Updates(xp.asarray(array)) if is_numpy() else jnp.asarray(array).at


def segment_sum(values: Numbers, segments: Numbers, count: int) -> Array:
    if not is_numpy():
        return jax.ops.segment_sum(values, segments, count)
    return at(np.zeros((count, *values.shape[1:]), values.dtype))[segments].add(values)


def segment_min(values: Numbers, segments: Numbers, count: int) -> Array:
    """Of real numbers."""
    return at(np.full(count, np.inf))[segments].min(values)


def segment_max(values: Numbers, segments: Numbers, count: int) -> Array:
    """Of real numbers."""
    return at(np.full(count, -np.inf))[segments].max(values)
