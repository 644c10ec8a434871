"""The proximal augmented-Lagrangian method, as one flat loop.

A multiplier update is a masked branch of the loop, since nested loops under `vmap` would each wait
for their slowest lane.
"""

from typing import Any

import jax.numpy as jnp

from .._compile import compute_once, uneven_loop
from .._numbers import Array
from .._status import Status
from .._trees import choose, pytree, replace
from .box_newton import MOST_SYSTEMS
from .certificates import is_infeasible, kkt_residual, lower_bound
from .matrices import Dense, Matrix, row_norms
from .problem import Problem, Result, Start, largest, projected
from .settings import AugmentedLagrangian
from .steps import inner_step
from .subproblem import Position, Subproblem, locate, net_pull

_RUNNING = -1
_EFFORT, _LARGE_GROWTH = 15, (1.0, 3.0)  # systems per subproblem that a large model aims at, and its range of growth
_STRIDE = 3  # steps between refills of a sweep's lanes
_TINY = 12  # variables
_GROWTH, _RESTART_GROWTH = 6.0, 1e3  # of the penalty, at an update and on a second attempt
_USUAL_PENALTY, _HIGHEST_PENALTY = 1e6, 1e9  # the second is for rows that stall at the first
_FIRST_PROXIMAL, _LOWEST_PROXIMAL = 0.1, 1e-10  # the first is divided by the penalty
_CONDITION = 1e12  # penalty over proximal weight; past this a Newton step has no digits left
_INEXACT = 0.5  # a subproblem is solved to this share of the outer residual
_ROW_LENGTHS = 1e-4, 1e3  # how far a curved row's penalty follows the length of its gradient


@pytree
class _State:
    position: Position
    subproblem: Subproblem
    penalty: Array
    jacobian: Matrix | None  # kept only where it varies
    gradient: Array
    reduced: Array
    primal: Array
    dual: Array
    last_primal: Array
    bound: Array
    stalled: Array
    restarted: Array
    updated_at: Array
    status: Array
    steps: Array


def first_penalty(problem: Problem, *, later: Array = False) -> Array:
    """The penalty for a start with no multipliers, on a first level or on a `later` one, which starts feasible.

    A low one finds many bounds at once, and lets a curved problem roam. A tiny linear problem needs neither.
    """
    if not problem.functions.linear_rows:
        return jnp.where(later, 1e3, 2.0)
    return jnp.where(later | (len(problem.box.lower) <= _TINY), 1e4, 1.0)


