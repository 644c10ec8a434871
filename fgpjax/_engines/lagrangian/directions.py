"""The Newton direction for small models, on one face of the box.

The projected gradient picks the face. Bounds are released only once little is left to gain within it, which stops
the method from zigzagging between faces (after Dostal's proportioning, 1997).
"""

from typing import NamedTuple

from ..._base.arrays import Flag, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.loops import while_loop
from ..._problem.stage import Box, Interval, largest, projected
from .. import kkt
from . import line_search
from .subproblem import Quadratic

# Bounds are released once the gradient within the face is under this share of the projected one.
_LEAVE_FACE = 0.5
_LEAVE_TRUSTED_FACE = 1e-4  # a face named by the multipliers is left only if there is nothing to gain on it

_CANCELLING = 100.0  # multipliers this many times the gradient that they cause


def face_direction(model: Quadratic, box: Box, trust: Flag) -> kkt.Direction:
    """The Newton direction. With `trust`, every row that has a multiplier is aimed at its bound."""
    multipliers = model.subproblem.multipliers
    softness = 1 / model.subproblem.penalties
    estimate = model.pulls.net
    aimed = xp.where(multipliers > 0, model.pulls.at_upper, model.pulls.at_lower)
    is_named = trust & (multipliers != 0) & xp.isfinite(aimed)
    active = is_named | (estimate != 0) | (box.row_lower == box.row_upper)
    free = _free_variables(model, box, trust)

    solve = kkt.factorise(model.jacobian, free, active, model.diagonal, softness, model.coupling)
    rest, moved = _split_gradient(model, free, active)
    direction = solve(-rest, (xp.where(is_named, estimate - aimed, 0) - moved) * softness).step
    return kkt.Direction(-projected(-direction, model.position.point, box), solve, systems=xp.int32(1))


def _free_variables(model: Quadratic, box: Box, trust: Flag) -> PerVariable:
    point = model.position.point
    inside = (point > box.lower) & (point < box.upper)
    downhill = projected(model.gradient, point, box)
    share = xp.where(trust, _LEAVE_TRUSTED_FACE, _LEAVE_FACE)
    leaves = largest(xp.where(inside, model.gradient, 0)) < share * largest(downhill)
    return inside | (leaves & (downhill != 0))


def _split_gradient(model: Quadratic, free: PerVariable, active: PerRow) -> tuple[PerVariable, PerRow]:
    """The gradient as a part on the variables' side of the Newton system, and a part on the rows' side.

    The solve loses digits in proportion to the first. So move the penalties' share of the gradient to the rows'
    side if that is most of it, unless it is far larger and mostly cancels.
    """
    moved = xp.where(active, model.pulls.net - model.subproblem.multipliers, 0)
    rest = model.gradient - model.jacobian.transposed_times(moved)
    size = xp.sum(xp.where(free, model.gradient**2, 0))
    shrinks = xp.sum(xp.where(free, rest**2, 0)) < size
    helps = shrinks & (xp.sum(moved**2) < _CANCELLING**2 * size)
    return xp.where(helps, rest, model.gradient), xp.where(helps, moved, 0)


# The Newton direction for large models, which moves any number of bounds at once.
# The subproblem's quadratic model is minimised over the whole box, not one face of it. Its dual has one unknown per
# row, no constraints, and a piecewise linear gradient, so a semismooth Newton method solves it (Qi and Sun, 1993).
# Invariants: `force` is the gradient plus the rows' pull at `change`, and the step that it gives is within the box.


MOST_SYSTEMS = 60  # past this an easier subproblem is the quicker way
_GAP_SHARE = 1e-3  # the model's duality gap may be this share of the decrease

# A row with few free variables makes Newton's step far too long. So a share of what its bounded variables would
# add, the caution, is put on the diagonal: it grows when the line search cuts a step short, and fades otherwise.
_FIRST_CAUTION = 1e-6
_LEAST_CAUTION = 1e-9
_CAUTION_GROWTH = 3
_CAUTION_DECAY = 10
_SHORT_STEP = 0.05


