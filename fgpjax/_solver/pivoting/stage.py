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
from .basis import Basis, PerMember, PerNonbasic, factorise, pick
from .bends import Bends, PerBend
from .dual import Leniency, Restoration, restore
from .primal import descend
from .tableau import Tableau

# The tolerance on bounds and on reduced gradients.
_MARGIN = 0.1  # of the effort's, as a pivot leaves all of its error in one row
_FINEST = 1e-13

# Steps.
_ROUND = 50  # and one for each row: the length of a round, and the age at which a basis is old
_BUDGET = 100
_BUDGET_PER_MEMBER = 10  # where two or three are usual from a cold start

_NO_PRICE = 1e-12
_FARTHEST_BOUND = 1e3  # a member is not sent to one that is farther, which would cost the others their digits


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


def pivot(
    problem: Problem, start: Departure, effort: Effort, *, most_steps: int | None, skip: ArrayLike
) -> tuple[Result, Basis]:
    """Solve a stage whose rows are linear. If its objective is not convex, the optimum is a local one."""
    stage = _Stage(problem, start, effort)
    values = jnp.append(stage.point, problem.functions.rows(stage.point))
    budget = jnp.where(skip, 0, most_steps or _BUDGET + _BUDGET_PER_MEMBER * len(values)).astype(jnp.int32)

    def is_running(state: _State) -> Flag:
        return (state.status == RUNNING) & (state.steps < budget)

    first = _State(start.basis, values, jnp.zeros_like(values), jnp.int32(RUNNING), steps=jnp.int32(0))
    last = lax.while_loop(is_running, lambda state: stage.play_round(state, budget - state.steps), first)
    return stage.result(last), last.basis


class _Stage:
    """What stays the same from round to round."""

    def __init__(self, problem: Problem, start: Departure, effort: Effort) -> None:
        functions = problem.functions
        box = problem.box
        self.height = len(box.row_lower)
        self.point = jnp.clip(start.point, box.lower, box.upper)
        self.matrix = functions.jacobian(self.point)
        self.lower = jnp.append(box.lower, box.row_lower)
        self.upper = jnp.append(box.upper, box.row_upper)
        self.tolerance = jnp.maximum(_MARGIN * effort.tolerance, _FINEST)
        self.noise = jnp.maximum(self.tolerance, start.price_noise)
        leeway = effort.leeway_at(self.point)
        self.leniency = Leniency(always=self.tolerance, if_stuck=self.tolerance / _MARGIN, per_slope=leeway)

        is_straight = functions.linear_objective or not len(start.curved)
        self.bends = None if is_straight else Bends(functions, start.curved, self.point, self.height)
        is_curved = False if self.bends is None else self.bends.is_curved
        self.straight = self._per_member(jnp.where(is_curved, 0, functions.gradient(self.point)))
        self.guide = self._per_member(start.guide)
        # A curve's optimum is often between its bounds, where its variable should stay.
        self.may_jump = jnp.ones(len(self.lower), bool)
        if not functions.linear_objective:
            self.may_jump = self.may_jump.at[functions.curved_variables].set(False)

    def _per_member(self, gradient: PerVariable) -> PerMember:
        return jnp.pad(gradient, (0, self.height))

    def play_round(self, state: _State, budget: Scalar) -> _State:
        length = _ROUND + self.height
        budget = jnp.minimum(budget, length)
        is_old = state.basis.age >= length
        basis = only_if(is_old, lambda old: factorise(self.matrix.whole(), old.is_basic), state.basis)
        prices = basis.reduced(self.guide)
        tableau = self._tableau(basis, state.values, jnp.where(state.steps == 0, prices, 0))

        dual = restore(tableau, prices, self.leniency, budget)
        straight = dual.tableau.basis.reduced(self.straight)
        budget = jnp.where(dual.conflicts, 0, budget - dual.steps)
        primal = descend(dual.tableau, straight, self.bends, self.tolerance, budget)

        tableau = primal.tableau
        steps = dual.steps + primal.steps
        forces = jnp.where(dual.conflicts, _conflict(dual), jnp.pad(primal.reduced, (0, self.height)))
        is_optimal = jnp.all(primal.promise(self.tolerance) == 0) & jnp.all(tableau.excess <= self.tolerance)
        is_lost = primal.is_unbounded | ~jnp.isfinite(jnp.sum(forces) + jnp.sum(tableau.values))
        status = jnp.select(
            [is_lost, dual.conflicts, is_optimal, steps == 0],
            [Status.NOT_CONVERGED, Status.INFEASIBLE, Status.SOLVED, Status.NOT_CONVERGED],
            RUNNING,
        )
        basis = tableau.basis
        values = basis.by_number(tableau.values)
        return _State(basis, values, basis.by_number(forces), status.astype(jnp.int32), state.steps + steps)

    def _tableau(self, basis: Basis, values: PerMember, prices: PerNonbasic) -> Tableau:
        """Each nonbasic member is put within its bounds and, if it is then on neither, on the one that pays."""
        tableau = Tableau(basis, *map(basis.by_place, (values, self.lower, self.upper)))
        nonbasic = slice(basis.width)
        lower = tableau.lower[nonbasic]
        upper = tableau.upper[nonbasic]
        at = tableau.values[nonbasic]
        at = jnp.where(at <= lower + self.tolerance, lower, jnp.where(at >= upper - self.tolerance, upper, at))
        wall = jnp.where(prices > 0, lower, upper)
        pays = (jnp.abs(prices) > _NO_PRICE) & (jnp.abs(wall - at) < _FARTHEST_BOUND)
        jumps = pays & (at > lower) & (at < upper) & basis.by_place(self.may_jump)[nonbasic]
        return tableau.with_nonbasic_values(jnp.where(jumps, wall, at))

    def result(self, state: _State) -> Result:
        """Hand over the last point, with its multipliers cleared of noise."""
        width = len(self.point)
        is_ray = state.status == Status.INFEASIBLE
        forces = jnp.where(jnp.abs(state.forces) > jnp.where(is_ray, _NO_PRICE, self.noise), state.forces, 0)
        at = state.values
        at = jnp.where(at <= self.lower + _FINEST, self.lower, jnp.where(at >= self.upper - _FINEST, self.upper, at))
        return Result(
            point=at[:width],
            multipliers=-forces[width:],
            reduced_gradient=forces[:width],
            noise=self.noise,
            is_ray=is_ray,
            status=jnp.where(state.status == RUNNING, jnp.int32(Status.NOT_CONVERGED), state.status),
            steps=state.steps,
        )


def _conflict(dual: Restoration) -> PerMember:
    """By place, the blend of members that is 0 at every point, and yet cannot be 0 within their bounds."""
    tableau = dual.tableau
    place = dual.row + tableau.basis.width
    side = jnp.where(pick(tableau.values > tableau.upper, place), 1.0, -1.0)
    own = -1.0 * (jnp.arange(len(tableau.basis.slopes), dtype=jnp.int32) == dual.row)
    return side * jnp.append(pick(tableau.basis.slopes, dual.row), own)
