"""An open cone's part in the augmented Lagrangian: its multipliers are projected onto the polar cone.

That takes the difference of two lengths, each times a penalty of a million. So the `room`, which is the head less the
length of the tails, is carried along from step to step, and no such difference is ever formed.
"""

from typing import NamedTuple

from jax import Array

from .._base.arrays import PerRow
from .._base.backend import xp
from .cones import ConeRows, Cones, Pair

_LEAST_SHARE = 1e-12  # of the penalty, for tails that pull not at all
_LEAST_HEAD_SHARE = 0.05


def room_at(rows: ConeRows, offsets: PerRow) -> Array:
    """`offsets` are the rows' values from the apex."""
    heads, tails = rows.split(offsets)
    return heads - rows.norms(tails)


def room_gained(rows: ConeRows, offsets: PerRow, change: PerRow) -> Array:
    moves = rows.split(change)
    return moves.heads - _lengthening(rows, rows.split(offsets).tails, moves.tails)


def _lengthening(rows: ConeRows, tails: Array, moves: Array) -> Array:
    both = rows.norms(tails + moves) + rows.norms(tails)
    return rows.sums(moves * (2 * tails + moves)) / xp.where(both > 0, both, 1)


class Strain(NamedTuple):
    """The cones' multipliers plus the penalty times their offsets, which is what gets projected."""

    heads: Array
    tails: Array
    lengths: Array
    excess: Array  # half of the length less the head: where it is positive, the price

    @staticmethod
    def of(rows: ConeRows, multipliers: PerRow, penalties: PerRow, offsets: PerRow, room: Array) -> "Strain":
        old = rows.split(multipliers)
        penalty = rows.split(penalties).heads
        heads, tails = rows.split(penalties * offsets)
        excess = (_lengthening(rows, tails, old.tails) - old.heads - penalty * room) / 2
        return Strain(old.heads + heads, old.tails + tails, rows.norms(old.tails + tails), excess)

    @property
    def is_polar(self) -> Array:
        """It is its own projection, as if the cone were shut."""
        return self.excess >= self.lengths

    def share(self, price: Array) -> Array:
        """Of the tails, that a price takes."""
        return xp.where(price <= 0, 0, xp.where(price >= self.lengths, 1, price / self.lengths))

    def projected(self, rows: ConeRows) -> Pair:
        heads = xp.where(self.is_polar, self.heads, -xp.maximum(self.excess, 0))
        return Pair(heads, self.tails * rows.each(self.share(self.excess)))


class Flattened(NamedTuple):
    """Linear rows in the place of the cones', whose penalties curve as those do."""

    is_flat: Array  # [cones]: the others' rows serve as they are
    directions: Array  # [tails], by which each tail and its head are mixed
    penalty_shares: Pair


def flatten(cones: Cones, strain: Strain, old_prices: Array) -> Flattened:
    """The head becomes the tangent plane, and the tails become soft equalities that keep to its ray.

    Their stiffness is the cone's curvature at its price. It is not let fall under that of the old price, so that a
    step along the cone stays short from the inside too.
    """
    rows = cones.rows
    is_flat = ~cones.is_held & ~strain.is_polar
    across = xp.maximum(strain.share(xp.maximum(strain.excess, old_prices)), _LEAST_SHARE)
    shares = Pair(xp.maximum(1 / 2 - across, _LEAST_HEAD_SHARE), rows.each(across))
    return Flattened(is_flat, xp.where(rows.each(is_flat), rows.directions(strain.tails), 0), shares)
