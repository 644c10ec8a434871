"""How the penalty and the proximal weight change from one subproblem to the next.

The penalty rises while the rows converge slowly, and the proximal weight falls. Their ratio is the condition of
the Newton system, and never passes `_CONDITION`.
"""

import numpy as np
from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerRow, Scalar
from ..._base.backend import xp
from ..._base.trees import pytree, replace
from ..._problem.cones import Cones
from ..._problem.matrices import Dense, Matrix
from ..._problem.stage import Stage, largest, projected
from ..attempt import Start
from .subproblem import HIGHEST_PENALTY, USUAL_PENALTY, Position, Subproblem, net_pull
from .termination import Iterate, Termination, row_lengths

# First penalties. A low one finds many bounds at once, and lets a curved problem roam.
_LINEAR_PENALTY = 1.0
_CURVED_PENALTY = 2.0
_LATER_CURVED_PENALTY = 1e3  # a later level starts feasible, and should stay so
WARM_PENALTY = 1e4  # for a start at or near the answer, which a low penalty would wander from
_TINY = 12  # variables: a linear problem this small has few bounds to find, and starts as if warm

# The factor by which an update tightens.
_GROWTH = 6.0
_RESTART_GROWTH = 1e3  # for a second attempt, which must put the rows first
_MOST_LARGE_GROWTH = 3.0  # on the matrix-free path, where a hard subproblem costs many systems
_LARGE_EFFORT = 15  # the systems per subproblem that this path aims at

# The proximal weight.
_FIRST_PROXIMAL = 0.1  # divided by the penalty
_LOWEST_PROXIMAL = 1e-10  # which still keeps the Newton system definite
_CONDITION = 1e12  # penalty over proximal weight; past this a Newton step has no digits left

_INEXACT = 0.5  # a subproblem is solved to this share of the outer residual


@pytree
class Schedule:
    """The current subproblem, and what the next update needs to know of the last."""

    subproblem: Subproblem
    penalty: Scalar  # of a row of unit length
    last_primal: Scalar  # the rows' residual at the last update
    updated_at: Scalar  # and its step


def first_penalty(stage: Stage, *, later: ArrayLike = False) -> Scalar:
    """The penalty for a start with no multipliers, on a first level or on a `later` one."""
    if not stage.is_polyhedral:
        return xp.where(later, _LATER_CURVED_PENALTY, _CURVED_PENALTY)
    is_tiny = len(stage.box.lower) <= _TINY
    return xp.where(xp.logical_or(later, is_tiny), WARM_PENALTY, _LINEAR_PENALTY)


def begin(stage: Stage, start: Start) -> Schedule:
    penalty = xp.asarray(start.penalty, float)
    penalties = _with_firm_rows(stage, xp.full_like(start.multipliers, penalty))
    subproblem = Subproblem(start.multipliers, penalties, start.point, _FIRST_PROXIMAL / penalty, stage.box.cones)
    return Schedule(subproblem, penalty, last_primal=xp.full((), xp.inf, float), updated_at=xp.int32(0))


def _with_firm_rows(stage: Stage, penalties: PerRow) -> PerRow:
    """Where the other rows are not convex, the linear ones are kept from the first. Beyond them may lie a pole."""
    if stage.convex or stage.functions.linear_rows:
        return penalties
    is_linear = ~stage.functions.varying_rows
    return xp.where(
        np.pad(is_linear, (0, len(penalties) - len(is_linear))), xp.maximum(penalties, WARM_PENALTY), penalties
    )


def stiffened(stage: Stage, first: Schedule) -> Schedule:
    """A first schedule again, with a far higher penalty."""
    penalty = xp.minimum(_RESTART_GROWTH * first.penalty, USUAL_PENALTY)
    return begin(stage, Start(first.subproblem.centre, first.subproblem.multipliers, penalty))


def eased(schedule: Schedule, is_wanted: Flag) -> Schedule:
    """A schedule whose subproblem is better conditioned, for when no direction could be found."""
    proximal = schedule.subproblem.proximal * xp.where(is_wanted, _GROWTH, 1)
    return replace(schedule, subproblem=replace(schedule.subproblem, proximal=proximal))


def is_solved(termination: Termination, schedule: Schedule, position: Position, iterate: Iterate) -> Flag:
    """Whether the subproblem is solved well enough to take its multipliers."""
    subproblem = schedule.subproblem
    gradient = iterate.reduced + subproblem.proximal * (position.point - subproblem.centre)
    inner = largest(projected(gradient, position.point, termination.stage.box))
    outer = xp.maximum(iterate.primal, iterate.dual)
    return inner <= _INEXACT * xp.maximum(termination.tolerance, outer)


def tightened(
    termination: Termination, schedule: Schedule, position: Position, iterate: Iterate, steps: Scalar
) -> Schedule:
    """The next subproblem: centred on the point, with its multipliers."""
    old = schedule.subproblem
    growth = _growth(termination.first_jacobian, steps - schedule.updated_at)
    penalty = _next_penalty(termination, schedule, iterate, growth)
    least_proximal = xp.maximum(penalty / _CONDITION, _LOWEST_PROXIMAL)
    subproblem = Subproblem(
        multipliers=old.estimate(position),
        penalties=_with_firm_rows(termination.stage, _row_penalties(penalty, position, iterate.jacobian, old.cones)),
        centre=position.point,
        proximal=xp.maximum(old.proximal / growth, least_proximal),
        cones=old.cones,
    )
    return Schedule(subproblem, penalty, last_primal=iterate.primal, updated_at=steps)


def _growth(jacobian: Matrix, systems: Scalar) -> Scalar | float:
    if isinstance(jacobian, Dense):
        return _GROWTH
    return xp.clip(_LARGE_EFFORT / xp.maximum(systems, 1), 1.0, _MOST_LARGE_GROWTH)


def _next_penalty(termination: Termination, schedule: Schedule, iterate: Iterate, growth: Scalar | float) -> Scalar:
    penalty = schedule.penalty
    is_feasible = iterate.primal <= termination.tolerance
    is_slow = ~is_feasible & (iterate.primal > schedule.last_primal / _GROWTH)
    rows_lag = is_slow & (iterate.primal > iterate.dual)
    ceiling = xp.where(rows_lag, HIGHEST_PENALTY, xp.maximum(USUAL_PENALTY, penalty))
    rises = termination.stage.is_polyhedral | is_slow
    raised = xp.minimum(penalty * xp.where(rises, growth, 1), ceiling)

    # With the rows settled, a lower penalty leaves room for a lower proximal weight, and so for longer moves.
    proximal = schedule.subproblem.proximal
    is_cramped = is_feasible & (proximal * _CONDITION <= 2 * penalty) & (proximal > 2 * _LOWEST_PROXIMAL)
    return xp.where(is_cramped, penalty / _GROWTH, raised)


def _row_penalties(penalty: Scalar, position: Position, curved_jacobian: Matrix | None, cones: Cones | None) -> PerRow:
    """A curved row's penalty follows the length of its gradient, unless that vanishes far from the row's bound."""
    penalties = xp.full_like(position.over_lower, penalty)
    if curved_jacobian is None:
        return penalties
    violation = xp.abs(net_pull(position.over_lower, position.over_upper))
    lengths = xp.maximum(row_lengths(curved_jacobian, position.point), xp.minimum(violation, 1))
    if cones is not None:  # whose rows must share a penalty
        lengths = xp.where(cones.rows.mask(len(lengths)), 1, lengths)
    return penalties / lengths**2
