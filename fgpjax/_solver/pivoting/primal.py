"""Primal pivots (Dantzig, 1951), which lower the objective from a feasible tableau.

Each step picks a direction, follows it until a member meets a bound or the objective stops falling, and makes that
member nonbasic. The column is chosen by steepest edge (Goldfarb and Reid, 1977), and the row by the two passes of
Harris (1973). After many steps of no length, both follow Bland's rule (1977), which cannot cycle.

Invariants: no member passes a bound by more than the tolerance, and `reduced` describes the current tableau.
"""

from typing import NamedTuple

from ..._base.arrays import Flag, Scalar
from ..._base.backend import xp
from ..._base.indexing import pick
from ..._base.loops import while_loop
from ..._base.trees import pytree
from ..._jax.precision import by_bits
from .basis import PerNonbasic, PerPlace, best_of
from .bends import Bends, Objective
from .tableau import LEAST_PIVOT, Tableau

_PATIENCE = 50  # steps of no length, beyond one for each row, before Bland's rule takes over
_OVERRUN = 0.1  # of the tolerance: how far a member may pass its bound, for the sake of a larger pivot


@pytree
class Descent:
    tableau: Tableau
    straight: PerNonbasic  # the reduced gradient of the objective's linear part
    reduced: PerNonbasic  # and of all of it
    is_unbounded: Flag
    stalls: Scalar  # steps in a row that had no length
    steps: Scalar

    def promise(self, tolerance: Scalar | float) -> PerNonbasic:
        """How fast each nonbasic member can lower the objective, or 0."""
        sizes = xp.abs(self.reduced)
        return xp.where(self.tableau.can_move(-self.reduced) & (sizes > tolerance), sizes, 0)


class _Block(NamedTuple):
    """The member that stops a move."""

    place: Scalar
    length: Scalar  # inf if there is none


def descend(tableau: Tableau, objective: Objective, tolerance: Scalar | float, budget: Scalar) -> Descent:
    """Pivot until no member promises anything, or the budget is spent."""
    bends = objective.bends
    straight = tableau.basis.reduced(objective.straight)

    def is_running(state: Descent) -> Flag:
        return xp.any(state.promise(tolerance) > 0) & ~state.is_unbounded & (state.steps < budget)

    reduced = _reduced(tableau, straight, bends)
    start = Descent(tableau, straight, reduced, xp.array(False), stalls=xp.int32(0), steps=xp.int32(0))
    return while_loop(is_running, lambda state: _step(state, bends, tolerance), start)


def _reduced(tableau: Tableau, straight: PerNonbasic, bends: Bends | None) -> PerNonbasic:
    return straight if bends is None else straight + bends.reduced(tableau)


def _step(state: Descent, bends: Bends | None, tolerance: Scalar | float) -> Descent:
    tableau = state.tableau
    basis = tableau.basis
    is_cautious = state.stalls > _PATIENCE + len(basis.slopes)
    promise = state.promise(tolerance)
    column = _entering_column(tableau, promise, is_cautious)
    sign = -xp.sign(pick(state.reduced, column))
    direction = xp.where(xp.arange(basis.width, dtype=xp.int32) == column, sign, 0)
    if bends is None:
        motion = xp.append(direction, sign * pick(basis.slopes, column, axis=1))
    else:
        direction = bends.direction(tableau, state.reduced, promise, otherwise=direction)
        motion = xp.append(direction, basis.slopes @ direction)

    block = _first_block(tableau, motion, _OVERRUN * tolerance, is_cautious)
    length = block.length if bends is None else bends.length(tableau, state.straight, motion, block.length)
    is_unbounded = ~xp.isfinite(length)
    is_blocked = (length >= block.length) & ~is_unbounded
    moved = _moved(tableau, motion, xp.where(is_unbounded, 0, length), tableau.marks(block.place, is_blocked))

    row = xp.maximum(block.place - basis.width, 0)
    exchanges = is_blocked & (block.place >= basis.width)
    if bends is not None:
        row, exchanges = bends.leaving_row(tableau, motion, is_blocked, otherwise=(row, exchanges))
        column = best_of(xp.where(direction == 0, 0, xp.abs(pick(basis.slopes, row)))).at
    exchange = basis.exchange(row, column, exchanges)
    tableau = moved.after(exchange)
    straight = exchange.rewritten(state.straight)
    stalls = xp.where(length > tolerance, 0, state.stalls + 1)
    return Descent(tableau, straight, _reduced(tableau, straight, bends), is_unbounded, stalls, state.steps + 1)


def _entering_column(tableau: Tableau, promise: PerNonbasic, is_cautious: Flag) -> Scalar:
    basis = tableau.basis
    steepness = xp.square(promise) / (1 + xp.sum(xp.square(basis.slopes), axis=0))
    scores = xp.where(is_cautious, _seniority(tableau)[: basis.width], steepness)
    return best_of(xp.where(promise > 0, scores, -1)).at


def _seniority(tableau: Tableau) -> PerPlace:
    """Bland's order, as a positive score."""
    members = tableau.basis.members
    return (len(members) - members).astype(float)


def _first_block(tableau: Tableau, motion: PerPlace, overrun: Scalar | float, is_cautious: Flag) -> _Block:
    """The fastest member among those that are nearly the first to meet a bound."""
    speeds = xp.abs(motion)
    room = xp.maximum(xp.where(motion > 0, tableau.upper - tableau.values, tableau.values - tableau.lower), 0)
    lengths = xp.where(speeds > LEAST_PIVOT, room / speeds, xp.inf)
    limit = by_bits(xp.min, lengths + overrun / speeds)
    place = best_of(xp.where(lengths <= limit, xp.where(is_cautious, _seniority(tableau), speeds), -1)).at
    return _Block(place, pick(lengths, place))


def _moved(tableau: Tableau, motion: PerPlace, length: Scalar, lands: PerPlace) -> Tableau:
    """The member that lands does so exactly, unless it was past its bound already."""
    walls = xp.where(motion > 0, tableau.upper, tableau.lower)
    return tableau.with_values(xp.where(lands & (length > 0), walls, tableau.values + length * motion))
