"""Uncertain coefficients once they are matched to a model's variables.

`figure` gives each row's value on one side, with a `confidence` for each row.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from ..._base.arrays import Numbers, root_or_zero
from ..._base.backend import stop_gradient, xp
from ..._base.indexing import segment_sum
from ..._base.trees import ByValue, pytree, static
from ..._jax.derivatives import frozen
from ..._jax.tracing import is_traced
from ..expressions import SparseAffine
from ..kinks import Pressure
from ..numbers import spread
from ..sparsity import Pattern
from ..validation import Rule, not_finite
from .distributions import ABOVE, BELOW, NEUTRAL, Normal, Samples, Triangular, normal_quantile, triangular_value


@pytree
class Fuzzy:
    """`Triangular` coefficients. Each array is `[entries]`."""

    low: Numbers
    likely: Numbers
    high: Numbers
    pattern: Pattern = static()
    kind = Triangular

    @property
    def size(self) -> int:
        return self.pattern.shape[0]

    def coefficients(self, confidence: Numbers, side: int) -> Numbers:
        """Those of variables that are not negative. One that is takes those of the other side."""
        return triangular_value(self.low, self.likely, self.high, confidence[self.pattern.rows], side)

    def figure(self, x: Numbers, confidence: Numbers, side: int) -> Array:
        own = x[self.pattern.columns]
        factors = xp.where(own < 0, self.coefficients(confidence, -side), self.coefficients(confidence, side))
        return segment_sum(factors * own, self.pattern.rows, self.size)

    def with_rows(self, order: np.ndarray) -> "Fuzzy":
        pattern, sources = self.pattern.with_rows(order)
        return Fuzzy(self.low[sources], self.likely[sources], self.high[sources], pattern)

    def rules(self) -> Iterator[Rule]:
        broken = _is_no_triangle(self.low, self.likely, self.high).any()
        yield Rule(broken, "its `Triangular` coefficients are not all finite and in rising order. Mend them.")


def triangle_rule(low: Numbers, likely: Numbers, high: Numbers) -> Rule:
    message = "its low, likely and high values are {}, {} and {}. Give finite numbers in rising order."
    return Rule(_is_no_triangle, message, (low, likely, high))


def spread_rule(sd: Numbers) -> Rule:
    return Rule(_is_no_spread, "its standard deviation is {}. Give a finite one of 0 or more.", (sd,))


def _is_no_triangle(low: Numbers, likely: Numbers, high: Numbers) -> Numbers:
    return not_finite(high - low) | ~((low <= likely) & (likely <= high))


def _is_no_spread(sd: Numbers) -> Numbers:
    return (sd < 0) | not_finite(sd)


@dataclasses.dataclass(frozen=True, eq=False)
class Owners(ByValue):
    rows: np.ndarray  # per source of risk


@pytree
class Gaussian:
    """`Normal` coefficients. A row's standard deviation is the length of its own sources of risk."""

    mean: SparseAffine
    risks: SparseAffine
    owners: Owners = static()
    kind = Normal

    @property
    def size(self) -> int:
        return self.mean.size

    @property
    def pattern(self) -> Pattern:
        return self.mean.pattern

    def figure(self, x: Numbers, confidence: Numbers, side: int, bound_sd: Numbers | float = 0.0) -> Array:
        """Against a `Normal` bound, it has only the margin that the bound's own does not cover."""
        variance = segment_sum(xp.square(self.risks(x)), self.owners.rows, self.size)
        margin = root_or_zero(variance + bound_sd**2) - bound_sd
        return self.mean(x) - side * normal_quantile(confidence) * margin

    def with_rows(self, order: np.ndarray) -> "Gaussian":
        return Gaussian(self.mean.with_rows(order), self.risks, Owners(np.argsort(order)[self.owners.rows]))

    def rules(self) -> Iterator[Rule]:
        yield from self.mean.rules()
        yield from self.risks.rules()


