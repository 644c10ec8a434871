"""One inner step: a Newton direction, an exact search along it, and a safeguard where the model is inexact.

The subproblem's model is piecewise quadratic along a ray, with a kink wherever a row meets a bound, so its least
point can be found exactly. A step never leaves the variables' bounds, and never raises the subproblem by more than
rounding. The safeguard is Armijo's rule, with a second-order correction (Nocedal and Wright, 2006, chapter 15).
"""

from typing import NamedTuple

from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.loops import while_loop
from ..._base.trees import choose, replace
from ..._problem.cones import Pair
from ..._problem.matrices import Dense, Matrix
from ..._problem.stage import Box, Stage, largest
from .. import kkt
from . import line_search
from .cones import flatten
from .directions import box_direction, face_direction
from .subproblem import Position, Pulls, Quadratic, Subproblem, advance, net_pull, shifted

# How far the model is trusted.
_SAFE_GROWTH = 1.5  # while curvature grows by under exp(1.79), a step to the model's minimum is a descent
_LONGEST = 4.0  # Newton steps, for curved rows

# Backtracking.
_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_SHRINK = 0.3
_MOST_TRIALS = 30  # by when the step is down to rounding


class _Line(NamedTuple):
    """The points `origin + length * direction`."""

    origin: PerVariable
    direction: PerVariable
    row_change: PerRow  # per unit of length
    first_slope: Scalar  # of the subproblem
    wall: PerVariable  # the bound that each variable is heading for
    to_wall: PerVariable  # and the length at which it gets there

    def at(self, length: Scalar, box: Box) -> PerVariable:
        inside = xp.clip(self.origin + length * self.direction, box.lower, box.upper)
        return xp.where(length >= self.to_wall, self.wall, inside)


class _Backtrack(NamedTuple):
    number: Scalar
    position: Position
    is_accepted: Flag


def inner_step(
    stage: Stage, subproblem: Subproblem, position: Position, jacobian: Matrix, gradient: PerVariable, trust: Flag
) -> tuple[Position, Scalar]:
    """Lower the subproblem, whose gradient is given. Return the new position and the systems solved.

    With `trust`, aim at the face that the multipliers name, even if the point has left it. That is the best
    guess right after an update, and for a start taken from a similar problem.
    """
    model = _model_at(stage, subproblem, position, jacobian, gradient)
    is_dense = isinstance(jacobian, Dense)
    flat, box = _with_flat_cones(model, stage.box)
    found = face_direction(flat, box, trust) if is_dense else box_direction(flat, box)
    ray = _ray(model, stage.box, found.direction)

    growth = stage.functions.curvature_growth() if is_dense and model.coupling is None else None
    length = _best_length(stage, model, ray, growth)
    is_usable = (ray.first_slope < 0) & xp.isfinite(length)

    # Where the model is exact, or errs by a known share over a short enough step, no trial needs checking.
    if stage.functions.linear_rows and (stage.functions.linear_objective or growth is not None):
        moved = advance(stage, position, ray.at(length, stage.box), length * ray.row_change)
        return choose(is_usable, moved, position), found.systems
    correction = None if stage.functions.linear_rows else _second_order_correction(stage, ray, length, found.solve)
    return _backtrack(stage, model, ray, length, correction, is_usable), found.systems


def _model_at(
    stage: Stage, subproblem: Subproblem, position: Position, jacobian: Matrix, gradient: PerVariable
) -> Quadratic:
    pulls = subproblem.pulls(position)
    diagonal, coupling = stage.hessian(position.point, pulls.net)
    return Quadratic(subproblem, position, pulls, jacobian, gradient, diagonal + subproblem.proximal, coupling)


def _with_flat_cones(model: Quadratic, box: Box) -> tuple[Quadratic, Box]:
    """A model of linear rows alone, with the same gradient, for the Newton direction."""
    if box.cones is None:
        return model, box
    rows = box.cones.rows
    old = model.subproblem
    strain = old.strain(model.position)
    old_heads = rows.split(old.multipliers).heads
    flat = flatten(box.cones, strain, old_duals=-old_heads)

    def with_heads(vector: PerRow, heads: ArrayLike, tails: float = 0.0) -> PerRow:
        own = Pair(xp.broadcast_to(heads, rows.heads.shape), xp.full(len(rows.tails), tails))
        return rows.put_where(flat.is_flat, vector, own)

    shares = rows.put_where(flat.is_flat, xp.ones_like(old.penalties), flat.penalty_shares)
    subproblem = replace(old, multipliers=with_heads(old.multipliers, old_heads), penalties=shares * old.penalties)
    pulls = Pulls(with_heads(model.pulls.at_lower, -strain.excess), with_heads(model.pulls.at_upper, -xp.inf))
    jacobian = rows.mixed(model.jacobian, flat.directions, flat.directions)
    box = replace(box, row_lower=with_heads(box.row_lower, 0.0), row_upper=with_heads(box.row_upper, xp.inf))
    return model._replace(subproblem=subproblem, pulls=pulls, jacobian=jacobian), box


