"""The lexicographic simplex method: several objectives in turn on one tableau, each among the optima of those before.

A round takes dual pivots until the point is feasible. Primal pivots then take each objective, and fix the members that
hold it back. Later pivots only move members that it does not price, so the last point is optimal for every objective.

Rounding builds up in a tableau. `solve_with_care` takes short rounds, and factorises an old basis afresh between them.
`solve_in_one_round` never does, and gives up wherever rounding might matter. Either status is only a proposal.
"""

from typing import NamedTuple

import jax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.loops import only_if, scan, vmap
from ..._base.status import RUNNING, Status
from ..._base.trees import pytree, replace
from ..._formulation.stages import Objectives
from ..._jax.dispatch import run_engine, size_factor
from ..problem import Effort, Result, Stage
from .basis import Basis, PerMember, PerNonbasic, factorise
from .bends import PerBend, split_objective
from .dual import Leniency, restore
from .members import FINEST, Members
from .primal import descend
from .tableau import Tableau

_MARGIN = 0.1  # of the effort's tolerance, for bounds and reduced gradients, as a pivot leaves its error in one row
_NUMPY_SECONDS = 2e-4  # for a pivot on a tiny tableau

# Steps.
_ROUND = 50  # and one for each row: the length of a round, and the age at which a basis is old
_BUDGET = 100
_BUDGET_PER_MEMBER = 10  # where two or three are usual from a cold start

# A single round.
_STRICT_TOLERANCE = 1e-12
_MOST_MAGNIFICATION = 1e8  # of an error, by the tableau of a basis that is not nearly singular
# A price between these may be rounding or a real preference, and the next objective's optimum depends on which.
_NO_PRICE = 1e-11
_SURE_PRICE = 1e-8
_SURE_MARGIN = 100.0  # or this many times the prices' error, where that is more


class SimplexStart(NamedTuple):
    basis: Basis
    values: PerMember  # of which only the nonbasic members' count
    guide: PerVariable  # a gradient for dual pivots to follow. With zeros, a feasible point is left where it is.
    curved: jax.Array  # [objectives, curved variables]: those in which each may curve
    price_noise: Scalar  # the error in the objectives' own numbers


class Vertex(NamedTuple):
    """Where the pivots ended."""

    results: Result  # one for each objective, all with the last point and the same status
    basis: Basis
    values: PerMember


class _Priced(NamedTuple):
    """How an objective stands. Several are stacked."""

    prices: PerMember
    is_optimal: Flag
    is_unbounded: Flag
    steps: Scalar


@pytree
class _State:
    basis: Basis
    values: PerMember
    prices: jax.Array  # [objectives, members]: their reduced gradients, or a ray if the rows conflict
    status: Scalar
    steps: Scalar