def minimise(
    problem: Problem,
    start: Start,
    settings: AugmentedLagrangian,
    *,
    skip: Any = False,
    leeway: Array = 0.0,
    cutoff: Array | None = None,
) -> tuple[Result, Array]:
    """Solve one stage. Return the result and, if a `cutoff` is given, a lower bound on a convex objective.

    Args:
        skip: if true, take no steps.
        leeway: rows that contradict each other by less than this share of their size count as consistent.
        cutoff: stop, as infeasible, once the objective is proved to be above this.
    """
    box, functions, tolerance = problem.box, problem.functions, settings.tolerance
    point = jnp.clip(start.point, box.lower, box.upper)
    first_jacobian = functions.jacobian(point)
    budget = jnp.where(skip, 0, settings.max_steps or _default_steps(first_jacobian, len(point)))
    leeway = jnp.maximum(tolerance, leeway * jnp.maximum(1, largest(point))) if leeway else tolerance

    def examine(state: _State) -> _State:
        position, subproblem = state.position, state.subproblem
        jacobian = first_jacobian if state.jacobian is None else functions.jacobian(position.point)
        estimate, gradient = subproblem.estimate(position), functions.gradient(position.point)
        reduced = compute_once(gradient + jacobian.transposed_times(estimate))
        unit = 1.0 if state.jacobian is None else jnp.minimum(_lengths(jacobian, point), 1)
        primal = largest((estimate - subproblem.multipliers) / subproblem.penalties / unit)
        dual = largest(projected(reduced, position.point, box))
        # Rows that stay over the tolerance at the highest penalty only need to be shown to conflict at all.
        margin = jnp.where(state.penalty < _HIGHEST_PENALTY, tolerance * unit, 0)
        infeasible = is_infeasible(problem, position, jacobian, estimate, subproblem.multipliers, margin)
        infeasible &= problem.convex | (state.penalty >= _USUAL_PENALTY)
        solved = (dual <= tolerance) & (primal <= jnp.where(infeasible, leeway, tolerance))
        infeasible &= primal > leeway
        bound = state.bound
        if cutoff is not None:
            bound = jnp.fmax(bound, lower_bound(problem, position, estimate, reduced, tolerance))
            infeasible |= bound > cutoff
        status = jnp.where(solved, Status.SOLVED, jnp.where(infeasible, Status.INFEASIBLE, _RUNNING))
        status = jnp.where(jnp.isfinite(jnp.sum(reduced) + jnp.sum(estimate)), status, Status.NON_FINITE)
        kept = None if state.jacobian is None else jacobian
        changes = {"gradient": gradient, "reduced": reduced, "primal": primal, "dual": dual, "bound": bound}
        return replace(state, jacobian=kept, status=status.astype(jnp.int32), **changes)

    def iterate(state: _State) -> _State:
        jacobian = first_jacobian if state.jacobian is None else state.jacobian
        state, updated = _update_if_due(problem, state, tolerance, _growth(jacobian, state.steps - state.updated_at))
        trust = (updated | (state.steps == 0)) & jnp.any(state.subproblem.multipliers != 0)
        state, trust = compute_once((state, trust))
        position, subproblem = state.position, state.subproblem
        gradient = state.gradient + jacobian.transposed_times(subproblem.estimate(position))
        gradient += subproblem.proximal * (position.point - subproblem.centre)
        if settings.inner == "lbfgsb":
            from .lbfgsb import descend  # jaxopt warns on import

            position, jacobian, gradient = descend(problem, subproblem, position, gradient)
        moved, systems = compute_once(
            inner_step(problem, subproblem, position, jacobian, compute_once(gradient), trust)
        )
        same = (moved.over_lower == position.over_lower) & (moved.over_upper == position.over_upper)
        stalled = jnp.all(moved.point == position.point) & jnp.all(same) & ~trust
        if not isinstance(jacobian, Dense):  # a direction that could not be found calls for an easier subproblem
            lost = systems >= MOST_SYSTEMS
            eased = replace(subproblem, proximal=subproblem.proximal * jnp.where(lost, _GROWTH, 1))
            state, stalled = replace(state, subproblem=eased), stalled & ~lost
        state = examine(replace(state, position=moved, stalled=stalled, steps=state.steps + systems))
        if problem.convex or functions.linear_rows:
            return state
        # The objective can drag a non-convex problem into a dead end. Try once more, rows first.
        again = (state.status == Status.INFEASIBLE) & ~state.restarted
        return choose(again, replace(second, steps=state.steps, restarted=again), state)

    first = examine(_initial(problem, replace(start, point=point), first_jacobian))
    stiff = jnp.minimum(_RESTART_GROWTH * first.penalty, _USUAL_PENALTY)
    second = replace(first, penalty=stiff, subproblem=_fresh(replace(start, point=point, penalty=stiff)))
    state = uneven_loop(
        lambda state: (state.status == _RUNNING) & (state.steps < budget), iterate, first, stride=_STRIDE
    )

    point, multipliers = state.position.point, state.subproblem.estimate(state.position)
    primal, dual, reduced = kkt_residual(problem, point, multipliers)
    verified = (primal <= leeway) & (dual <= tolerance)
    unsettled = (state.status == _RUNNING) | ((state.status == Status.SOLVED) & ~verified)
    status = jnp.where(unsettled, jnp.int32(Status.NOT_CONVERGED), state.status)
    status = jnp.where(jnp.any(box.lower > box.upper), jnp.int32(Status.INFEASIBLE), status)
    residual = jnp.maximum(jnp.minimum(primal, tolerance), dual)
    return Result(point, multipliers, reduced, residual, status, state.steps), state.bound


