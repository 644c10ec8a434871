"""Where a rising, piecewise linear slope crosses zero: the exact line searches."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Flag, Scalar

Slope = Callable[[Scalar], Scalar]

_FLAT_ENOUGH = 1e-3  # of the slope at the start
_DAMPING = 0.25  # of the slope at an end that stays put twice, which draws the next secant towards it
_MOST_EVALUATIONS = 60


class _Bracket(NamedTuple):
    """Two lengths, and the slopes there, which are negative on the left alone."""

    left: Scalar
    low: Scalar
    right: Scalar
    high: Scalar

    @property
    def root(self) -> Scalar:
        """Where the secant crosses zero."""
        return self.left + (self.right - self.left) * self.low / (self.low - self.high)


class _Search(NamedTuple):
    evaluations: Scalar
    length: Scalar  # the last that was tried
    slope: Scalar
    bracket: _Bracket


def among_kinks(slope: Slope, first: Scalar, kinks: jax.Array, limit: Scalar) -> Scalar:
    """The root in [0, limit], or the limit, from the slope at every kink. `first` is the slope at 0."""
    lengths = jnp.append(jnp.where((kinks > 0) & (kinks < limit), kinks, limit), limit)
    slopes = jax.vmap(slope)(lengths)
    falling = slopes < 0
    bracket = _Bracket(
        left=jnp.max(jnp.where(falling, lengths, 0)),
        low=jnp.max(jnp.where(falling, slopes, first)),
        right=jnp.min(jnp.where(falling, limit, lengths)),
        high=jnp.min(jnp.where(falling, jnp.inf, slopes)),
    )
    return jnp.where(falling[-1], limit, bracket.root)


def by_secants(slope: Slope, first: Scalar) -> Scalar:
    """The same on [0, 1], by the Illinois method, where the kinks are too many to try."""

    def iterate(state: _Search) -> _Search:
        old = state.bracket
        length = jnp.where(state.evaluations == 0, 1.0, old.root)
        value = slope(length)
        falling = value < 0
        damping = jnp.where(falling == (state.slope < 0), _DAMPING, 1.0)
        bracket = _Bracket(
            left=jnp.where(falling, length, old.left),
            low=jnp.where(falling, value, damping * old.low),
            right=jnp.where(falling, old.right, length),
            high=jnp.where(falling, damping * old.high, value),
        )
        return _Search(state.evaluations + 1, length, value, bracket)

    def is_unfinished(state: _Search) -> Flag:
        is_steep = jnp.abs(state.slope) > -_FLAT_ENOUGH * first
        return (state.evaluations < _MOST_EVALUATIONS) & is_steep & (state.bracket.left < 1) & (first < 0)

    zero = jnp.zeros(())
    start = _Search(jnp.int32(0), zero, first, _Bracket(left=zero, low=first, right=zero + 1, high=zero))
    return lax.while_loop(is_unfinished, iterate, start).length
