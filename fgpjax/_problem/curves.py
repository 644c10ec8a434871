"""The curved memberships of a stage, exact or replaced by their envelopes over an interval.

Every curve of known shape is convex up to its inflection and concave after it. So its concave envelope is a line
from the interval's lower end to where that is tangent, and then the curve. The convex envelope mirrors that.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from .._base.arrays import Either, Numbers, PerCurve
from .._base.backend import xp
from .._base.loops import bisect
from .._base.trees import choose, pytree, replace, static

# A sum is always something to keep high, so a relaxation overestimates a curve that is added, and underestimates one
# that is subtracted.
OVER = 1
UNDER = -1

_BISECTIONS = 34  # a tangent point to 1e-10
_STRAIGHT = 1e-7  # a curve with less curvature than this, relative to its slope, is a line


class Jet(NamedTuple):
    """Curves at some positions."""

    value: Either
    slope: Either
    curvature: Either

    @property
    def is_curved(self) -> PerCurve:
        return xp.abs(self.curvature) >= _STRAIGHT * xp.abs(self.slope)


@pytree
class Line:
    """The straight part of an envelope. It touches the curve at `anchor` and rejoins it at `end`."""

    anchor: PerCurve
    height: PerCurve
    slope: PerCurve
    end: PerCurve


class Curve(Protocol):
    """Increasing functions from (0, 0) to (1, 1), as a pytree."""

    def degree(self, position: Array) -> Array: ...

    def _derivatives(self, position: Array) -> tuple[Array, Array]:
        """The slopes and the curvatures."""


@pytree
class Family:
    """Curves that are evaluated at once."""

    curve: Curve
    inflection: Array | None  # per member, if their shape is known
    rate: Numbers | None  # per member, if they are exponential
    size: int = static()
    is_s_shaped: bool = static()  # an inflection may lie strictly between 0 and 1
    is_users: bool = static()  # only JAX may run them

    def line_end(self, anchor: Array, far: Array) -> Array:
        """Where the line from `anchor` rejoins the curve, on the way to `far`. An unknown shape gets no line."""
        if self.inflection is None:
            return anchor
        turn = xp.clip(self.inflection, xp.minimum(anchor, far), xp.maximum(anchor, far))
        if not self.is_s_shaped:
            return turn
        height = self.curve.degree(anchor)

        def chord_still_steepens(position: Array) -> Array:
            by_tangent = self.curve._derivatives(position)[0] * xp.abs(position - anchor)
            return by_tangent > xp.abs(self.curve.degree(position) - height)

        return xp.where(turn == anchor, anchor, bisect(chord_still_steepens, turn, far, _BISECTIONS))


@pytree
class Curves:
    """One curve for each of the first lifted variables, family after family."""

    families: tuple[Family, ...]
    chords_only: bool = static()  # every curve is convex, so its concave envelope is all line
    over: Line | None = None  # the concave envelope is this line up to its end, then the curve
    under: Line | None = None  # the convex envelope is the curve up to its end, then this line

    @property
    def size(self) -> int:
        return sum(family.size for family in self.families)

    def _split(self, vector: PerCurve) -> list[Array]:
        return xp.split(vector, np.cumsum([family.size for family in self.families])[:-1], axis=-1)

    def exact(self, at: PerCurve) -> Jet:
        pairs = zip(self.families, self._split(at), strict=True)
        jets = [Jet(family.curve.degree(part), *family.curve._derivatives(part)) for family, part in pairs]
        return Jet(*(xp.concatenate(parts, axis=-1) for parts in zip(*jets, strict=True)))

    def line_on(self, side: int) -> Line | None:
        return self.over if side == OVER else self.under

    def evaluate(self, at: PerCurve, side: int) -> Jet:
        """The envelopes on one side, or the curves if there are none."""
        line = self.line_on(side)
        if line is None:
            return self.exact(at)
        straight = Jet(line.height + line.slope * (at - line.anchor), line.slope, xp.zeros_like(at))
        if self.chords_only and side == OVER:
            return straight
        return choose(side * at <= side * line.end, straight, self.exact(at))

    def relaxed(self, lower: PerCurve, upper: PerCurve, *, under: bool) -> "Curves":
        """The envelopes over `[lower, upper]`."""
        over = self._line(lower, upper, OVER)
        return replace(self, over=over, under=self._line(upper, lower, UNDER) if under else None)

    def _line(self, anchor: PerCurve, far: PerCurve, side: int) -> Line:
        parts = zip(self.families, self._split(anchor), self._split(far), strict=True)
        end = xp.concatenate([family.line_end(start, stop) for family, start, stop in parts])
        at_anchor = self.exact(anchor)
        is_absent = end == anchor
        chord = (self.exact(end).value - at_anchor.value) / xp.where(is_absent, 1, end - anchor)
        return Line(
            anchor=anchor,
            height=at_anchor.value,
            slope=xp.where(is_absent, at_anchor.slope, chord),
            end=xp.where(is_absent, -side * xp.inf, end),
        )
