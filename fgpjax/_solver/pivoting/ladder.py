"""Solve several objectives in turn on one tableau, each among the optima of those before.

Dual pivots make the point feasible once. Primal pivots then take each objective, and fix the members that hold it
back. Later pivots only move members that it does not price, so its prices stay true, and the last point is optimal
for every objective.

The tableau is never worked out afresh, and rounding is never argued with: wherever it might matter, the ladder gives
up. It is for the many problems that are well scaled. The status is only a proposal, which the verdict judges.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.loops import scan, vmap
from ..._base.status import Status
from ..._jax.compilation import compute_once, lagging_loop
from ..problem import Problem, Result
from .basis import Basis, PerMember, PerNonbasic
from .bends import PerBend, split_objective
from .dual import Leniency, Restoration, restore
from .members import Members
from .primal import descend
from .stage import step_budget
from .tableau import Tableau

_TOLERANCE = 1e-12  # on bounds and on reduced gradients
_MOST_MAGNIFICATION = 1e8  # of an error, by the slopes of a basis that is not nearly singular

# A price between these may be rounding or a real preference, and the next objective's optimum depends on which.
_NO_PRICE = 1e-11
_SURE_PRICE = 1e-8
_SURE_MARGIN = 100.0  # or this many times the prices' error, where that is more


class Ladder(NamedTuple):
    """Problems that share their linear rows and their box."""

    problem: Callable[[Scalar], Problem]  # by its number
    curved: jax.Array  # [problems, curved variables]: those in which each objective may curve
    guide: PerVariable  # a gradient for the dual pivots to follow
    price_noise: Scalar  # the error in the objectives' own numbers

    @property
    def numbers(self) -> jax.Array:
        return xp.arange(len(self.curved), dtype=xp.int32)


class Top(NamedTuple):
    """The end of a ladder."""

    results: Result  # stacked, each with the last point and the ladder's status
    basis: Basis
    values: PerMember


class _Rung(NamedTuple):
    """How one objective stands."""

    prices: PerMember
    is_optimal: Flag
    steps: Scalar


class _State(NamedTuple):
    tableau: Tableau
    rungs: _Rung  # stacked
    may_climb: Flag


def climb(ladder: Ladder, basis: Basis, values: PerMember, *, is_near: bool, most_steps: int | None, skip: Flag) -> Top:
    """Start from a basis, which `is_near` if it is a like ladder's top. Only the nonbasic members' `values` count."""
    members = Members(ladder.problem(xp.int32(0)))
    budget = step_budget(members, most_steps, skip)
    prices = basis.reduced(members.padded(ladder.guide))
    start = members.seated(basis, values, prices, _TOLERANCE)
    dual = restore(start, prices, Leniency(always=_TOLERANCE), budget)
    is_feasible = dual.is_feasible(_TOLERANCE) & ~skip

    if is_near:  # the dual pivots then usually end at the top
        rungs = _survey(ladder, members, dual)
        first = _State(dual.tableau, rungs, may_climb=is_feasible & ~xp.all(rungs.is_optimal))
        last = lagging_loop(_may_climb, lambda state: _take_rungs(ladder, members, budget, state.tableau), first)
        rungs = last.rungs
    else:
        last = _take_rungs(ladder, members, xp.where(is_feasible, budget, 0), dual.tableau)
        ray = dual.tableau.basis.by_number(dual.ray)
        rungs = last.rungs._replace(prices=xp.where(dual.conflicts, ray, last.rungs.prices))
    basis = last.tableau.basis
    values = compute_once(members.polished(basis, basis.by_number(last.tableau.values)))

    magnification = 1 + xp.sqrt(xp.sum(xp.square(basis.slopes)))
    is_sure = _are_sure(ladder, values[: members.width], rungs.prices[:-1], magnification)
    is_solved = is_feasible & xp.all(rungs.is_optimal) & is_sure
    status = xp.where(dual.conflicts, Status.INFEASIBLE, xp.where(is_solved, Status.SOLVED, Status.NOT_CONVERGED))
    status = xp.where(basis.is_sound & (magnification < _MOST_MAGNIFICATION), status, Status.NOT_CONVERGED)
    status = compute_once(xp.where(skip, Status.INVALID_INPUT, status).astype(xp.int32))

    def result(prices: PerMember, steps: Scalar) -> Result:
        return members.result(values, prices, status, steps, noise=xp.asarray(_NO_PRICE))

    results = vmap(result)(rungs.prices, rungs.steps + xp.where(ladder.numbers == 0, dual.steps, 0))
    return Top(results, basis, values)


def _may_climb(state: _State) -> Flag:
    return state.may_climb


def _survey(ladder: Ladder, members: Members, dual: Restoration) -> _Rung:
    """How every objective stands at once, with no pivot. In a conflict, its prices are the ray."""
    tableau = dual.tableau
    basis = tableau.basis
    point = xp.clip(basis.by_number(tableau.values), members.lower, members.upper)[: members.width]

    def reduced_gradient(number: Scalar) -> PerNonbasic:
        return basis.reduced(members.padded(ladder.problem(number).functions.gradient(point)))

    reduced = compute_once(vmap(reduced_gradient)(ladder.numbers))
    sizes = xp.abs(reduced)
    numbers = ladder.numbers[:, None]
    first_to_hold = xp.min(xp.where(sizes > _NO_PRICE, numbers, len(numbers)), axis=0)
    promises = tableau.can_move(-reduced) & (sizes > _TOLERANCE) & (numbers <= first_to_hold)
    prices = compute_once(xp.where(dual.conflicts, dual.ray, vmap(members.padded)(reduced)))
    return _Rung(basis.by_number(prices), ~xp.any(promises, axis=1), steps=xp.zeros_like(ladder.numbers))


def _take_rungs(ladder: Ladder, members: Members, budget: Scalar, tableau: Tableau) -> _State:
    """Lower each objective in turn, and hold what it has a price on or bends in."""
    anywhere = xp.clip(0, members.lower, members.upper)[: members.width]

    def take_rung(tableau: Tableau, rung: tuple[Scalar, PerBend]) -> tuple[Tableau, _Rung]:
        number, curved = rung
        objective = split_objective(ladder.problem(number).functions, curved, anywhere, members.height)
        primal = descend(tableau, objective, _TOLERANCE, budget)
        tableau = primal.tableau
        is_held = members.padded(xp.abs(primal.reduced) > _NO_PRICE)
        if objective.bends is not None:
            is_held = is_held | objective.bends.bending(tableau)
        prices = tableau.basis.by_number(members.padded(primal.reduced))
        return tableau.holding(is_held), _Rung(prices, xp.all(primal.promise(_TOLERANCE) == 0), primal.steps)

    tableau, rungs = scan(take_rung, tableau, (ladder.numbers, ladder.curved))
    return _State(tableau, rungs, may_climb=xp.array(False))


def _are_sure(ladder: Ladder, point: PerVariable, prices: jax.Array, magnification: Scalar) -> Flag:
    """Whether each of the first objectives' prices, `[problems, members]`, is clearly either none or a true one.

    Their error is what they leave unbalanced against the true matrix, whose entries are at most 1, as the basis
    magnifies it.
    """
    if not len(prices):
        return xp.array(True)

    def unbalanced(number: Scalar, prices: PerMember) -> PerVariable:
        functions = ladder.problem(number).functions
        own, rows = xp.split(prices, [len(point)])
        return functions.gradient(point) - own - functions.jacobian(point).transposed_times(rows)

    sizes = xp.abs(prices)
    residuals = vmap(unbalanced)(ladder.numbers[: len(prices)], prices)
    error = ladder.price_noise + xp.sum(xp.abs(residuals)) + xp.finfo(float).eps * (1 + xp.sum(sizes))
    least_sure = xp.maximum(_SURE_PRICE, _SURE_MARGIN * magnification * error)
    return xp.all((sizes <= _NO_PRICE) | (sizes >= least_sure))
