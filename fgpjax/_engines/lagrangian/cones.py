"""An open cone's part in the augmented Lagrangian: its multipliers are projected onto the polar cone.

That takes the difference of two lengths, each times a penalty of a million. So the `room`, which is the head less the
length of the tails, is carried along from step to step, and no such difference is ever formed.
"""

from typing import Any, NamedTuple

from jax import Array

from ..._base.arrays import PerRow, PerVariable
from ..._base.backend import xp
from ..._base.trees import pytree, replace
from ..._problem.cones import ConeRows, Cones, Pair
from ..._problem.matrices import Matrix, Product
from ..._problem.stage import Box, Functions, Result, Stage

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
    excess: Array  # half of the length less the head: where it is positive, the dual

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
        """Of the tails, that a dual takes."""
        return xp.where(price <= 0, 0, xp.where(price >= self.lengths, 1, price / self.lengths))

    def projected(self, rows: ConeRows) -> Pair:
        heads = xp.where(self.is_polar, self.heads, -xp.maximum(self.excess, 0))
        return Pair(heads, self.tails * rows.each(self.share(self.excess)))


class Flattened(NamedTuple):
    """Linear rows in the place of the cones', whose penalties curve as those do."""

    is_flat: Array  # [cones]: the others' rows serve as they are
    directions: Array  # [tails], by which each tail and its head are mixed
    penalty_shares: Pair


def flatten(cones: Cones, strain: Strain, old_duals: Array) -> Flattened:
    """The head becomes the tangent plane, and the tails become soft equalities that keep to its ray.

    Their stiffness is the cone's curvature at its dual. It is not let fall under that of the old dual, so that a
    step along the cone stays short from the inside too.
    """
    rows = cones.rows
    is_flat = ~cones.is_held & ~strain.is_polar
    across = xp.maximum(strain.share(xp.maximum(strain.excess, old_duals)), _LEAST_SHARE)
    shares = Pair(xp.maximum(1 / 2 - across, _LEAST_HEAD_SHARE), rows.each(across))
    return Flattened(is_flat, xp.where(rows.each(is_flat), rows.directions(strain.tails), 0), shares)


# Cones as ordinary rows, wherever they can be.
# A held cone's tails are `turned`: each loses its share of the head along the ray, and is then an equality. An open
# cone's rows are marked as equalities too, for the augmented Lagrangian, which restricts their multipliers. For a
# derivative, one that is off its apex becomes a single curved row: the head, less the length of the tails.


@pytree
class _Turned:
    """`Functions`, with some of their rows changed."""

    inner: Functions
    cones: Cones
    is_curved: Array | None  # [cones]

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401 (the rest of `Functions`)
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    @property
    def linear_rows(self) -> bool:
        return self.inner.linear_rows and self.is_curved is None

    @property
    def vertex_optima(self) -> bool:
        return False

    def rows(self, point: PerVariable) -> PerRow:
        values = self.inner.rows(point)
        heads, tails = _turned(self.cones, self.cones.rows.split(values))
        if self.is_curved is not None:
            heads = heads - xp.where(self.is_curved, self.cones.lengths(values), 0)
        return self.cones.rows.put(values, Pair(heads, tails))

    def jacobian(self, point: PerVariable) -> Matrix:
        return self.cones.rows.mixed(self.inner.jacobian(point), self.cones.rays, self._directions(point))

    def coupling(self, point: PerVariable, multipliers: PerRow) -> Product | None:
        others = self.inner.coupling(point, multipliers)
        if self.is_curved is None:
            return others
        rows = self.cones.rows
        jacobian = self.inner.jacobian(point)
        directions = self._directions(point)
        lengths = xp.where(self.is_curved, self.cones.lengths(self.inner.rows(point)), xp.inf)
        stiffness = rows.each(-rows.split(multipliers).heads / lengths)

        def product(step: PerVariable) -> PerVariable:
            moves = rows.split(jacobian.times(step)).tails
            across = moves - directions * rows.each(rows.sums(directions * moves))
            forces = rows.put(xp.zeros_like(multipliers), Pair(xp.zeros_like(lengths), stiffness * across))
            return jacobian.transposed_times(forces) + (0 if others is None else others(step))

        return product

    def _directions(self, point: PerVariable) -> Array:
        """Of the curved cones' tails, and 0 for the others'."""
        rows = self.cones.rows
        if self.is_curved is None:
            return xp.zeros_like(self.cones.rays)
        tails = self.cones.from_apex(self.inner.rows(point)).tails
        return rows.directions(xp.where(rows.each(self.is_curved), tails, 0))


def _turned(cones: Cones, values: Pair) -> Pair:
    return Pair(values.heads, values.tails - cones.rays * cones.rows.each(values.heads))


def _with_equalities(box: Box, cones: Cones) -> Box:
    """Every cone's rows at its apex, but that a head may rise along a ray."""
    apex = _turned(cones, cones.apex)
    top = xp.where(cones.is_held & ~cones.is_shut, xp.inf, apex.heads)
    row_upper = cones.rows.put(box.row_upper, apex._replace(heads=top))
    return replace(box, row_lower=cones.rows.put(box.row_lower, apex), row_upper=row_upper)


def turned(stage: Stage) -> Stage:
    """The problem for the augmented Lagrangian."""
    cones = stage.box.cones
    if cones is None:
        return stage
    return Stage(_Turned(stage.functions, cones, None), _with_equalities(stage.box, cones), stage.convex)


def turned_multipliers(cones: Cones | None, multipliers: PerRow, *, back: bool = False) -> PerRow:
    """Those of the turned rows from those of the true ones, or the other way."""
    if cones is None:
        return multipliers
    heads, tails = cones.rows.split(multipliers)
    along = cones.rows.sums(cones.rays * tails)
    return cones.rows.put(multipliers, Pair(heads - along if back else heads + along, tails))


def smooth_around(stage: Stage, result: Result) -> tuple[Stage, Result]:
    """A problem with no cones that has the same optimum, and whose optima move alike.

    An open cone is curved even with no dual, so that its head follows the tails. At the apex it is shut, or idle.
    """
    cones = stage.box.cones
    if cones is None:
        return stage, result
    rows = cones.rows
    is_at_apex = cones.are_at_apex(stage.functions.rows(result.point), sizes=1.0)
    multipliers = turned_multipliers(cones, result.multipliers)
    duals, pulls = rows.split(multipliers)
    is_along_ray = cones.is_held & ~is_at_apex  # where a head's dual is only rounding
    multipliers = rows.put(multipliers, Pair(xp.where(is_along_ray, 0, duals), pulls))
    is_curved = ~cones.is_held & ~is_at_apex
    is_idle = ~cones.is_held & is_at_apex & (-duals <= result.noise)

    def without_tails(vector: PerRow, filler: float) -> PerRow:
        heads, tails = rows.split(vector)
        own = Pair(xp.where(is_idle, filler, heads), xp.full_like(tails, filler))
        return rows.put_where(is_curved | is_idle, vector, own)

    box = _with_equalities(stage.box, cones)
    box = Box(box.lower, box.upper, without_tails(box.row_lower, -xp.inf), without_tails(box.row_upper, xp.inf))
    smooth = Stage(_Turned(stage.functions, cones, is_curved), box, stage.convex)
    return smooth, replace(result, multipliers=without_tails(multipliers, 0.0))
