"""A membership of straight lines."""

from collections.abc import Iterator

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..._base.arrays import Numbers
from ..._base.backend import xp
from ..._base.indexing import gather
from ..._base.loops import vmap
from ..._base.trees import pytree
from ..._jax.tracing import is_traced
from ..numbers import as_numbers
from ..rules import Rule
from .base import Membership, Shape

_SAME_SLOPE = 1e-12  # slopes that differ by this are one line, but for rounding
_AT_END = 1e-7  # an end may be off by this, as after rounding to 32 bits


@pytree
class Piecewise(Membership):
    """Straight lines through the points `(positions[i], degrees[i])`.

    Args:
        positions: rising, from 0 to 1.
        degrees: never falling, from 0 to 1.

    Examples:
        >>> float(fgp.Piecewise([0, 0.5, 1], [0, 0.75, 1])(0.25))
        0.375
    """

    positions: Numbers
    degrees: Numbers

    def __init__(self, positions: ArrayLike, degrees: ArrayLike) -> None:
        positions = as_numbers(positions, "A piecewise membership's positions")
        degrees = as_numbers(degrees, "A piecewise membership's degrees")
        if positions.ndim != 1 or positions.shape != degrees.shape or len(positions) < 2:
            raise ValueError(
                f"A piecewise membership has positions of shape {positions.shape} and degrees of shape "
                f"{degrees.shape}. Give two lists of one length, with at least two points."
            )
        self.__dict__.update(positions=positions, degrees=degrees)

    @property
    def shape(self) -> Shape | None:  # type: ignore[override]
        """`"concave"` if the points are known to be. Any other is proved by searching its pieces."""
        if is_traced(self):
            return None
        slopes = np.diff(self.degrees) / np.diff(self.positions)
        return "concave" if np.all(np.diff(slopes) <= _SAME_SLOPE) else None

    def degree(self, position: Array) -> Array:
        return _interpolate(position, self.positions, self.degrees)

    def _position(self, degree: Array) -> Array:
        return _interpolate(degree, self.degrees, self.positions)

    def _rules(self) -> Iterator[Rule]:
        for name, points in (("positions", self.positions), ("degrees", self.degrees)):
            ends = (abs(points[0]) <= _AT_END) & (abs(points[-1] - 1) <= _AT_END)
            yield Rule(~ends, f"its piecewise {name} must start at 0 (the limit) and end at 1 (the target).")
        rising = (self.positions[1:] > self.positions[:-1]) & (self.degrees[1:] >= self.degrees[:-1])
        yield Rule(~rising.all(), "its piecewise positions must rise and its degrees must not fall. Sort the points.")


def _interpolate(value: Array, knots: Numbers, heights: Numbers) -> Array:
    """Linear interpolation that takes the first height where knots repeat. Each value may have points of its own."""
    if np.ndim(knots) > 1:
        return vmap(_interpolate)(value, knots, heights)
    knots = xp.asarray(knots).astype(value.dtype)
    heights = xp.asarray(heights).astype(value.dtype)
    piece = xp.sum(value[..., None] > knots[1:-1][(None,) * value.ndim], axis=-1)
    width = gather(xp.diff(knots), piece)
    rise = gather(xp.diff(heights), piece)
    return gather(heights, piece) + (value - gather(knots, piece)) * rise / xp.where(width > 0, width, 1)
