"""Solve one stage by pivots, from the basis at which another ended.

A round takes dual pivots until the point is feasible, and then primal ones until it is optimal. Rounding builds up
in a basis, so rounds are short, and each begins by working an old basis out afresh from the matrix.

The status is only a proposal, which the verdict judges.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.status import Status
from ..._base.trees import pytree
from ..._jax.compilation import only_if
from ..problem import Effort, Problem, Result
from ..stopping import RUNNING
from .basis import Basis, PerMember, factorise
from .bends import PerBend, split_objective
from .dual import Leniency, restore
from .members import FINEST, Members
from .primal import descend

_MARGIN = 0.1  # of the effort's tolerance, for bounds and reduced gradients, as a pivot leaves its error in one row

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
    return jnp.where(skip, 0, most_steps or usual).astype(jnp.int32)


def pivot(
    problem: Problem, start: Departure, effort: Effort, *, most_steps: int | None, skip: ArrayLike
) -> tuple[Result, Basis]:
    """Solve a stage whose rows are linear. If its objective is not convex, the optimum is a local one."""
    stage = _Stage(problem, start, effort)
    values = jnp.append(stage.point, problem.functions.rows(stage.point))
    budget = step_budget(stage.members, most_steps, skip)

    def is_running(state: _State) -> Flag:
        return (state.status == RUNNING) & (state.steps < budget)

    first = _State(start.basis, values, jnp.zeros_like(values), jnp.int32(RUNNING), steps=jnp.int32(0))
    last = lax.while_loop(is_running, lambda state: stage.play_round(state, budget - state.steps), first)
    status = jnp.where(last.status == RUNNING, jnp.int32(Status.NOT_CONVERGED), last.status)
    values = stage.members.polished(last.basis, last.values)
    return stage.members.result(values, last.forces, status, last.steps, stage.noise), last.basis


class _Stage:
    """What stays the same from round to round."""

    def __init__(self, problem: Problem, start: Departure, effort: Effort) -> None:
        self.members = Members(problem)
        self.point = jnp.clip(start.point, problem.box.lower, problem.box.upper)
        self.matrix = problem.functions.jacobian(self.point)
        self.tolerance = jnp.maximum(_MARGIN * effort.tolerance, FINEST)
        self.noise = jnp.maximum(self.tolerance, start.price_noise)
        leeway = effort.leeway_at(self.point)
        self.leniency = Leniency(always=self.tolerance, if_stuck=self.tolerance / _MARGIN, per_slope=leeway)
        self.objective = split_objective(problem.functions, start.curved, self.point, self.members.height)
        self.guide = self.members.padded(start.guide)

    def play_round(self, state: _State, budget: Scalar) -> _State:
        members = self.members
        length = _ROUND + members.height
        budget = jnp.minimum(budget, length)
        is_old = state.basis.age >= length
        basis = only_if(is_old, lambda old: factorise(self.matrix.whole(), old.is_basic), state.basis)
        prices = basis.reduced(self.guide)
        tableau = members.seated(basis, state.values, jnp.where(state.steps == 0, prices, 0), self.tolerance)

        dual = restore(tableau, prices, self.leniency, budget)
        budget = jnp.where(dual.conflicts, 0, budget - dual.steps)
        primal = descend(dual.tableau, self.objective, self.tolerance, budget)

        tableau = primal.tableau
        steps = dual.steps + primal.steps
        forces = jnp.where(dual.conflicts, dual.ray, members.padded(primal.reduced))
        is_optimal = jnp.all(primal.promise(self.tolerance) == 0) & jnp.all(tableau.excess <= self.tolerance)
        is_lost = ~jnp.isfinite(jnp.sum(forces) + jnp.sum(tableau.values))
        status = jnp.select(
            [is_lost, primal.is_unbounded, dual.conflicts, is_optimal, steps == 0],
            [Status.NOT_CONVERGED, Status.UNBOUNDED, Status.INFEASIBLE, Status.SOLVED, Status.NOT_CONVERGED],
            RUNNING,
        )
        basis = tableau.basis
        values = basis.by_number(tableau.values)
        return _State(basis, values, basis.by_number(forces), status.astype(jnp.int32), state.steps + steps)