@pytree
class Drawn:
    """`Samples`, as the first draw and how each differs from it. So a certain coefficient is stored once."""

    first: SparseAffine
    changes: SparseAffine  # of every row, draw after draw
    kind = Samples

    @property
    def size(self) -> int:
        return self.first.size

    @property
    def pattern(self) -> Pattern:
        return self.first.pattern

    @property
    def count(self) -> int:
        """Of the draws."""
        return self.changes.size // self.size

    def figure(self, x: Numbers, confidence: Numbers, side: int) -> Array:
        worst_first = xp.sort(side * self.changes(x).reshape(self.count, self.size), axis=0)
        tail = (1 - confidence) * self.count
        room = tail - np.arange(self.count)[:, None]
        shares = xp.where(room > 1, 1, xp.where(room > 0, room, 0))  # on an edge, with the slope of more confidence
        return self.first(x) + side * xp.sum(shares * worst_first, axis=0) / tail

    def with_rows(self, order: np.ndarray) -> "Drawn":
        in_every_draw = np.add.outer(self.size * np.arange(self.count), order).ravel()
        return Drawn(self.first.with_rows(order), self.changes.with_rows(in_every_draw))

    def rules(self) -> Iterator[Rule]:
        yield from self.first.rules()
        yield from self.changes.rules()


Form: TypeAlias = Fuzzy | Gaussian | Drawn


# Uncertain coefficients in a table: with their confidence, and the sides on which they are guarded.


@dataclasses.dataclass(frozen=True, eq=False)
class Stance(ByValue):
    """What is known before run time."""

    sides: tuple[int, ...]
    is_usual: bool  # the confidence is the default, at which each kind is linear
    may_hope: bool  # it may be under 0.5, where `Triangular` is not convex
    is_signless: np.ndarray  # per variable, for `Triangular`: it may have either sign


class Aims(NamedTuple):
    """What decides which side of a two-sided goal or row is the worse."""

    centre: Array
    span_below: Array
    span_above: Array


@pytree
class UncertainRows:
    form: Form
    confidence: Numbers  # [rows]
    bound_sds: dict[int, Numbers]  # by side, `[rows]`: of a `Normal` bound that meets `Normal` coefficients
    stance: Stance = static()
    is_affine = True  # in epigraph form

    @property
    def size(self) -> int:
        return self.form.size

    @property
    def pattern(self) -> Pattern:
        """Of its usual coefficients."""
        return self.form.pattern

    @property
    def is_two_sided(self) -> bool:
        return len(self.stance.sides) == 2

    def figure(self, x: Numbers, side: int) -> Array:
        if isinstance(self.form, Gaussian):
            return self.form.figure(x, self.confidence, side, self.bound_sds.get(side, 0.0))
        return self.form.figure(x, self.confidence, side)

    def __call__(self, x: Numbers) -> Array:
        (side,) = self.stance.sides
        return self.figure(x, side)

    def worse_figure(self, x: Numbers, aims: Aims) -> Array:
        """With little confidence both sides may be past the centre, and the figure is then the centre."""
        low = self.figure(x, BELOW)
        high = self.figure(x, ABOVE)
        centre, below, above = stop_gradient(aims)
        is_low = (centre - low) * above >= (high - centre) * below
        is_past = xp.where(is_low, low > centre, high < centre)
        return xp.where(is_past, aims.centre, xp.where(is_low, low, high))

    def on_side(self, side: int) -> "UncertainRows":
        return dataclasses.replace(self, stance=dataclasses.replace(self.stance, sides=(side,)))


def guard(
    form: Form,
    shape: tuple[int, ...],
    given: Numbers | None,
    pressure: Pressure,
    bounds: Mapping[int, object],
    is_signless: np.ndarray,
) -> UncertainRows:
    """`given` is the confidence, and `bounds` are a constraint's, by the side of the figure that each meets."""
    confidence = form.kind._confidence(given)
    known = frozen(confidence)
    has_kinks = isinstance(form, Fuzzy) and bool(is_signless[form.pattern.columns].any())
    sides = (BELOW,) * (pressure.up or not pressure.down) + (ABOVE,) * pressure.down
    stance = Stance(
        sides=sides,
        is_usual=not is_traced(confidence) and bool(np.all(confidence == form.kind._usual_confidence)),
        may_hope=has_kinks and (is_traced(known) or bool(np.any(np.asarray(known) < NEUTRAL))),
        is_signless=is_signless & has_kinks,
    )
    normal = {side: bound for side, bound in bounds.items() if isinstance(bound, Normal) and form.kind is Normal}
    bound_sds = {side: spread(bound.sd, shape) for side, bound in normal.items()}
    return UncertainRows(form, spread(confidence, shape), bound_sds, stance)
