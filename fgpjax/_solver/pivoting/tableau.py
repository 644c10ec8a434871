"""A basis, with a value and two bounds at each of its places."""

import jax.numpy as jnp

from ..._base.arrays import Flag, Scalar
from ..._base.trees import pytree, replace
from .basis import Basis, Exchange, PerBasic, PerNonbasic, PerPlace

LEAST_PIVOT = 1e-9  # a smaller slope may be rounding alone, and counts as none


@pytree
class Tableau:
    """A nonbasic member is usually on a bound, but may lie between them."""

    basis: Basis
    values: PerPlace
    lower: PerPlace
    upper: PerPlace

    @property
    def can_rise(self) -> PerNonbasic:
        return (self.values < self.upper)[: self.basis.width]

    @property
    def can_fall(self) -> PerNonbasic:
        return (self.values > self.lower)[: self.basis.width]

    @property
    def excess(self) -> PerBasic:
        """How far each basic member is outside its bounds, or minus how far inside."""
        return jnp.maximum(self.lower - self.values, self.values - self.upper)[self.basis.width :]

    def can_move(self, direction: PerNonbasic) -> PerNonbasic:
        return jnp.where(direction > 0, self.can_rise, self.can_fall)

    def marks(self, place: Scalar, is_wanted: Flag) -> PerPlace:
        return (jnp.arange(len(self.values), dtype=jnp.int32) == place) & is_wanted

    def with_nonbasic_values(self, values: PerNonbasic) -> "Tableau":
        return replace(self, values=jnp.append(values, self.basis.slopes @ values))

    def after(self, exchange: Exchange) -> "Tableau":
        return Tableau(self.basis.after(exchange), *map(exchange.swapped, (self.values, self.lower, self.upper)))
