"""The curved memberships of a stage, exact or replaced by their envelopes over an interval."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.memberships import Logistic, Membership
from .._numbers import Array
from .._trees import pytree, replace, static
from .forms import OVER

_BISECTIONS = 34  # a tangent point to 1e-10


@pytree
class Line:
    """The straight part of an envelope. It touches the curve at `anchor` and rejoins it at `end`."""

    anchor: Array
    height: Array
    slope: Array
    end: Array


@pytree
class Curves:
    """One curve for each of the first lifted variables, family after family."""

    families: tuple[Membership, ...]
    sizes: tuple[int, ...] = static()
    chords_only: bool = static()  # every curve is convex, so its concave envelope is all line
    over: Line | None = None  # the concave envelope is this line up to its end, then the curve
    under: Line | None = None  # the convex envelope is the curve up to its end, then this line

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def _split(self, vector: Array) -> list[tuple[Membership, Array]]:
        return list(zip(self.families, jnp.split(vector, np.cumsum(self.sizes)[:-1]), strict=True))

    def exact(self, at: Array) -> tuple[Array, Array, Array]:
        """Each curve's value, slope and curvature."""
        parts = [(family._degree(part), *family._derivatives(part)) for family, part in self._split(at)]
        value, slope, curvature = (jnp.concatenate(each) for each in zip(*parts, strict=True))
        return value, slope, curvature

    def evaluate(self, at: Array, side: int) -> tuple[Array, Array, Array]:
        """The same for the envelopes on one side, if there are any."""
        line = self.over if side == OVER else self.under
        if line is None:
            return self.exact(at)
        straight = line.height + line.slope * (at - line.anchor), line.slope, jnp.zeros_like(at)
        if self.chords_only and side == OVER:
            return straight
        on_line = side * at <= side * line.end
        value, slope, curvature = (jnp.where(on_line, a, b) for a, b in zip(straight, self.exact(at), strict=True))
        return value, slope, curvature

    def relaxed(self, lower: Array, upper: Array, *, under: bool) -> "Curves":
        """The envelopes over `[lower, upper]`. A curve of unknown shape stays as it is."""
        return replace(self, over=self._line(lower, upper, 1), under=self._line(upper, lower, -1) if under else None)

    def _line(self, anchor: Array, far: Array, sign: int) -> Line:
        """From `anchor`, the line to where it is tangent to the curve, or else to `far`."""
        ends = []
        for (family, start), (_, stop) in zip(self._split(anchor), self._split(far), strict=True):
            turn = family._inflection()
            if turn is None:
                ends.append(start)
                continue
            end = jnp.clip(turn, jnp.minimum(start, stop), jnp.maximum(start, stop))
            if isinstance(family, Logistic):
                end = jnp.where(end == start, start, _tangent_point(family, start, end, stop))
            ends.append(end)
        end = jnp.concatenate(ends)
        height, slope, _ = self.exact(anchor)
        width = end - anchor
        chord = (self.exact(end)[0] - height) / jnp.where(width == 0, 1, width)
        return Line(anchor, height, jnp.where(width == 0, slope, chord), jnp.where(width == 0, -sign * jnp.inf, end))


def _tangent_point(curve: Membership, anchor: Array, turn: Array, far: Array) -> Array:
    """Where the chord from `anchor` is steepest, between an S-shaped curve's inflection and `far`."""
    height = curve._degree(anchor)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        steepening = curve._derivatives(middle)[0] * jnp.abs(middle - anchor) > jnp.abs(curve._degree(middle) - height)
        return jnp.where(steepening, middle, ends[0]), jnp.where(steepening, ends[1], middle)

    return lax.fori_loop(0, _BISECTIONS, halve, (turn, far))[1]
