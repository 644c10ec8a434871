"""Uncertain coefficients once they are matched to a model's variables.

`figure` gives each row's value on one side, with a `confidence` for each row.
"""

import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from jax import Array

from ..._base.arrays import Numbers
from ..._base.backend import xp
from ..._base.finite import root_or_zero
from ..._base.indexing import segment_sum
from ..._base.trees import ByValue, pytree, static
from ..expressions import SparseAffine
from ..rules import Rule, not_finite
from ..sparsity import Pattern
from .distributions import Normal, Samples, Triangular
from .quantiles import normal_quantile, triangular_value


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