def _ray(model: Quadratic, box: Box, direction: PerVariable) -> _Line:
    origin = model.position.point
    wall = xp.where(direction > 0, box.upper, box.lower)
    return _Line(
        origin=origin,
        direction=direction,
        row_change=model.jacobian.times(direction),
        first_slope=model.gradient @ direction,
        wall=wall,
        to_wall=xp.where(direction != 0, (wall - origin) / direction, xp.inf),
    )


def _best_length(stage: Stage, model: Quadratic, ray: _Line, growth: PerVariable | None) -> Scalar:
    """Where the model is least along the ray. `growth` bounds how fast the objective's curvature changes."""
    cones = stage.box.cones
    pulls = model.pulls
    estimate = pulls.net
    pull_change = model.subproblem.penalties * ray.row_change
    curvature = _curvature(model, ray.direction)

    def slope(length: Scalar) -> Scalar:
        if cones is None:
            change = xp.asarray(length)[..., None] * pull_change
            pull = net_pull(pulls.at_lower + change, pulls.at_upper + change)
        else:
            pull = model.subproblem.estimate(shifted(cones, model.position, ray.origin, length * ray.row_change))
        return ray.first_slope + length * curvature + xp.sum(ray.row_change * (pull - estimate), axis=-1)

    if not isinstance(model.jacobian, Dense):
        return line_search.by_secants(slope, ray.first_slope)
    limit = xp.minimum(xp.min(ray.to_wall), -ray.first_slope / curvature)
    if not stage.is_polyhedral:
        limit = xp.minimum(limit, _LONGEST)
    if stage.functions.linear_rows and growth is not None and not stage.functions.linear_objective:
        limit = xp.minimum(limit, _SAFE_GROWTH / largest(growth * ray.direction))
    if cones is not None:  # between its kinks, the slope is not straight
        return limit * line_search.by_secants(lambda share: slope(share * limit), ray.first_slope)
    kinks = -xp.concatenate([pulls.at_lower, pulls.at_upper]) / xp.tile(pull_change, 2)
    return line_search.among_kinks(slope, ray.first_slope, kinks, limit)


def _curvature(model: Quadratic, direction: PerVariable) -> Scalar:
    """The model's curvature along a direction, taken as no less than the proximal term's."""
    curvature = model.diagonal @ direction**2
    if model.coupling is not None:
        curvature = curvature + direction @ model.coupling(direction)
    return xp.maximum(curvature, model.subproblem.proximal * (direction @ direction))


def _second_order_correction(stage: Stage, ray: _Line, length: Scalar, solve: kkt.Solve) -> PerVariable:
    """Curved rows form a narrow valley. Bending the ray back into it lets the step stay long."""
    rows = stage.functions.rows
    error = rows(ray.at(length, stage.box)) - rows(ray.origin) - length * ray.row_change
    correction = solve(xp.zeros_like(ray.origin), -error).step
    is_slight = largest(correction) < length * largest(ray.direction)
    return xp.where((length < ray.to_wall) & is_slight, correction, 0)


def _backtrack(
    stage: Stage, model: Quadratic, ray: _Line, length: Scalar, correction: PerVariable | None, is_usable: Flag
) -> Position:
    """Shorten the step until the subproblem really falls, or else stay put."""
    box = stage.box

    def attempt(last: _Backtrack) -> _Backtrack:
        share = _SHRINK**last.number
        target = ray.at(share * length, box)
        if correction is not None:
            target = xp.clip(target + share**2 * correction, box.lower, box.upper)
        position = advance(stage, model.position, target, share * length * ray.row_change)
        change = model.subproblem.change(stage, model.position, position)
        is_accepted = change.rise <= _SUFFICIENT * share * length * ray.first_slope + change.noise
        return _Backtrack(last.number + 1, position, is_accepted)

    def is_unfinished(trial: _Backtrack) -> Flag:
        return ~trial.is_accepted & is_usable & (trial.number < _MOST_TRIALS)

    trial = while_loop(is_unfinished, attempt, _Backtrack(xp.zeros(()), model.position, xp.array(False)))
    return choose(trial.is_accepted, trial.position, model.position)
