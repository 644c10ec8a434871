"""Leave infinities and NaN out of a sum, and out of a slope."""

from jax import Array

from .backend import xp


def root_or_zero(squares: Array) -> Array:
    """A square root whose slope at 0 is 0."""
    is_positive = squares > 0
    return xp.where(is_positive, xp.sqrt(xp.where(is_positive, squares, 1)), 0 * squares)


def finite_or_zero(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)
