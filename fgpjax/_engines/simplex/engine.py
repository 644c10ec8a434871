"""The lexicographic simplex method: several objectives in turn on one tableau, each among the optima of those before.

A round takes dual pivots until the point is feasible. Primal pivots then take each objective, and fix the variables
that have a reduced cost in it. Later pivots move only the others, so the last point is optimal for every objective.

Rounding builds up in a tableau, so rounds are short, and an old basis is factorised afresh between them. A `strict`
solve is for a problem that may be badly scaled, and gives up wherever rounding might matter. The status is a proposal.
"""

from typing import NamedTuple

import jax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.loops import cond, only_if, scan, vmap, while_loop
from ..._base.status import RUNNING, Status
from ..._base.trees import pytree, replace, static
from ..._jax.dispatch import run_engine, size_factor
from ..._problem.levels import Objectives
from ..._problem.stage import Result
from ..attempt import Effort
from .dual import FeasibilityTol, dual_simplex
from .primal import primal_simplex
from .superbasics import PerCurved, split_objective
from .tableau import FINEST, BasicSolution, Basis, PerNonbasic, StandardForm, WithSlacks, factorise_basis

_MARGIN = 0.1  # of the effort's tolerance, for bounds and reduced gradients, as a pivot leaves its error in one row
_NUMPY_SECONDS = 2e-4  # for a pivot on a tiny tableau

_LARGE = 10_000  # entries: such a tableau takes so many pivots that its reduced costs drift past what a proof allows

# Steps.
_ROUND = 50  # and one for each row: the length of a round, and the age at which a basis is old
_BUDGET = 100
_BUDGET_PER_VARIABLE = 10  # where two or three are usual from a cold start
_MOST_STEPS = 2**31 - 1

# A strict solve.
_STRICT_TOLERANCE = 1e-12
_STRICT_RETRIES = 3  # a later attempt does better than more would, for which a whole batch would wait
_MOST_MAGNIFICATION = 1e8  # of an error, by the tableau of a basis that is not nearly singular
# A reduced cost between these may be rounding or a real preference, and the next objective's optimum depends on which.
ZERO_COST = 1e-11
_SURE_COST = 1e-8
_SURE_MARGIN = 100.0  # or this many times the reduced costs' error, where that is more


@pytree
class SimplexStart:
    basis: Basis
    is_basic: WithSlacks  # the variables to factorise, if that basis is old
    values: WithSlacks  # of which only the nonbasic variables' count
    dual_costs: PerVariable  # for dual pivots to follow. With zeros, a feasible point is left where it is.
    curved: jax.Array  # [objectives, curved variables]: those in which each may curve
    cost_noise: Scalar  # the error in the objectives' own numbers
    is_warm: bool = static(default=False)  # the basis is a like problem's optimum


class Vertex(NamedTuple):
    """Where the pivots ended."""

    results: Result  # one for each objective, all with the last point and the same status
    basis: Basis
    values: WithSlacks


class _Priced(NamedTuple):
    """How an objective stands. Several are stacked."""

    reduced_costs: WithSlacks
    is_optimal: Flag
    is_unbounded: Flag
    steps: Scalar


@pytree
class _State:
    basis: Basis
    values: WithSlacks
    reduced_costs: jax.Array  # [objectives, variables]: their reduced gradients, or a ray if the rows conflict
    status: Scalar
    steps: Scalar
    retries: Scalar  # rounds that stopped with steps to spare. If it is still running, rounding undid them.


class _Limits(NamedTuple):
    steps: Scalar
    retries: Scalar


