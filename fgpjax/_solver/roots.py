"""Where a rising, piecewise linear slope crosses zero: the exact line searches."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._numbers import Array

Slope = Callable[[Array], Array]

_FLAT_ENOUGH = 1e-3  # of the slope at the start
_MOST_EVALUATIONS = 60


def among_kinks(slope: Slope, first: Array, kinks: Array, limit: Array) -> Array:
    """The root in [0, limit], or the limit, from the slope at every kink. `first` is the slope at 0."""
    lengths = jnp.append(jnp.where((kinks > 0) & (kinks < limit), kinks, limit), limit)
    slopes = jax.vmap(slope)(lengths)
    falling = slopes < 0
    left, right = jnp.max(jnp.where(falling, lengths, 0)), jnp.min(jnp.where(falling, limit, lengths))
    low, high = jnp.max(jnp.where(falling, slopes, first)), jnp.min(jnp.where(falling, jnp.inf, slopes))
    return jnp.where(falling[-1], limit, left + (right - left) * low / (low - high))


def by_secants(slope: Slope, first: Array) -> Array:
    """The same on [0, 1], by the Illinois method, where the kinks are too many to try."""

    def iterate(state: tuple) -> tuple:
        count, length, value, left, low, right, high = state
        length = jnp.where(count == 0, 1.0, left + (right - left) * low / (low - high))
        new = slope(length)
        falling = new < 0
        damping = jnp.where(falling == (value < 0), 0.25, 1.0)  # an end that stays put twice is drawn in
        left, low = jnp.where(falling, length, left), jnp.where(falling, new, damping * low)
        right, high = jnp.where(falling, right, length), jnp.where(falling, damping * high, new)
        return count + 1, length, new, left, low, right, high

    def unfinished(state: tuple) -> Array:
        count, _, value, left = state[:4]
        return (count < _MOST_EVALUATIONS) & (jnp.abs(value) > -_FLAT_ENOUGH * first) & (left < 1) & (first < 0)

    zero = jnp.zeros(())
    return lax.while_loop(unfinished, iterate, (0, zero, first, zero, first, zero + 1, zero))[1]
