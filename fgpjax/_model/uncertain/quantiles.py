"""The values that `Triangular` and `Normal` numbers have at some confidence, in NumPy while all is known."""

import functools
import statistics

import jax
import numpy as np

from ..._base.arrays import Numbers
from ..._jax.tracing import is_traced
from ..numbers import library_for
from .distributions import NEUTRAL

# The side on which a figure is guarded.
BELOW = 1  # it is the least that can be counted on
ABOVE = -1


@functools.partial(np.vectorize, otypes=[float])
def _known_quantile(confidence: float) -> float:
    """A scenario whose confidence is out of range is invalid, and must not stop the others."""
    return statistics.NormalDist().inv_cdf(confidence) if 0 < confidence < 1 else np.nan


def normal_quantile(confidence: Numbers) -> Numbers:
    return jax.scipy.special.ndtri(confidence) if is_traced(confidence) else _known_quantile(confidence)


def triangular_value(low: Numbers, likely: Numbers, high: Numbers, confidence: Numbers, side: int) -> Numbers:
    """By credibility. It is exactly on each of the three at 0, 0.5 and 1."""
    best, worst = (high, low) if side == BELOW else (low, high)
    hopeful = (1 - 2 * confidence) * best + 2 * confidence * likely
    wary = (2 - 2 * confidence) * likely + (2 * confidence - 1) * worst
    return library_for(hopeful, wary).where(confidence < NEUTRAL, hopeful, wary)