class _Simplex:
    """The engine, whose step is a round."""

    def __init__(
        self,
        objectives: Objectives,
        start: SimplexStart,
        feasibility_tol: FeasibilityTol,
        noise: Scalar,
        limits: _Limits,
    ) -> None:
        self.recipe = Partial(_Simplex, objectives, start, feasibility_tol, noise, limits)
        self.objectives = objectives
        self.numbers = xp.arange(len(start.curved), dtype=xp.int32)
        self.start = start
        self.feasibility_tol = feasibility_tol
        self.tolerance = feasibility_tol.always
        self.noise = noise  # a smaller reduced cost counts as none
        self.limits = limits
        self.form = StandardForm(objectives.stage)

    def init(self) -> _State:
        reduced_costs = xp.zeros((len(self.numbers), len(self.start.values)))
        none = xp.int32(0)
        return _State(self.start.basis, self.start.values, reduced_costs, xp.int32(RUNNING), steps=none, retries=none)

    def is_running(self, state: _State) -> Flag:
        return (state.status == RUNNING) & (state.steps < self.limits.steps) & (state.retries <= self.limits.retries)

    def may_pause(self, state: _State) -> bool:
        return True

    def seconds(self, old: _State, new: _State) -> float:
        return _NUMPY_SECONDS * size_factor(old.basis.tableau.size) * int(new.steps - old.steps)

    def step(self, state: _State) -> _State:
        length = _ROUND + self.form.height
        matrix = self.objectives.stage.functions.linear

        def refactorised(old: Basis) -> Basis:
            return factorise_basis(matrix.whole(), xp.where(state.steps == 0, self.start.is_basic, old.is_basic))

        basis = only_if(state.basis.age >= length, refactorised, state.basis)
        return self._round(replace(state, basis=basis), xp.minimum(self.limits.steps - state.steps, length))

    def _round(self, state: _State, budget: Scalar) -> _State:
        form = self.form
        dual_costs = state.basis.reduced(form.padded(self.start.dual_costs))
        basic = form.basic_solution(
            state.basis, state.values, xp.where(state.steps == 0, dual_costs, 0), self.tolerance
        )
        dual = dual_simplex(basic, dual_costs, self.feasibility_tol, budget)
        is_feasible = dual.is_feasible(self.tolerance)
        basic, levels = self._optimise(dual.basic, xp.where(is_feasible, budget - dual.steps, 0))

        basis = basic.basis
        steps = dual.steps + xp.sum(levels.steps)
        reduced_costs = xp.where(dual.conflicts, dual.basic.basis.by_number(dual.ray), levels.reduced_costs)
        is_optimal = is_feasible & xp.all(levels.is_optimal) & xp.all(basic.excess <= self.tolerance)
        is_lost = ~xp.isfinite(xp.sum(reduced_costs) + xp.sum(basic.values))
        status = xp.where(is_optimal, Status.SOLVED, xp.where(steps == 0, Status.NOT_CONVERGED, RUNNING))
        status = xp.where(dual.conflicts, Status.INFEASIBLE, status)
        status = xp.where(
            is_lost, Status.NOT_CONVERGED, xp.where(xp.any(levels.is_unbounded), Status.UNBOUNDED, status)
        )
        return _State(
            basis=basis,
            values=basis.by_number(basic.values),
            reduced_costs=reduced_costs,
            status=status.astype(xp.int32),
            steps=(state.steps + steps).astype(xp.int32),
            retries=state.retries + (steps < budget).astype(xp.int32),
        )

    def _optimise(self, basic: BasicSolution, budget: Scalar) -> tuple[BasicSolution, _Priced]:
        """From a like problem's basis the dual pivots usually end at the optimum, which one pricing of all can show."""
        if len(self.numbers) == 1 or not self.start.is_warm:
            return self._descend_each(basic, budget)
        levels = self._price_all(basic)
        is_wanted = ~xp.all(levels.is_optimal) & (budget > 0)
        return only_if(is_wanted, lambda old: self._descend_each(old[0], budget), (basic, levels))

    def _price_all(self, basic: BasicSolution) -> _Priced:
        form = self.form
        basis = basic.basis
        point = xp.clip(basis.by_number(basic.values), form.lower, form.upper)[: form.width]

        def reduced_gradient(number: Scalar) -> PerNonbasic:
            return basis.reduced(form.padded(self.objectives[number].functions.gradient(point)))

        reduced = vmap(reduced_gradient)(self.numbers)
        sizes = xp.abs(reduced)
        numbers = self.numbers[:, None]
        first_to_hold = xp.min(xp.where(sizes > self.noise, numbers, len(numbers)), axis=0)
        improves = basic.can_move(-reduced) & (sizes > self.tolerance) & (numbers <= first_to_hold)
        reduced_costs = basis.by_number(vmap(form.padded)(reduced))
        return _Priced(
            reduced_costs, ~xp.any(improves, axis=1), xp.zeros(len(numbers), bool), xp.zeros_like(self.numbers)
        )

    def _descend_each(self, basic: BasicSolution, budget: Scalar) -> tuple[BasicSolution, _Priced]:
        """Lower each objective in turn, and fix the variables that have a reduced cost or a curvature in it."""
        form = self.form
        anywhere = xp.clip(0, form.lower, form.upper)[: form.width]

        def descend_one(basic: BasicSolution, level: tuple[Scalar, PerCurved]) -> tuple[BasicSolution, _Priced]:
            number, curved = level
            objective = split_objective(self.objectives[number].functions, curved, anywhere, form.height)
            primal = primal_simplex(basic, objective, self.tolerance, budget)
            basic = primal.basic
            is_held = form.padded(xp.abs(primal.reduced) > self.noise)
            if objective.superbasics is not None:
                is_held = is_held | objective.superbasics.curved_places(basic)
            reduced_costs = basic.basis.by_number(form.padded(primal.reduced))
            is_optimal = xp.all(primal.improvement(self.tolerance) == 0)
            is_last = number == len(self.numbers) - 1
            return basic.holding(is_held & ~is_last), _Priced(
                reduced_costs, is_optimal, primal.is_unbounded, primal.steps
            )

        return scan(descend_one, basic, (self.numbers, self.start.curved))

    def vertex(self, last: _State) -> Vertex:
        status = xp.where(last.status == RUNNING, xp.int32(Status.NOT_CONVERGED), last.status)
        values = self.form.polished(last.basis, last.values)

        def result(reduced_costs: WithSlacks, number: Scalar) -> Result:
            return self.form.result(values, reduced_costs, status, last.steps * (number == 0), self.noise)

        return Vertex(vmap(result)(last.reduced_costs, self.numbers), last.basis, values)


