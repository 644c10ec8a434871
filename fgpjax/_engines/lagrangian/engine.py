"""The proximal augmented-Lagrangian method (Rockafellar, 1976), as one flat loop.

Each turn updates the multipliers if their subproblem is solved, takes one inner step, and examines the new point. The
first only examines the start. The update is a branch, since nested loops under `vmap` would each wait for the slowest.

Invariants: the point is always within the variables' bounds, and after any turn `iterate` describes that point.
The status is only a proposal, which the certificate judges.
"""

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.loops import cond
from ..._base.status import RUNNING, Status
from ..._base.trees import choose, pytree, replace
from ..._jax.dispatch import run_engine, size_factor
from ..._problem.matrices import Dense, Matrix
from ..._problem.stage import Result, Stage
from ..attempt import Effort, Start
from ..settings import AugmentedLagrangian
from .cones import turned, turned_multipliers
from .directions import MOST_SYSTEMS
from .inner_step import inner_step
from .schedule import Schedule, begin, eased, is_solved, stiffened, tightened
from .subproblem import Position, locate
from .termination import Iterate, Termination

# A step on a tiny model. Curved rows take calls to JAX as well.
_NUMPY_SECONDS = 1e-3
_CURVED_NUMPY_SECONDS = 3e-3


# The default budget. A dense step moves one bound, and a matrix-free step any number.
_DENSE_STEPS = 1_000
_DENSE_STEPS_PER_VARIABLE = 20
_MATRIX_FREE_STEPS = 5_000


@pytree
class _State:
    position: Position
    schedule: Schedule
    iterate: Iterate
    is_examined: Flag
    is_stalled: Flag  # the last step did not move
    has_restarted: Flag
    steps: Scalar


def minimise(
    stage: Stage,
    start: Start,
    effort: Effort,
    *,
    skip: ArrayLike = False,
    cutoff: Scalar | None = None,
) -> Result:
    """Solve one stage.

    Args:
        skip: if true, take no steps.
        cutoff: stop, as infeasible, once a convex objective is seen to be above this.
    """
    cones = stage.box.cones
    stage = turned(stage)
    point = xp.clip(start.point, stage.box.lower, stage.box.upper)
    start = Start(point, turned_multipliers(cones, start.multipliers), start.penalty)
    engine = _Lagrangian(stage, start, effort, xp.asarray(skip), cutoff)
    last = run_engine(engine)
    result = engine.termination.result(last.position, last.schedule.subproblem, last.iterate, last.steps)
    return replace(result, multipliers=turned_multipliers(cones, result.multipliers, back=True))


class _Lagrangian:
    """The engine, for a problem whose cones have been turned."""

    def __init__(self, stage: Stage, start: Start, effort: Effort, skip: Flag, cutoff: Scalar | None) -> None:
        self.recipe = Partial(_Lagrangian, stage, start, effort, skip, cutoff)
        self.settings = settings = effort.settings
        self.termination = Termination(stage, start.point, effort, settings._accepted, cutoff)
        jacobian = self.termination.first_jacobian
        self.budget = xp.where(skip, 0, settings.max_steps or _default_steps(jacobian, len(start.point)))
        self.first = _initial(self.termination, start)

    def init(self) -> _State:
        return self.first

    def is_running(self, state: _State) -> Flag:
        return (state.iterate.status == RUNNING) & (state.steps < self.budget)

    def step(self, state: _State) -> _State:
        def moved() -> _State:
            updated, trust = _update_multipliers(self.termination, state)
            return _step(self.termination, updated, trust, self.settings)

        state = _examine(self.termination, cond(state.is_examined, moved, lambda: state))
        return _restart_if_trapped(self.termination.stage, state, self.first)

    def may_pause(self, state: _State) -> bool:
        return True

    def seconds(self, old: _State, new: _State) -> float:
        entries = sum(map(np.size, jax.tree.leaves(self.termination.first_jacobian)))
        calls = _NUMPY_SECONDS if self.termination.stage.functions.linear_rows else _CURVED_NUMPY_SECONDS
        return calls * size_factor(entries) * int(new.steps - old.steps)


def _default_steps(jacobian: Matrix, variables: int) -> int:
    if isinstance(jacobian, Dense):
        return _DENSE_STEPS + _DENSE_STEPS_PER_VARIABLE * variables
    return _MATRIX_FREE_STEPS


def _initial(termination: Termination, start: Start) -> _State:
    return _State(
        position=locate(termination.stage, start.point),
        schedule=begin(termination.stage, start),
        iterate=termination.blank(start.point),
        is_examined=xp.array(False),
        is_stalled=xp.array(False),
        has_restarted=xp.array(False),
        steps=xp.int32(0),
    )


def _update_multipliers(termination: Termination, state: _State) -> tuple[_State, Flag]:
    """Move to the next subproblem if this one is solved. Also say whether the multipliers name a face to trust."""
    is_due = state.is_stalled | is_solved(termination, state.schedule, state.position, state.iterate)
    schedule = cond(
        is_due,
        lambda: tightened(termination, state.schedule, state.position, state.iterate, state.steps),
        lambda: state.schedule,
    )
    trust = (is_due | (state.steps == 0)) & xp.any(schedule.subproblem.multipliers != 0)
    return replace(state, schedule=schedule), trust


def _step(termination: Termination, state: _State, trust: Flag, settings: AugmentedLagrangian) -> _State:
    """Lower the subproblem once."""
    stage = termination.stage
    subproblem = state.schedule.subproblem
    position = state.position
    jacobian = termination.jacobian_in(state.iterate)
    gradient = _subproblem_gradient(state, jacobian)
    if settings.inner == "lbfgsb":
        from .lbfgsb import minimise_by_lbfgsb  # jaxopt warns on import

        position, jacobian, gradient = minimise_by_lbfgsb(stage, subproblem, position, gradient)
    moved, systems = inner_step(stage, subproblem, position, jacobian, gradient, trust)

    schedule = state.schedule
    is_stalled = moved.equals(position) & ~trust
    if not isinstance(jacobian, Dense):
        found_no_direction = systems >= MOST_SYSTEMS
        schedule = eased(schedule, found_no_direction)
        is_stalled = is_stalled & ~found_no_direction
    return replace(state, position=moved, schedule=schedule, is_stalled=is_stalled, steps=state.steps + systems)


def _subproblem_gradient(state: _State, jacobian: Matrix) -> PerVariable:
    subproblem = state.schedule.subproblem
    gradient = state.iterate.gradient + jacobian.transposed_times(subproblem.estimate(state.position))
    return gradient + subproblem.proximal * (state.position.point - subproblem.centre)


def _examine(termination: Termination, state: _State) -> _State:
    schedule = state.schedule
    iterate = termination.read(state.position, schedule.subproblem, schedule.penalty, state.iterate, state.steps)
    return replace(state, iterate=iterate, is_examined=xp.array(True))


def _restart_if_trapped(stage: Stage, state: _State, first: _State) -> _State:
    """The objective can drag a non-convex problem into a dead end. Try once more, rows first."""
    if stage.convex or stage.functions.linear_rows:
        return state
    is_trapped = (state.iterate.status == Status.INFEASIBLE) & ~state.has_restarted
    again = replace(first, schedule=stiffened(stage, first.schedule), steps=state.steps, has_restarted=is_trapped)
    return choose(is_trapped, again, state)
