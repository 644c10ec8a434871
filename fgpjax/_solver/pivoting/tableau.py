"""A basis, with a value and two bounds at each of its places."""

import numpy as np
from jax import Array

from ..._base.arrays import Flag, Scalar
from ..._base.backend import xp
from ..._base.trees import pytree, replace
from .basis import Basis, Exchange, PerBasic, PerNonbasic, PerPlace

LEAST_PIVOT = 1e-9  # a smaller slope may be rounding alone, and counts as none

_VALUES = 0
_LOWER = 1
_UPPER = 2
_LINES = np.arange(3)[:, None]


@pytree
class Tableau:
    """A nonbasic member is usually on a bound, but may lie between them."""

    basis: Basis
    ledger: Array  # [3, places]: the values and the two bounds, in one array so that a pivot rewrites them at once

    @property
    def values(self) -> PerPlace:
        return self.ledger[_VALUES]

    @property
    def lower(self) -> PerPlace:
        return self.ledger[_LOWER]

    @property
    def upper(self) -> PerPlace:
        return self.ledger[_UPPER]

    @property
    def can_rise(self) -> PerNonbasic:
        return (self.values < self.upper)[: self.basis.width]

    @property
    def can_fall(self) -> PerNonbasic:
        return (self.values > self.lower)[: self.basis.width]

    @property
    def excess(self) -> PerBasic:
        """How far each basic member is outside its bounds, or minus how far inside."""
        return xp.maximum(self.lower - self.values, self.values - self.upper)[self.basis.width :]

    def can_move(self, direction: PerNonbasic) -> PerNonbasic:
        return xp.where(direction > 0, self.can_rise, self.can_fall)

    def marks(self, place: Scalar, is_wanted: Flag) -> PerPlace:
        return (xp.arange(len(self.values), dtype=xp.int32) == place) & is_wanted

    def with_values(self, values: PerPlace) -> "Tableau":
        return replace(self, ledger=xp.where(_LINES == _VALUES, values, self.ledger))

    def with_nonbasic_values(self, values: PerNonbasic) -> "Tableau":
        return self.with_values(xp.append(values, self.basis.slopes @ values))

    def holding(self, is_held: PerPlace) -> "Tableau":
        """With some members fixed where they are."""
        return replace(self, ledger=xp.where(is_held, self.values, self.ledger))

    def widened(self, is_stretched: PerPlace) -> "Tableau":
        """With some members' bounds stretched to their values."""
        is_passed = xp.where(_LINES == _LOWER, self.values < self.ledger, self.values > self.ledger)
        return replace(self, ledger=xp.where(is_stretched & is_passed, self.values, self.ledger))

    def after(self, exchange: Exchange) -> "Tableau":
        return Tableau(self.basis.after(exchange), exchange.swapped(self.ledger))