def simplex(
    objectives: Objectives, start: SimplexStart, effort: Effort, *, skip: ArrayLike, strict: Flag | bool = False
) -> Vertex:
    """The rows are linear. If an objective is not convex, its optimum is a local one."""
    tolerance = xp.where(strict, _STRICT_TOLERANCE, xp.maximum(_MARGIN * effort.tolerance, FINEST))
    noise = xp.where(strict, ZERO_COST, xp.maximum(tolerance, start.cost_noise))
    feasibility_tol = FeasibilityTol(always=tolerance)
    if strict is not True:
        leeway = effort.leeway_at(start.values[: start.basis.width])
        feasibility_tol = FeasibilityTol(
            always=tolerance,
            if_stuck=xp.where(strict, 0, tolerance / _MARGIN),
            per_entry=None if effort.leeway is None else xp.where(strict, 0, leeway),
        )
    each = effort.settings.max_steps or _BUDGET + _BUDGET_PER_VARIABLE * len(start.values)
    budget = xp.where(skip, 0, min(each * len(start.curved), _MOST_STEPS)).astype(xp.int32)
    limits = _Limits(steps=budget, retries=xp.where(strict, _STRICT_RETRIES, budget))

    engine = _Simplex(objectives, start, feasibility_tol, noise, limits)
    # A strict solve may be of a batch, and the driver decides when to compile it.
    last = while_loop(engine.is_running, engine.step, engine.init()) if strict is True else run_engine(engine)
    if start.basis.tableau.size > _LARGE:
        last = _with_polished_costs(objectives, last)
    status = cond(strict, lambda: _strict_status(objectives, last, start.cost_noise), lambda: last.status)
    return engine.vertex(replace(last, status=status))


def _unbalanced(objectives: Objectives, last: _State, count: int) -> jax.Array:
    """`[count, variables]`: what the first objectives' reduced costs leave over against the true matrix."""
    point = last.values[: last.basis.width]

    def residual(number: Scalar, reduced_costs: WithSlacks) -> PerVariable:
        functions = objectives[number].functions
        own, rows = xp.split(reduced_costs, [len(point)])
        return functions.gradient(point) - own - functions.linear.transposed_times(rows)

    return vmap(residual)(xp.arange(count, dtype=xp.int32), last.reduced_costs[:count])


def _with_polished_costs(objectives: Objectives, last: _State) -> _State:
    """After a step of iterative refinement."""
    basis = last.basis
    no_rows = 0, len(basis.tableau)

    def correction(residual: PerVariable) -> WithSlacks:
        return basis.by_number(xp.pad(basis.reduced(xp.pad(residual, no_rows)), no_rows))

    corrections = vmap(correction)(_unbalanced(objectives, last, len(last.reduced_costs)))
    return replace(last, reduced_costs=last.reduced_costs + xp.where(last.status == Status.SOLVED, corrections, 0))


def _strict_status(objectives: Objectives, last: _State, cost_noise: Scalar) -> Scalar:
    magnification = last.basis.magnification
    is_sure = _has_sure_costs(objectives, last, cost_noise, magnification) | (last.status == Status.INFEASIBLE)
    is_sound = last.basis.is_sound & (magnification < _MOST_MAGNIFICATION)
    return xp.where(is_sure & is_sound, last.status, xp.int32(Status.NOT_CONVERGED))


def _has_sure_costs(objectives: Objectives, last: _State, cost_noise: Scalar, magnification: Scalar) -> Flag:
    """Whether the reduced costs of all but the last objective `are_sure`.

    Their error is what they leave unbalanced against the true matrix, whose entries are at most 1, as the basis
    magnifies it.
    """
    reduced_costs = last.reduced_costs[:-1]
    if not len(reduced_costs):
        return xp.array(True)
    sizes = xp.abs(reduced_costs)
    residuals = _unbalanced(objectives, last, len(reduced_costs))
    error = cost_noise + xp.sum(xp.abs(residuals)) + xp.finfo(float).eps * (1 + xp.sum(sizes))
    return are_sure(sizes, magnification * error)


def are_sure(sizes: jax.Array, error: Scalar) -> Flag:
    """Whether each of these sizes of reduced costs is clearly either none or a true one."""
    return xp.all((sizes <= ZERO_COST) | (sizes >= xp.maximum(_SURE_COST, _SURE_MARGIN * error)))
