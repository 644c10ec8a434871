"""Primal pivots (Dantzig, 1951), which lower the objective from a feasible tableau.

Each step picks a direction, follows it until a variable meets a bound or the objective stops falling, and makes that
variable nonbasic. The column is chosen by steepest edge (Goldfarb and Reid, 1977), and the row by the two passes of
Harris (1973). After many steps of no length, both follow Bland's rule (1977), which cannot cycle.

Invariants: no variable passes a bound by more than the tolerance, and `reduced` describes the current tableau.
"""

from typing import NamedTuple

from ..._base.arrays import Flag, Scalar
from ..._base.backend import xp
from ..._base.indexing import pick
from ..._base.loops import loop_of_short_steps
from ..._base.trees import pytree
from ..._jax.precision import by_bits
from .superbasics import Objective, Superbasics
from .tableau import LEAST_PIVOT, BasicSolution, Basis, PerNonbasic, PerPlace, best_of

_PATIENCE = 50  # steps of no length, beyond one for each row, before Bland's rule takes over
_FAVOUR = 100.0  # the entering column is the pivot's, unless a superbasic one's entry is this much larger
_OVERRUN = 0.1  # of the tolerance: how far a variable may pass its bound, for the sake of a larger pivot


@pytree
class PrimalState:
    basic: BasicSolution
    straight: PerNonbasic  # the reduced gradient of the objective's linear part
    reduced: PerNonbasic  # and of all of it
    tolerance_factor: PerNonbasic | None  # the share of the tolerance that each may be left with, if not all
    is_unbounded: Flag
    stalls: Scalar  # steps in a row that had no length
    steps: Scalar

    def improvement(self, tolerance: Scalar | float) -> PerNonbasic:
        """How fast each nonbasic variable can lower the objective, or 0."""
        sizes = xp.abs(self.reduced)
        tolerance = tolerance if self.tolerance_factor is None else tolerance * self.tolerance_factor
        return xp.where(self.basic.can_move(-self.reduced) & (sizes > tolerance), sizes, 0)


class _Block(NamedTuple):
    """The variable that stops a move."""

    place: Scalar
    length: Scalar  # inf if there is none


def primal_simplex(
    basic: BasicSolution, objective: Objective, tolerance: Scalar | float, budget: Scalar
) -> PrimalState:
    """Pivot until no variable promises anything, or the budget is spent."""
    superbasics = objective.superbasics
    straight = basic.basis.reduced(objective.straight)

    def is_running(state: PrimalState) -> Flag:
        return xp.any(state.improvement(tolerance) > 0) & ~state.is_unbounded & (state.steps < budget)

    prices = _priced(basic, straight, superbasics, tolerance)
    start = PrimalState(basic, straight, *prices, xp.array(False), stalls=xp.int32(0), steps=xp.int32(0))
    return loop_of_short_steps(is_running, lambda state: _step(state, superbasics, tolerance), start)


def _priced(
    basic: BasicSolution, straight: PerNonbasic, superbasics: Superbasics | None, tolerance: Scalar | float
) -> tuple[PerNonbasic, PerNonbasic | None]:
    """The reduced gradient, and its tolerance_factor."""
    if superbasics is None:
        return straight, None
    return straight + superbasics.reduced(basic), superbasics.tolerance_factor(basic, straight, tolerance)


def _step(state: PrimalState, superbasics: Superbasics | None, tolerance: Scalar | float) -> PrimalState:
    basic = state.basic
    basis = basic.basis
    is_cautious = state.stalls > _PATIENCE + len(basis.tableau)
    improvement = state.improvement(tolerance)
    column = _entering_column(basic, improvement, is_cautious)
    sign = -xp.sign(pick(state.reduced, column))
    direction = xp.where(xp.arange(basis.width, dtype=xp.int32) == column, sign, 0)
    if superbasics is None:
        motion = xp.append(direction, sign * pick(basis.tableau, column, axis=1))
    else:
        direction = superbasics.direction(basic, state.reduced, improvement, entering=direction)
        motion = xp.append(direction, basis.tableau @ direction)

    block = _first_block(basic, motion, _OVERRUN * tolerance, is_cautious)
    length = block.length if superbasics is None else superbasics.length(basic, state.straight, motion, block.length)
    is_unbounded = ~xp.isfinite(length)
    is_blocked = (length >= block.length) & ~is_unbounded
    moved = _moved(basic, motion, xp.where(is_unbounded, 0, length), basic.marks(block.place, is_blocked))

    row = xp.maximum(block.place - basis.width, 0)
    exchanges = is_blocked & (block.place >= basis.width)
    if superbasics is not None:
        curved_row, is_misplaced = superbasics.leaving_row(basic, column)
        row = xp.where(is_blocked, row, curved_row)
        exchanges = xp.where(is_blocked, exchanges, is_misplaced & pick(moved.can_rise & moved.can_fall, column))
        column = xp.where(is_blocked, _blocked_column(basis, row, column, direction), column)
    exchange = basis.exchange(row, column, exchanges)
    basic = moved.after(exchange)
    straight = exchange.rewritten(state.straight)
    stalls = xp.where(length > tolerance, 0, state.stalls + 1)
    prices = _priced(basic, straight, superbasics, tolerance)
    return PrimalState(basic, straight, *prices, is_unbounded, stalls, state.steps + 1)


def _entering_column(basic: BasicSolution, improvement: PerNonbasic, is_cautious: Flag) -> Scalar:
    basis = basic.basis
    steepness = xp.square(improvement) / (1 + xp.sum(xp.square(basis.tableau), axis=0))
    scores = xp.where(is_cautious, _seniority(basic)[: basis.width], steepness)
    return best_of(xp.where(improvement > 0, scores, -1)).at


def _blocked_column(basis: Basis, row: Scalar, entering: Scalar, direction: PerNonbasic) -> Scalar:
    """Which of the moving columns takes the place of the basic variable that stopped them."""
    favour = xp.where(xp.arange(basis.width, dtype=xp.int32) == entering, _FAVOUR, 1)
    return best_of(xp.where(direction == 0, 0, favour * xp.abs(pick(basis.tableau, row)))).at


def _seniority(basic: BasicSolution) -> PerPlace:
    """Bland's order, as a positive score."""
    heading = basic.basis.heading
    return (len(heading) - heading).astype(float)


def _first_block(basic: BasicSolution, motion: PerPlace, overrun: Scalar | float, is_cautious: Flag) -> _Block:
    """The fastest variable among those that are nearly the first to meet a bound."""
    speeds = xp.abs(motion)
    room = xp.maximum(xp.where(motion > 0, basic.upper - basic.values, basic.values - basic.lower), 0)
    lengths = xp.where(speeds > LEAST_PIVOT, room / speeds, xp.inf)
    limit = by_bits(xp.min, lengths + overrun / speeds)
    place = best_of(xp.where(lengths <= limit, xp.where(is_cautious, _seniority(basic), speeds), -1)).at
    return _Block(place, pick(lengths, place))


def _moved(basic: BasicSolution, motion: PerPlace, length: Scalar, lands: PerPlace) -> BasicSolution:
    """The variable that lands does so exactly, unless it was past its bound already."""
    walls = xp.where(motion > 0, basic.upper, basic.lower)
    return basic.with_values(xp.where(lands & (length > 0), walls, basic.values + length * motion))
