"""The dual simplex method (Lemke, 1954), which brings every basic variable within its bounds, or shows that none can.

Each pivot takes a variable that is outside to its bound, by moving the nonbasic one that does so at least cost. The
row is chosen by steepest edge (Forrest and Goldfarb, 1992), and the column by the two passes of Harris (1973).

Invariant: the reduced costs are dual feasible. They only guide, so those that start out otherwise are set to 0, and
each gets a different small perturbation, which keeps the pivots from cycling.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Flag, Scalar
from ..._base.backend import xp
from ..._base.indexing import pick
from ..._base.loops import loop_of_short_steps
from ..._base.trees import pytree
from ..._jax.precision import by_bits
from .tableau import LEAST_PIVOT, BasicSolution, PerNonbasic, PerPlace, best_of

_NO_ROW = -1
_PERTURBATION = 1e-7  # under what any level's reduced costs are likely to be
_COST_SLACK = 1e-9  # which a reduced cost may be passed by, for the sake of a larger pivot


class FeasibilityTol(NamedTuple):
    """How far outside its bounds a basic variable may stay."""

    always: Scalar | float
    if_stuck: Scalar | float | None = None  # when no pivot can help it, if that is any farther
    per_entry: Scalar | float | None = None  # or this much for each unit of its tableau row, if that is more


@pytree
class DualState:
    basic: BasicSolution
    reduced_costs: PerNonbasic
    stuck_row: Scalar  # whose variable cannot reach its bounds, or _NO_ROW
    steps: Scalar

    @property
    def conflicts(self) -> Flag:
        return self.stuck_row != _NO_ROW

    def is_feasible(self, tolerance: Scalar | float) -> Flag:
        return xp.all(self.basic.excess <= tolerance)

    @property
    def ray(self) -> PerPlace:
        """In a conflict, the blend of variables that is 0 at every point, and yet cannot be 0 within their bounds."""
        basic = self.basic
        tableau = basic.basis.tableau
        row = xp.maximum(self.stuck_row, 0)
        side = xp.where(pick(basic.values > basic.upper, row + basic.basis.width), 1.0, -1.0)
        own = -1.0 * (xp.arange(len(tableau), dtype=xp.int32) == row)
        return side * xp.append(pick(tableau, row), own)


def dual_simplex(
    basic: BasicSolution, reduced_costs: PerNonbasic, feasibility_tol: FeasibilityTol, budget: Scalar
) -> DualState:
    """Pivot until the tableau is feasible, a conflict is found, or the budget is spent."""

    def is_running(state: DualState) -> Flag:
        return xp.any(state.basic.excess > feasibility_tol.always) & ~state.conflicts & (state.steps < budget)

    start = DualState(basic, _dual_feasible(basic, reduced_costs), stuck_row=xp.int32(_NO_ROW), steps=xp.int32(0))
    return loop_of_short_steps(is_running, lambda state: _step(state, feasibility_tol), start)


def _dual_feasible(basic: BasicSolution, reduced_costs: PerNonbasic) -> PerNonbasic:
    inward = 1.0 * basic.can_rise - 1.0 * basic.can_fall
    return inward * (xp.maximum(inward * reduced_costs, 0) + _perturbations(len(reduced_costs)))


@functools.lru_cache(maxsize=64)
def _perturbations(count: int) -> np.ndarray:
    return _PERTURBATION * np.random.default_rng(0).uniform(1, 2, count)


def _step(state: DualState, feasibility_tol: FeasibilityTol) -> DualState:
    basic = state.basic
    basis = basic.basis
    row = _leaving_row(basic, feasibility_tol.always)
    place = row + basis.width
    value, lower, upper = pick(basic.values_and_bounds, place, axis=1)
    wall = xp.clip(value, lower, upper)
    entries = pick(basis.tableau, row)
    column, can_help = _entering_column(basic, state.reduced_costs, xp.sign(wall - value) * entries)

    exchange = basis.exchange(row, column, can_help)
    length = (wall - value) * pick(exchange.entering, column)
    motion = xp.append(1.0 * exchange.marks(column, basis.width), exchange.shares)
    basic = basic.with_values(xp.where(basic.marks(place, can_help), wall, basic.values + length * motion))

    conflicts = ~can_help
    if (overlooked := feasibility_tol.if_stuck) is not None:
        if feasibility_tol.per_entry is not None:
            overlooked = xp.maximum(overlooked, feasibility_tol.per_entry * (1 + xp.sum(xp.abs(entries))))
        conflicts = conflicts & ~(xp.abs(wall - value) <= overlooked)
        basic = basic.widened(basic.marks(place, ~can_help & ~conflicts))
    stuck_row = xp.where(conflicts, row, _NO_ROW)
    return DualState(basic.after(exchange), exchange.rewritten(state.reduced_costs), stuck_row, state.steps + 1)


def _leaving_row(basic: BasicSolution, tolerance: Scalar | float) -> Scalar:
    excess = basic.excess
    lengths = 1 + xp.sum(xp.square(basic.basis.tableau), axis=1)
    return best_of(xp.where(excess > tolerance, xp.square(excess) / lengths, -1)).at


def _entering_column(basic: BasicSolution, reduced_costs: PerNonbasic, helps: PerNonbasic) -> tuple[Scalar, Flag]:
    """The largest pivot among those that help at nearly the least cost, and whether any helps."""
    sizes = xp.where(basic.can_move(helps), xp.abs(helps), 0)
    is_usable = sizes > LEAST_PIVOT
    costs = xp.maximum(xp.sign(helps) * reduced_costs, 0)
    limit = by_bits(xp.min, xp.where(is_usable, (costs + _COST_SLACK) / sizes, xp.inf))
    column = best_of(xp.where(is_usable & (costs / sizes <= limit), sizes, 0))
    return column.at, column.score > 0