class _DualState(NamedTuple):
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
            self.diagonal = self.diagonal + kkt.diagonal_estimate(model.coupling, len(point))
        can_move = self.room.lower < self.room.upper
        self.reach = model.jacobian.map(xp.square).times(xp.where(can_move, 1 / self.diagonal, 0))

    def step(self, force: PerVariable) -> PerVariable:
        """How the variables move under a force."""
        return self.room.clip(-force / self.diagonal)

    def give(self, change: PerRow) -> PerRow:
        """How the rows yield when their multipliers change."""
        return self.slack_room.clip((self.estimate + change) / self.damping) + self.softness * change

    def free_variables(self, state: _DualState) -> PerVariable:
        return self.room.surrounds(-state.force / self.diagonal)

    def loose_rows(self, state: _DualState) -> PerRow:
        return self.slack_room.surrounds((self.estimate + state.change) / self.damping)


def box_direction(model: Quadratic, box: Box) -> kkt.Direction:
    """A direction that stays within the box, and a solver on the face where it ends."""
    dual = _Dual(model, box)

    def is_unfinished(state: _DualState) -> Flag:
        return ~state.is_done & (state.systems < MOST_SYSTEMS)

    def iterate(state: _DualState) -> _DualState:
        return _move_along(dual, state, _newton_turn(dual, state))

    state = while_loop(is_unfinished, iterate, _initial(dual))
    free = dual.free_variables(state)
    active = ~dual.loose_rows(state)
    solve = kkt.factorise(model.jacobian, free, active, model.diagonal, dual.softness, model.coupling)
    return kkt.Direction(_with_coupling(dual, dual.step(state.force), solve), solve, state.systems)


def _initial(dual: _Dual) -> _DualState:
    change = xp.zeros_like(dual.estimate)
    force = dual.model.gradient
    return _DualState(
        systems=xp.int32(0),
        change=change,
        force=force,
        mismatch=dual.model.jacobian.times(dual.step(force)) - dual.give(change),
        caution=xp.array(_FIRST_CAUTION),
        is_done=xp.array(False),
    )


def _newton_turn(dual: _Dual, state: _DualState) -> PerRow:
    """The dual's Newton direction."""
    loose = dual.loose_rows(state)
    softness = dual.softness + loose / dual.damping + state.caution * dual.reach
    free = dual.free_variables(state)
    solve = kkt.factorise(dual.model.jacobian, free, xp.ones_like(loose), dual.diagonal, softness)
    return solve(xp.zeros_like(state.force), -state.mismatch).change


def _move_along(dual: _Dual, state: _DualState, turn: PerRow) -> _DualState:
    """Go to the dual's best point along a direction, and see whether its gap is small enough there."""
    model = dual.model
    push = model.jacobian.transposed_times(turn)

    def slope(length: Scalar) -> Scalar:
        return turn @ dual.give(state.change + length * turn) - push @ dual.step(state.force + length * push)

    length = line_search.by_secants(slope, -turn @ state.mismatch)
    change = state.change + length * turn
    force = state.force + length * push
    step = dual.step(force)
    mismatch = model.jacobian.times(step) - dual.give(change)
    is_settled = model.subproblem.penalties @ mismatch**2 <= _GAP_SHARE * -(model.gradient @ step)
    more_caution = xp.maximum(_CAUTION_GROWTH * state.caution, _LEAST_CAUTION)
    return _DualState(
        systems=state.systems + 1,
        change=change,
        force=force,
        mismatch=mismatch,
        caution=xp.where(length < _SHORT_STEP, more_caution, state.caution / _CAUTION_DECAY),
        is_done=is_settled | ~(length > 0),
    )


def _with_coupling(dual: _Dual, direction: PerVariable, solve: kkt.Solve) -> PerVariable:
    """Correct a direction for what the diagonal left out of the Hessian, if it then still descends."""
    model = dual.model
    if model.coupling is None:
        return direction
    neglected = model.coupling(direction) - (dual.diagonal - model.diagonal) * direction
    refined = dual.room.clip(direction + solve(-neglected, xp.zeros_like(dual.estimate)).step)
    return xp.where(model.gradient @ refined < 0, refined, direction)
