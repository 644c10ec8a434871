"""The Newton direction for large models, which moves any number of bounds at once.

The subproblem's quadratic model is minimised over the whole box, not one face of it. Its dual has one unknown per
row, no constraints, and a piecewise linear gradient, so a semismooth Newton method solves it (Qi and Sun, 1993).

Invariants: `force` is the gradient plus the rows' pull at `change`, and the step that it gives is within the box.
"""

from typing import NamedTuple

from .._base.arrays import Flag, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.loops import while_loop
from . import newton, roots
from .problem import Box, Interval
from .subproblem import Quadratic

MOST_SYSTEMS = 60  # past this an easier subproblem is the quicker way
_GAP_SHARE = 1e-3  # the model's duality gap may be this share of the decrease

# A row with few free variables makes Newton's step far too long. So a share of what its bounded variables would
# add, the caution, is put on the diagonal: it grows when the line search cuts a step short, and fades otherwise.
_FIRST_CAUTION = 1e-6
_LEAST_CAUTION = 1e-9
_CAUTION_GROWTH = 3
_CAUTION_DECAY = 10
_SHORT_STEP = 0.05


class _State(NamedTuple):
    systems: Scalar
    change: PerRow  # in the multipliers: the dual's unknown
    force: PerVariable
    mismatch: PerRow  # the dual's gradient
    caution: Scalar
    is_done: Flag


class _Dual:
    """The dual of the model, with a diagonal in place of its Hessian."""

    def __init__(self, model: Quadratic, box: Box) -> None:
        point = model.position.point
        self.model = model
        self.estimate = model.pulls.net
        self.softness = 1 / model.subproblem.penalties
        self.damping = model.subproblem.proximal  # on the rows' slacks too, which smooths the dual at their bounds
        self.room = Interval(box.lower - point, box.upper - point)
        self.slack_room = Interval(
            lower=xp.minimum(-model.pulls.at_lower * self.softness, 0),
            upper=xp.maximum(-model.pulls.at_upper * self.softness, 0),
        )
        self.diagonal = model.diagonal
        if model.coupling is not None:
            self.diagonal = self.diagonal + newton.diagonal_estimate(model.coupling, len(point))
        can_move = self.room.lower < self.room.upper
        self.reach = model.jacobian.map(xp.square).times(xp.where(can_move, 1 / self.diagonal, 0))

    def step(self, force: PerVariable) -> PerVariable:
        """How the variables move under a force."""
        return self.room.clip(-force / self.diagonal)

    def give(self, change: PerRow) -> PerRow:
        """How the rows yield when their multipliers change."""
        return self.slack_room.clip((self.estimate + change) / self.damping) + self.softness * change

    def free_variables(self, state: _State) -> PerVariable:
        return self.room.surrounds(-state.force / self.diagonal)

    def loose_rows(self, state: _State) -> PerRow:
        return self.slack_room.surrounds((self.estimate + state.change) / self.damping)


def box_direction(model: Quadratic, box: Box) -> newton.Direction:
    """A direction that stays within the box, and a solver on the face where it ends."""
    dual = _Dual(model, box)

    def is_unfinished(state: _State) -> Flag:
        return ~state.is_done & (state.systems < MOST_SYSTEMS)

    def iterate(state: _State) -> _State:
        return _move_along(dual, state, _newton_turn(dual, state))

    state = while_loop(is_unfinished, iterate, _initial(dual))
    free = dual.free_variables(state)
    active = ~dual.loose_rows(state)
    solve = newton.factorise(model.jacobian, free, active, model.diagonal, dual.softness, model.coupling)
    return newton.Direction(_with_coupling(dual, dual.step(state.force), solve), solve, state.systems)


def _initial(dual: _Dual) -> _State:
    change = xp.zeros_like(dual.estimate)
    force = dual.model.gradient
    return _State(
        systems=xp.int32(0),
        change=change,
        force=force,
        mismatch=dual.model.jacobian.times(dual.step(force)) - dual.give(change),
        caution=xp.array(_FIRST_CAUTION),
        is_done=xp.array(False),
    )


def _newton_turn(dual: _Dual, state: _State) -> PerRow:
    """The dual's Newton direction."""
    loose = dual.loose_rows(state)
    softness = dual.softness + loose / dual.damping + state.caution * dual.reach
    free = dual.free_variables(state)
    solve = newton.factorise(dual.model.jacobian, free, xp.ones_like(loose), dual.diagonal, softness)
    return solve(xp.zeros_like(state.force), -state.mismatch).change


def _move_along(dual: _Dual, state: _State, turn: PerRow) -> _State:
    """Go to the dual's best point along a direction, and see whether its gap is small enough there."""
    model = dual.model
    push = model.jacobian.transposed_times(turn)

    def slope(length: Scalar) -> Scalar:
        return turn @ dual.give(state.change + length * turn) - push @ dual.step(state.force + length * push)

    length = roots.by_secants(slope, -turn @ state.mismatch)
    change = state.change + length * turn
    force = state.force + length * push
    step = dual.step(force)
    mismatch = model.jacobian.times(step) - dual.give(change)
    is_settled = model.subproblem.penalties @ mismatch**2 <= _GAP_SHARE * -(model.gradient @ step)
    more_caution = xp.maximum(_CAUTION_GROWTH * state.caution, _LEAST_CAUTION)
    return _State(
        systems=state.systems + 1,
        change=change,
        force=force,
        mismatch=mismatch,
        caution=xp.where(length < _SHORT_STEP, more_caution, state.caution / _CAUTION_DECAY),
        is_done=is_settled | ~(length > 0),
    )


def _with_coupling(dual: _Dual, direction: PerVariable, solve: newton.Solve) -> PerVariable:
    """Correct a direction for what the diagonal left out of the Hessian, if it then still descends."""
    model = dual.model
    if model.coupling is None:
        return direction
    neglected = model.coupling(direction) - (dual.diagonal - model.diagonal) * direction
    refined = dual.room.clip(direction + solve(-neglected, xp.zeros_like(dual.estimate)).step)
    return xp.where(model.gradient @ refined < 0, refined, direction)