class _Simplex:
    """The engine, whose step is a round."""

    def __init__(self, objectives: Objectives, start: SimplexStart, leniency: Leniency, budget: Scalar) -> None:
        self.recipe = Partial(_Simplex, objectives, start, leniency, budget)
        self.objectives = objectives
        self.numbers = xp.arange(len(start.curved), dtype=xp.int32)
        self.start = start
        self.leniency = leniency
        self.tolerance = leniency.always
        self.budget = budget
        self.members = Members(objectives.stage)

    def init(self) -> _State:
        prices = xp.zeros((len(self.numbers), len(self.start.values)))
        return _State(self.start.basis, self.start.values, prices, xp.int32(RUNNING), steps=xp.int32(0))

    def is_running(self, state: _State) -> Flag:
        return (state.status == RUNNING) & (state.steps < self.budget)

    def may_pause(self, state: _State) -> bool:
        return True

    def seconds(self, old: _State, new: _State) -> float:
        return _NUMPY_SECONDS * size_factor(old.basis.slopes.size) * int(new.steps - old.steps)

    def step(self, state: _State) -> _State:
        length = _ROUND + self.members.height
        matrix = self.objectives.stage.functions.linear
        basis = only_if(state.basis.age >= length, lambda old: factorise(matrix.whole(), old.is_basic), state.basis)
        return self.round(replace(state, basis=basis), xp.minimum(self.budget - state.steps, length))

    def round(self, state: _State, budget: Scalar) -> _State:
        members = self.members
        guide = state.basis.reduced(members.padded(self.start.guide))
        tableau = members.seated(state.basis, state.values, xp.where(state.steps == 0, guide, 0), self.tolerance)
        dual = restore(tableau, guide, self.leniency, budget)
        budget = xp.where(dual.is_feasible(self.tolerance), budget - dual.steps, 0)
        tableau, levels = self._optimise(dual.tableau, budget)

        basis = tableau.basis
        steps = dual.steps + xp.sum(levels.steps)
        prices = xp.where(dual.conflicts, dual.tableau.basis.by_number(dual.ray), levels.prices)
        is_optimal = xp.all(levels.is_optimal) & xp.all(tableau.excess <= self.tolerance)
        is_lost = ~xp.isfinite(xp.sum(prices) + xp.sum(tableau.values))
        status = xp.where(is_optimal, Status.SOLVED, xp.where(steps == 0, Status.NOT_CONVERGED, RUNNING))
        status = xp.where(dual.conflicts, Status.INFEASIBLE, status)
        status = xp.where(
            is_lost, Status.NOT_CONVERGED, xp.where(xp.any(levels.is_unbounded), Status.UNBOUNDED, status)
        )
        steps = (state.steps + steps).astype(xp.int32)
        return _State(basis, basis.by_number(tableau.values), prices, status.astype(xp.int32), steps)

    def _optimise(self, tableau: Tableau, budget: Scalar) -> tuple[Tableau, _Priced]:
        """From a like problem's basis the dual pivots usually end at the optimum, which one pricing of all can show."""
        if len(self.numbers) == 1:
            return self._descend_each(tableau, budget)
        levels = self._price_all(tableau)
        is_wanted = ~xp.all(levels.is_optimal) & (budget > 0)
        return only_if(is_wanted, lambda old: self._descend_each(old[0], budget), (tableau, levels))

    def _price_all(self, tableau: Tableau) -> _Priced:
        members = self.members
        basis = tableau.basis
        point = xp.clip(basis.by_number(tableau.values), members.lower, members.upper)[: members.width]

        def reduced_gradient(number: Scalar) -> PerNonbasic:
            return basis.reduced(members.padded(self.objectives[number].functions.gradient(point)))

        reduced = vmap(reduced_gradient)(self.numbers)
        sizes = xp.abs(reduced)
        numbers = self.numbers[:, None]
        first_to_hold = xp.min(xp.where(sizes > _NO_PRICE, numbers, len(numbers)), axis=0)
        promises = tableau.can_move(-reduced) & (sizes > self.tolerance) & (numbers <= first_to_hold)
        prices = basis.by_number(vmap(members.padded)(reduced))
        return _Priced(prices, ~xp.any(promises, axis=1), xp.zeros(len(numbers), bool), xp.zeros_like(self.numbers))

    def _descend_each(self, tableau: Tableau, budget: Scalar) -> tuple[Tableau, _Priced]:
        """Lower each objective in turn, and hold what it has a price on or bends in."""
        members = self.members
        anywhere = xp.clip(0, members.lower, members.upper)[: members.width]

        def descend_one(tableau: Tableau, level: tuple[Scalar, PerBend]) -> tuple[Tableau, _Priced]:
            number, curved = level
            objective = split_objective(self.objectives[number].functions, curved, anywhere, members.height)
            primal = descend(tableau, objective, self.tolerance, budget)
            tableau = primal.tableau
            is_held = members.padded(xp.abs(primal.reduced) > _NO_PRICE)
            if objective.bends is not None:
                is_held = is_held | objective.bends.bending(tableau)
            prices = tableau.basis.by_number(members.padded(primal.reduced))
            is_optimal = xp.all(primal.promise(self.tolerance) == 0)
            is_last = number == len(self.numbers) - 1
            return tableau.holding(is_held & ~is_last), _Priced(prices, is_optimal, primal.is_unbounded, primal.steps)

        return scan(descend_one, tableau, (self.numbers, self.start.curved))

    def vertex(self, last: _State, noise: Scalar) -> Vertex:
        status = xp.where(last.status == RUNNING, xp.int32(Status.NOT_CONVERGED), last.status)
        values = self.members.polished(last.basis, last.values)

        def result(prices: PerMember, number: Scalar) -> Result:
            return self.members.result(values, prices, status, last.steps * (number == 0), noise)

        return Vertex(vmap(result)(last.prices, self.numbers), last.basis, values)


