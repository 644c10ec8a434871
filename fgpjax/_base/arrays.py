"""The types of arrays, named by their shapes.

A vector's type says what it has one entry for. Any other array is a plain `jax.Array`, with its shape beside it in
brackets, as in `[levels, rows]`. In the solver, "variables" are the user's followed by the lifted ones.
"""

from typing import Annotated, Any, TypeAlias

import jax
import numpy as np
from jax import Array

from .backend import xp

Scalar: TypeAlias = Annotated[jax.Array, "[]"]
Flag: TypeAlias = Annotated[jax.Array, "[], of bool"]
PerVariable: TypeAlias = Annotated[jax.Array, "[variables]"]
PerRow: TypeAlias = Annotated[jax.Array, "[rows]"]
PerLevel: TypeAlias = Annotated[jax.Array, "[levels]"]
PerGoal: TypeAlias = Annotated[jax.Array, "[goals]"]
PerCurve: TypeAlias = Annotated[jax.Array, "[curved memberships]"]

# A user's numbers stay in NumPy while they are known, which keeps their 64 bits in either of JAX's modes.
Numbers: TypeAlias = np.ndarray | jax.Array

# An array of whichever backend is running, where NumPy's own functions use it too.
Either: TypeAlias = Any

# Any nest of containers and records with arrays for leaves. Python's types cannot spell that.
PyTree: TypeAlias = Any

LARGEST_EXACT_IN_32_BITS = 2**24


# Leave infinities and NaN out of a sum, and out of a slope.


def root_or_zero(squares: Numbers) -> Array:
    """A square root whose slope at 0 is 0."""
    is_positive = squares > 0
    return xp.where(is_positive, xp.sqrt(xp.where(is_positive, squares, 1)), 0 * squares)


def finite_or_zero(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)


def inverse(value: Array) -> Array:
    """1 over what is positive, and 0 for the rest."""
    return xp.where(value > 0, 1 / value, 0)


def finite_size(lower: Array, upper: Array) -> Array:
    """The larger size of two bounds, leaving out one that is infinite."""
    return xp.maximum(*(xp.where(xp.isfinite(bound), xp.abs(bound), 0) for bound in (lower, upper)))


def connected_rows(rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> np.ndarray:
    """For each row of a sparse matrix, the first that it is linked to by any chain of columns."""
    labels = np.arange(height)
    while True:
        by_column = np.full(width, height)
        np.minimum.at(by_column, columns, labels[rows])
        lowered = labels.copy()
        np.minimum.at(lowered, rows, by_column[columns])
        if np.array_equal(lowered, labels):
            return labels
        labels = lowered[lowered]
