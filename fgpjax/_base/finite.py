"""Leave infinities and NaN out of a sum, and out of a slope."""

import jax.numpy as jnp
from jax import Array


def root_or_zero(squares: Array) -> Array:
    """A square root whose slope at 0 is 0."""
    is_positive = squares > 0
    return jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, squares, 1)), 0 * squares)


def finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
