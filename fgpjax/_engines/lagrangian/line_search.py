"""Where a rising, piecewise linear slope crosses zero: the exact line searches."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from ..._base.arrays import Flag, Scalar
from ..._base.backend import xp
from ..._base.loops import while_loop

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
    """The root in [0, limit], or the limit, from the slope at all the kinks at once. `first` is the slope at 0."""
    lengths = xp.append(xp.where((kinks > 0) & (kinks < limit), kinks, limit), limit)
    slopes = slope(lengths)
    falling = slopes < 0
    bracket = _Bracket(
        left=xp.max(xp.where(falling, lengths, 0)),
        low=xp.max(xp.where(falling, slopes, first)),
        right=xp.min(xp.where(falling, limit, lengths)),
        high=xp.min(xp.where(falling, xp.inf, slopes)),
    )
    return xp.where(falling[-1], limit, bracket.root)


def by_secants(slope: Slope, first: Scalar) -> Scalar:
    """The same on [0, 1], by the Illinois method, where the kinks are too many to try."""

    def iterate(state: _Search) -> _Search:
        old = state.bracket
        length = xp.where(state.evaluations == 0, 1.0, old.root)
        value = slope(length)
        falling = value < 0
        damping = xp.where(falling == (state.slope < 0), _DAMPING, 1.0)
        bracket = _Bracket(
            left=xp.where(falling, length, old.left),
            low=xp.where(falling, value, damping * old.low),
            right=xp.where(falling, old.right, length),
            high=xp.where(falling, damping * old.high, value),
        )
        return _Search(state.evaluations + 1, length, value, bracket)

    def is_unfinished(state: _Search) -> Flag:
        is_steep = xp.abs(state.slope) > -_FLAT_ENOUGH * first
        return (state.evaluations < _MOST_EVALUATIONS) & is_steep & (state.bracket.left < 1) & (first < 0)

    zero = xp.zeros(())
    start = _Search(xp.int32(0), zero, first, _Bracket(left=zero, low=first, right=zero + 1, high=zero))
    return while_loop(is_unfinished, iterate, start).length
