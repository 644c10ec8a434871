"""Indexing and scattering, in either backend. Places are known to be in range, which JAX's own indexing would check."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import Numbers, Scalar
from .backend import is_numpy


def pick(array: Array, index: Scalar, axis: int = 0) -> Array:
    """One slice."""
    if is_numpy():
        return array.take(index, axis, mode="clip")
    return lax.dynamic_index_in_dim(array, index, axis % array.ndim, keepdims=False, allow_negative_indices=False)


def gather(array: Array, indices: Numbers, axis: int = 0) -> Array:
    """Several, along the first axis or the last."""
    if is_numpy():
        return array.take(indices, -1 if axis else 0, mode="clip")
    return array.at[(..., indices) if axis else indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_of(array: Numbers, index: np.ndarray) -> Numbers:
    """`array[index]` for a known index, and by a slice where that will do."""
    places = np.arange(len(array))[index]
    if isinstance(array, np.ndarray):
        return array[places]
    first = int(places[0]) if len(places) else 0
    return array[first : first + len(places)] if np.all(np.diff(places) == 1) else gather(array, places)


class _Updates:
    """JAX's `array.at[index]`, for NumPy. Each update gives a new array."""

    def __init__(self, array: np.ndarray, index: object = None) -> None:
        self.array = array
        self.index = index

    def __getitem__(self, index: object) -> "_Updates":
        return _Updates(self.array, index)

    def set(self, values: np.ndarray) -> np.ndarray:
        array = np.array(self.array)
        array[self.index] = values  # type: ignore[call-overload]
        return array

    def _accumulated(self, ufunc: np.ufunc, values: np.ndarray) -> np.ndarray:
        array = np.array(self.array)
        ufunc.at(array, self.index, values)  # type: ignore[arg-type]
        return array

    def add(self, values: np.ndarray, **_: bool) -> np.ndarray:
        return self._accumulated(np.add, values)

    def min(self, values: np.ndarray, **_: bool) -> np.ndarray:
        return self._accumulated(np.minimum, values)

    def max(self, values: np.ndarray, **_: bool) -> np.ndarray:
        return self._accumulated(np.maximum, values)


def at(array: Numbers) -> Any:  # noqa: ANN401 (JAX's own class is private)
    """`at(array)[index].add(values)` is JAX's `array.at[index].add(values)`. So are `set`, `min` and `max`."""
    return _Updates(np.asarray(array)) if is_numpy() else jnp.asarray(array).at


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