def step_budget(stage: Stage, most_steps: int | None, skip: ArrayLike) -> Scalar:
    """The pivots that one objective may take."""
    usual = _BUDGET + _BUDGET_PER_MEMBER * (len(stage.box.lower) + len(stage.box.row_lower))
    return xp.where(skip, 0, most_steps or usual).astype(xp.int32)


def solve_with_care(objectives: Objectives, start: SimplexStart, effort: Effort, *, skip: ArrayLike) -> Vertex:
    """The rows are linear. If an objective is not convex, its optimum is a local one."""
    tolerance = xp.maximum(_MARGIN * effort.tolerance, FINEST)
    leeway = effort.leeway_at(start.values[: start.basis.width])
    leniency = Leniency(always=tolerance, if_stuck=tolerance / _MARGIN, per_slope=leeway)
    engine = _Simplex(objectives, start, leniency, step_budget(objectives.stage, effort.settings.max_steps, skip))
    return engine.vertex(run_engine(engine), noise=xp.maximum(tolerance, start.price_noise))


def solve_in_one_round(objectives: Objectives, start: SimplexStart, budget: Scalar) -> Vertex:
    """For the many problems that are well scaled."""
    engine = _Simplex(objectives, start, Leniency(always=_STRICT_TOLERANCE), budget)
    last = engine.round(engine.init(), budget)
    magnification = 1 + xp.sqrt(xp.sum(xp.square(last.basis.slopes)))
    is_sure = _are_sure(objectives, last, start.price_noise, magnification) | (last.status == Status.INFEASIBLE)
    is_sound = last.basis.is_sound & (magnification < _MOST_MAGNIFICATION)
    status = xp.where(is_sure & is_sound, last.status, xp.int32(Status.NOT_CONVERGED))
    return engine.vertex(replace(last, status=status), noise=xp.asarray(_NO_PRICE))


def _are_sure(objectives: Objectives, last: _State, price_noise: Scalar, magnification: Scalar) -> Flag:
    """Whether each price of all but the last objective is clearly either none or a true one.

    Their error is what they leave unbalanced against the true matrix, whose entries are at most 1, as the basis
    magnifies it.
    """
    prices = last.prices[:-1]
    if not len(prices):
        return xp.array(True)
    point = last.values[: last.basis.width]

    def unbalanced(number: Scalar, prices: PerMember) -> PerVariable:
        functions = objectives[number].functions
        own, rows = xp.split(prices, [len(point)])
        return functions.gradient(point) - own - functions.linear.transposed_times(rows)

    sizes = xp.abs(prices)
    residuals = vmap(unbalanced)(xp.arange(len(prices), dtype=xp.int32), prices)
    error = price_noise + xp.sum(xp.abs(residuals)) + xp.finfo(float).eps * (1 + xp.sum(sizes))
    least_sure = xp.maximum(_SURE_PRICE, _SURE_MARGIN * magnification * error)
    return xp.all((sizes <= _NO_PRICE) | (sizes >= least_sure))