def _fresh(start: Start) -> Subproblem:
    penalties = jnp.full_like(start.multipliers, start.penalty)
    return Subproblem(start.multipliers, penalties, start.point, jnp.asarray(_FIRST_PROXIMAL / start.penalty, float))


def _initial(problem: Problem, start: Start, jacobian: Matrix) -> _State:
    """The state before its first examination."""
    zero, no = jnp.zeros(()), jnp.array(False)
    return _State(
        position=locate(problem, start.point),
        subproblem=_fresh(start),
        penalty=zero + start.penalty,
        jacobian=None if problem.functions.linear_rows else jacobian,
        gradient=start.point,
        reduced=start.point,
        primal=zero,
        dual=zero,
        last_primal=zero + jnp.inf,
        bound=zero - jnp.inf,
        stalled=no,
        restarted=no,
        updated_at=jnp.int32(0),
        status=jnp.int32(_RUNNING),
        steps=jnp.int32(0),
    )


def _default_steps(jacobian: Matrix, variables: int) -> int:
    return 1_000 + 20 * variables if isinstance(jacobian, Dense) else 5_000


def _growth(jacobian: Matrix, effort: Array) -> Array:
    """The factor by which an update tightens. A large model's keeps the systems per subproblem near a target."""
    return _GROWTH if isinstance(jacobian, Dense) else jnp.clip(_EFFORT / jnp.maximum(effort, 1), *_LARGE_GROWTH)


def _lengths(jacobian: Matrix, point: Array) -> Array:
    return jnp.clip(row_norms(jacobian, jnp.ones_like(point)), *_ROW_LENGTHS)


def _update_if_due(problem: Problem, state: _State, tolerance: float, growth: Array) -> tuple[_State, Array]:
    """Once the subproblem is solved well enough, take the new multipliers and tighten the next one."""
    point, old = state.position.point, state.subproblem
    inner = largest(projected(state.reduced + old.proximal * (point - old.centre), point, problem.box))
    due = state.stalled | (inner <= _INEXACT * jnp.maximum(tolerance, jnp.maximum(state.primal, state.dual)))

    due = compute_once(due)
    feasible = state.primal <= tolerance
    slow = ~feasible & (state.primal > state.last_primal / _GROWTH)
    ceiling = jnp.where(
        slow & (state.primal > state.dual), _HIGHEST_PENALTY, jnp.maximum(_USUAL_PENALTY, state.penalty)
    )
    penalty = jnp.minimum(state.penalty * jnp.where(problem.functions.linear_rows | slow, growth, 1), ceiling)
    # With the rows settled, a lower penalty leaves room for a lower proximal weight, and so for longer moves.
    cramped = feasible & (old.proximal * _CONDITION <= 2 * state.penalty) & (old.proximal > 2 * _LOWEST_PROXIMAL)
    penalty = jnp.where(cramped, state.penalty / _GROWTH, penalty)
    proximal = jnp.maximum(old.proximal / growth, jnp.maximum(penalty / _CONDITION, _LOWEST_PROXIMAL))

    penalties = jnp.full_like(old.penalties, penalty)
    if state.jacobian is not None:  # a gradient that vanishes far from the bound must not blow the penalty up
        violation = jnp.abs(net_pull(state.position.over_lower, state.position.over_upper))
        penalties /= jnp.maximum(_lengths(state.jacobian, point), jnp.minimum(violation, 1)) ** 2
    new = Subproblem(old.estimate(state.position), penalties, point, proximal)
    subproblem, penalty, last = choose(due, (new, penalty, state.primal), (old, state.penalty, state.last_primal))
    updated_at = jnp.where(due, state.steps, state.updated_at)
    return replace(state, subproblem=subproblem, penalty=penalty, last_primal=last, updated_at=updated_at), due
