"""Leave infinities and NaN out of a sum."""

import jax.numpy as jnp
from jax import Array


def finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
