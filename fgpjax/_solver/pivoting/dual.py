"""Dual pivots (Lemke, 1954), which bring every basic member within its bounds, or show that nothing can.

Each takes a member that is outside to its bound, by moving the nonbasic member that does so at the least price. The
row is chosen by steepest edge (Forrest and Goldfarb, 1992), and the column by the two passes of Harris (1973).

Invariant: every nonbasic member's price is against the way that it can move. The prices only guide, so those that
start out otherwise are dropped, and each gets a different small surcharge, which keeps the pivots from cycling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._base.arrays import Flag, Scalar
from ..._base.trees import pytree, replace
from .basis import PerNonbasic, best_of, pick
from .tableau import LEAST_PIVOT, Tableau

_SURCHARGE = 1e-7  # under what any level's prices are likely to be
_PRICE_SLACK = 1e-9  # which a price may be passed by, for the sake of a larger pivot


class Leniency(NamedTuple):
    """How far outside its bounds a basic member may stay."""

    always: Scalar
    if_stuck: Scalar  # when no pivot can help it
    per_slope: Scalar | float  # or this much for each unit of its slopes, if that is more


@pytree
class Restoration:
    tableau: Tableau
    prices: PerNonbasic
    conflicts: Flag  # the member in `row` cannot reach its bounds
    row: Scalar
    steps: Scalar


def restore(tableau: Tableau, prices: PerNonbasic, leniency: Leniency, budget: Scalar) -> Restoration:
    """Pivot until the tableau is feasible, a conflict is found, or the budget is spent."""

    def is_running(state: Restoration) -> Flag:
        return jnp.any(state.tableau.excess > leniency.always) & ~state.conflicts & (state.steps < budget)

    start = Restoration(tableau, _opposing(tableau, prices), jnp.array(False), row=jnp.int32(0), steps=jnp.int32(0))
    return lax.while_loop(is_running, lambda state: _step(state, leniency), start)


def _opposing(tableau: Tableau, prices: PerNonbasic) -> PerNonbasic:
    inward = 1.0 * tableau.can_rise - 1.0 * tableau.can_fall
    surcharges = _SURCHARGE * np.random.default_rng(0).uniform(1, 2, len(prices))
    return inward * (jnp.maximum(inward * prices, 0) + surcharges)


def _step(state: Restoration, leniency: Leniency) -> Restoration:
    tableau = state.tableau
    basis = tableau.basis
    row = _leaving_row(tableau, leniency.always)
    place = row + basis.width
    walls = jnp.clip(tableau.values, tableau.lower, tableau.upper)
    wanted = pick(walls - tableau.values, place)
    slopes = pick(basis.slopes, row)
    column, can_help = _entering_column(tableau, state.prices, jnp.sign(wanted) * slopes)

    overlooked = jnp.maximum(leniency.if_stuck, leniency.per_slope * (1 + jnp.sum(jnp.abs(slopes))))
    conflicts = ~can_help & ~(jnp.abs(wanted) <= overlooked)
    tableau = _widened(tableau, place, ~can_help & ~conflicts)

    length = jnp.where(can_help, wanted / pick(slopes, column), 0)
    motion = jnp.append(1.0 * (jnp.arange(basis.width, dtype=jnp.int32) == column), pick(basis.slopes, column, axis=1))
    values = jnp.where(tableau.marks(place, can_help), walls, tableau.values + length * motion)
    exchange = basis.exchange(row, column, can_help)
    tableau = replace(tableau, values=values).after(exchange)
    return Restoration(tableau, exchange.rewritten(state.prices), conflicts, row, state.steps + 1)


def _leaving_row(tableau: Tableau, tolerance: Scalar) -> Scalar:
    excess = tableau.excess
    lengths = 1 + jnp.sum(jnp.square(tableau.basis.slopes), axis=1)
    return best_of(jnp.where(excess > tolerance, jnp.square(excess) / lengths, -1)).at


def _entering_column(tableau: Tableau, prices: PerNonbasic, helps: PerNonbasic) -> tuple[Scalar, Flag]:
    """The largest pivot among those that help at nearly the least price, and whether any helps."""
    sizes = jnp.where(tableau.can_move(helps), jnp.abs(helps), 0)
    is_usable = sizes > LEAST_PIVOT
    costs = jnp.maximum(jnp.sign(helps) * prices, 0)
    limit = jnp.min(jnp.where(is_usable, (costs + _PRICE_SLACK) / sizes, jnp.inf))
    column = best_of(jnp.where(is_usable & (costs / sizes <= limit), sizes, 0))
    return column.at, column.score > 0


def _widened(tableau: Tableau, place: Scalar, is_wanted: Flag) -> Tableau:
    """The tableau with one member's bounds stretched to its value."""
    is_stretched = tableau.marks(place, is_wanted)
    lower = jnp.where(is_stretched, jnp.minimum(tableau.lower, tableau.values), tableau.lower)
    upper = jnp.where(is_stretched, jnp.maximum(tableau.upper, tableau.values), tableau.upper)
    return replace(tableau, lower=lower, upper=upper)
