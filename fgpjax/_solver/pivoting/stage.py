"""Solve one stage by pivots, from the basis at which another ended.

A round takes dual pivots until the point is feasible, and then primal ones until it is optimal. Rounding builds up
in a basis, so rounds are short, and each begins by working an old basis out afresh from the matrix.

The status is only a proposal, which the verdict judges.
"""

from typing import NamedTuple

from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.loops import only_if
from ..._base.status import Status
from ..._base.trees import pytree
from ..._jax.dispatch import run_engine, size_factor
from ..problem import Effort, Problem, Result
from ..stopping import RUNNING
from .basis import Basis, PerMember, factorise
from .bends import PerBend, split_objective
from .dual import Leniency, restore
from .members import FINEST, Members
from .primal import descend

_MARGIN = 0.1  # of the effort's tolerance, for bounds and reduced gradients, as a pivot leaves its error in one row

_NUMPY_SECONDS = 2e-4  # for a pivot on a tiny tableau

# Steps.
_ROUND = 50  # and one for each row: the length of a round, and the age at which a basis is old
_BUDGET = 100
_BUDGET_PER_MEMBER = 10  # where two or three are usual from a cold start


class Departure(NamedTuple):
    """Where the pivots begin."""

    basis: Basis
    point: PerVariable  # of which only the nonbasic members count
    guide: PerVariable  # a gradient for dual pivots to follow. With zeros, a feasible point is left where it is.
    curved: PerBend  # the variables in which the objective may curve
    price_noise: Scalar  # the error in the objective's own numbers


@pytree
class _State:
    basis: Basis
    values: PerMember
    forces: PerMember  # the reduced gradient of the objective, or of a member that cannot reach its bounds
    status: Scalar
    steps: Scalar


def step_budget(members: Members, most_steps: int | None, skip: ArrayLike) -> Scalar:
    """The pivots that one stage may take."""
    usual = _BUDGET + _BUDGET_PER_MEMBER * (members.width + members.height)
    return xp.where(skip, 0, most_steps or usual).astype(xp.int32)


def pivot(
    problem: Problem, start: Departure, effort: Effort, *, most_steps: int | None, skip: ArrayLike
) -> tuple[Result, Basis]:
    """Solve a stage whose rows are linear. If its objective is not convex, the optimum is a local one."""
    stage = _Stage(problem, start, effort, step_budget(Members(problem), most_steps, skip))
    values = xp.append(stage.point, problem.functions.rows(stage.point))
    first = _State(start.basis, values, xp.zeros_like(values), xp.int32(RUNNING), steps=xp.int32(0))
    last = run_engine(stage, first, stride=0)
    status = xp.where(last.status == RUNNING, xp.int32(Status.NOT_CONVERGED), last.status)
    values = stage.members.polished(last.basis, last.values)
    return stage.members.result(values, last.forces, status, last.steps, stage.noise), last.basis


class _Stage:
    """The engine, whose step is a round."""

    def __init__(self, problem: Problem, start: Departure, effort: Effort, budget: Scalar) -> None:
        self.recipe = Partial(_Stage, problem, start, effort, budget)
        self.budget = budget
        self.members = Members(problem)
        self.point = xp.clip(start.point, problem.box.lower, problem.box.upper)
        self.matrix = problem.functions.jacobian(self.point)
        self.tolerance = xp.maximum(_MARGIN * effort.tolerance, FINEST)
        self.noise = xp.maximum(self.tolerance, start.price_noise)
        leeway = effort.leeway_at(self.point)
        self.leniency = Leniency(always=self.tolerance, if_stuck=self.tolerance / _MARGIN, per_slope=leeway)
        self.objective = split_objective(problem.functions, start.curved, self.point, self.members.height)
        self.guide = self.members.padded(start.guide)

    def is_running(self, state: _State) -> Flag:
        return (state.status == RUNNING) & (state.steps < self.budget)

    def may_pause(self, state: _State) -> bool:
        return True

    def seconds(self, old: _State, new: _State) -> float:
        return _NUMPY_SECONDS * size_factor(old.basis.slopes.size) * int(new.steps - old.steps)

    def step(self, state: _State) -> _State:
        members = self.members
        length = _ROUND + members.height
        budget = xp.minimum(self.budget - state.steps, length)
        is_old = state.basis.age >= length
        basis = only_if(is_old, lambda old: factorise(self.matrix.whole(), old.is_basic), state.basis)
        prices = basis.reduced(self.guide)
        tableau = members.seated(basis, state.values, xp.where(state.steps == 0, prices, 0), self.tolerance)

        dual = restore(tableau, prices, self.leniency, budget)
        budget = xp.where(dual.conflicts, 0, budget - dual.steps)
        primal = descend(dual.tableau, self.objective, self.tolerance, budget)

        tableau = primal.tableau
        steps = dual.steps + primal.steps
        forces = xp.where(dual.conflicts, dual.ray, members.padded(primal.reduced))
        is_optimal = xp.all(primal.promise(self.tolerance) == 0) & xp.all(tableau.excess <= self.tolerance)
        is_lost = ~xp.isfinite(xp.sum(forces) + xp.sum(tableau.values))
        status = xp.select(
            [is_lost, primal.is_unbounded, dual.conflicts, is_optimal, steps == 0],
            [Status.NOT_CONVERGED, Status.UNBOUNDED, Status.INFEASIBLE, Status.SOLVED, Status.NOT_CONVERGED],
            RUNNING,
        )
        basis = tableau.basis
        values = basis.by_number(tableau.values)
        return _State(basis, values, basis.by_number(forces), status.astype(xp.int32), state.steps + steps)
