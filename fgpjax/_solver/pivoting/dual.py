"""Dual pivots (Lemke, 1954), which bring every basic member within its bounds, or show that nothing can.

Each takes a member that is outside to its bound, by moving the nonbasic member that does so at the least price. The
row is chosen by steepest edge (Forrest and Goldfarb, 1992), and the column by the two passes of Harris (1973).

Invariant: every nonbasic member's price is against the way that it can move. The prices only guide, so those that
start out otherwise are dropped, and each gets a different small surcharge, which keeps the pivots from cycling.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Flag, Scalar
from ..._base.backend import xp
from ..._base.indexing import pick
from ..._base.loops import while_loop
from ..._base.trees import pytree
from ..._jax.precision import by_bits
from .basis import PerNonbasic, PerPlace, best_of
from .tableau import LEAST_PIVOT, Tableau

_NO_ROW = -1
_SURCHARGE = 1e-7  # under what any level's prices are likely to be
_PRICE_SLACK = 1e-9  # which a price may be passed by, for the sake of a larger pivot


class Leniency(NamedTuple):
    """How far outside its bounds a basic member may stay."""

    always: Scalar | float
    if_stuck: Scalar | float | None = None  # when no pivot can help it, if that is any farther
    per_slope: Scalar | float | None = None  # or this much for each unit of its slopes, if that is more


@pytree
class Restoration:
    tableau: Tableau
    prices: PerNonbasic
    stuck_row: Scalar  # whose member cannot reach its bounds, or _NO_ROW
    steps: Scalar

    @property
    def conflicts(self) -> Flag:
        return self.stuck_row != _NO_ROW

    def is_feasible(self, tolerance: Scalar | float) -> Flag:
        return xp.all(self.tableau.excess <= tolerance)

    @property
    def ray(self) -> PerPlace:
        """In a conflict, the blend of members that is 0 at every point, and yet cannot be 0 within their bounds."""
        tableau = self.tableau
        slopes = tableau.basis.slopes
        row = xp.maximum(self.stuck_row, 0)
        side = xp.where(pick(tableau.values > tableau.upper, row + tableau.basis.width), 1.0, -1.0)
        own = -1.0 * (xp.arange(len(slopes), dtype=xp.int32) == row)
        return side * xp.append(pick(slopes, row), own)


def restore(tableau: Tableau, prices: PerNonbasic, leniency: Leniency, budget: Scalar) -> Restoration:
    """Pivot until the tableau is feasible, a conflict is found, or the budget is spent."""

    def is_running(state: Restoration) -> Flag:
        return xp.any(state.tableau.excess > leniency.always) & ~state.conflicts & (state.steps < budget)

    start = Restoration(tableau, _opposing(tableau, prices), stuck_row=xp.int32(_NO_ROW), steps=xp.int32(0))
    return while_loop(is_running, lambda state: _step(state, leniency), start)


def _opposing(tableau: Tableau, prices: PerNonbasic) -> PerNonbasic:
    inward = 1.0 * tableau.can_rise - 1.0 * tableau.can_fall
    return inward * (xp.maximum(inward * prices, 0) + _surcharges(len(prices)))


@functools.lru_cache(maxsize=64)
def _surcharges(count: int) -> np.ndarray:
    return _SURCHARGE * np.random.default_rng(0).uniform(1, 2, count)


def _step(state: Restoration, leniency: Leniency) -> Restoration:
    tableau = state.tableau
    basis = tableau.basis
    row = _leaving_row(tableau, leniency.always)
    place = row + basis.width
    value, lower, upper = pick(tableau.ledger, place, axis=1)
    wall = xp.clip(value, lower, upper)
    slopes = pick(basis.slopes, row)
    column, can_help = _entering_column(tableau, state.prices, xp.sign(wall - value) * slopes)

    exchange = basis.exchange(row, column, can_help)
    length = (wall - value) * pick(exchange.entering, column)
    motion = xp.append(1.0 * exchange.marks(column, basis.width), exchange.shares)
    tableau = tableau.with_values(xp.where(tableau.marks(place, can_help), wall, tableau.values + length * motion))

    conflicts = ~can_help
    if (overlooked := leniency.if_stuck) is not None:
        if leniency.per_slope is not None:
            overlooked = xp.maximum(overlooked, leniency.per_slope * (1 + xp.sum(xp.abs(slopes))))
        conflicts = conflicts & ~(xp.abs(wall - value) <= overlooked)
        tableau = tableau.widened(tableau.marks(place, ~can_help & ~conflicts))
    stuck_row = xp.where(conflicts, row, _NO_ROW)
    return Restoration(tableau.after(exchange), exchange.rewritten(state.prices), stuck_row, state.steps + 1)


def _leaving_row(tableau: Tableau, tolerance: Scalar | float) -> Scalar:
    excess = tableau.excess
    lengths = 1 + xp.sum(xp.square(tableau.basis.slopes), axis=1)
    return best_of(xp.where(excess > tolerance, xp.square(excess) / lengths, -1)).at


def _entering_column(tableau: Tableau, prices: PerNonbasic, helps: PerNonbasic) -> tuple[Scalar, Flag]:
    """The largest pivot among those that help at nearly the least price, and whether any helps."""
    sizes = xp.where(tableau.can_move(helps), xp.abs(helps), 0)
    is_usable = sizes > LEAST_PIVOT
    costs = xp.maximum(xp.sign(helps) * prices, 0)
    limit = by_bits(xp.min, xp.where(is_usable, (costs + _PRICE_SLACK) / sizes, xp.inf))
    column = best_of(xp.where(is_usable & (costs / sizes <= limit), sizes, 0))
    return column.at, column.score > 0
