"""One inner step: a Newton direction, an exact search along it, and a safeguard where the model is inexact."""

import jax.numpy as jnp
from jax import lax

from .._compile import compute_once
from .._numbers import Array
from .._trees import choose
from . import newton, roots
from .box_newton import box_direction
from .matrices import Dense, Matrix
from .problem import Box, Problem, largest, projected
from .subproblem import Position, Subproblem, advance, net_pull

_LEAVE_FACE = 0.5  # bounds are released once the gradient within the face is under this share of the projected one
_LEAVE_TRUSTED_FACE = 1e-4  # a face named by the multipliers is left only if there is nothing to gain on it
_CANCELLING = 100.0  # multipliers this many times the gradient that they cause
_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_SHRINK, _MOST_TRIALS = 0.3, 30
_SAFE_GROWTH = 1.5  # while curvature grows by under exp(1.79), a step to the model's minimum is a descent
_LONGEST = 4.0  # a curved function's model is not trusted past this many Newton steps


def inner_step(
    problem: Problem, subproblem: Subproblem, position: Position, jacobian: Matrix, gradient: Array, trust: Array
) -> tuple[Position, Array]:
    """Lower the subproblem, whose gradient is given. Return the new position and the systems solved.

    With `trust`, aim at the face that the multipliers name, even if the point has left it. That is the best
    guess right after an update, and for a start taken from a similar problem.
    """
    box, functions, point = problem.box, problem.functions, position.point
    at_lower, at_upper = subproblem.pulls(position)
    estimate = net_pull(at_lower, at_upper)
    diagonal, coupling = problem.hessian(point, estimate)
    diagonal += subproblem.proximal
    # Where the model is exact, or errs by a known share over a short enough step, no trial needs checking.
    growth = functions.curvature_growth() if coupling is None and isinstance(jacobian, Dense) else None
    is_safe = functions.linear_rows and (functions.linear_objective or growth is not None)

    if isinstance(jacobian, Dense):
        direction, solve = _face_direction(box, subproblem, position, jacobian, gradient, (diagonal, coupling), trust)
        systems = 1
    else:
        room = box.lower - point, box.upper - point
        direction, solve, systems = box_direction(
            jacobian, gradient, diagonal, coupling, room, (at_lower, at_upper), subproblem
        )

    direction = compute_once(direction)
    change = jacobian.times(direction)
    stiff_change = subproblem.penalties * change
    first = gradient @ direction
    curvature = diagonal @ direction**2 + (0 if coupling is None else direction @ coupling(direction))
    curvature = jnp.maximum(curvature, subproblem.proximal * (direction @ direction))

    def slope(length: Array) -> Array:
        pull = net_pull(at_lower + length * stiff_change, at_upper + length * stiff_change)
        return first + length * curvature + jnp.sum(change * (pull - estimate))

    wall = jnp.where(direction > 0, box.upper, box.lower)
    to_wall = jnp.where(direction != 0, (wall - point) / direction, jnp.inf)
    if isinstance(jacobian, Dense):
        limit = jnp.minimum(jnp.min(to_wall), -first / curvature)
        if not functions.linear_rows:
            limit = jnp.minimum(limit, _LONGEST)
        elif growth is not None and not functions.linear_objective:
            limit = jnp.minimum(limit, _SAFE_GROWTH / largest(growth * direction))
        length = roots.among_kinks(
            slope, first, -jnp.concatenate([at_lower, at_upper]) / jnp.tile(stiff_change, 2), limit
        )
    else:
        length = roots.by_secants(slope, first)
    length, usable = compute_once((length, (first < 0) & jnp.isfinite(length)))

    def along(length: Array) -> Array:
        return jnp.where(length >= to_wall, wall, jnp.clip(point + length * direction, box.lower, box.upper))

    trial = advance(problem, position, along(length), length * change)
    if is_safe:
        return choose(usable, trial, position), systems

    bend = None
    if not functions.linear_rows:
        # Curved rows form a narrow valley. Bending the ray back into it lets the step stay long.
        error = functions.rows(trial.point) - functions.rows(point) - length * change
        bend = solve(jnp.zeros_like(point), -error)[0]
        bend = jnp.where((length < to_wall) & (largest(bend) < length * largest(direction)), bend, 0)

    def attempt(share: Array) -> tuple[Position, Array]:
        target = along(share * length)
        if bend is not None:
            target = jnp.clip(target + share**2 * bend, box.lower, box.upper)
        trial = advance(problem, position, target, share * length * change)
        rise, noise = subproblem.change(problem, position, trial)
        return trial, rise <= _SUFFICIENT * share * length * first + noise

    _, trial, accepted = lax.while_loop(
        lambda state: ~state[2] & usable & (state[0] < _MOST_TRIALS),
        lambda state: (state[0] + 1, *attempt(_SHRINK ** state[0])),
        (jnp.zeros(()), position, False),
    )
    return choose(accepted, trial, position), systems


def _face_direction(
    box: Box,
    subproblem: Subproblem,
    position: Position,
    jacobian: Dense,
    gradient: Array,
    hessian: tuple[Array, newton.Product | None],
    trust: Array,
) -> tuple[Array, newton.Solve]:
    """Let the projected gradient pick a face. Return the Newton direction on it, and a solver there."""
    (at_lower, at_upper), (diagonal, coupling) = subproblem.pulls(position), hessian
    point, estimate, softness = position.point, net_pull(at_lower, at_upper), 1 / subproblem.penalties
    inside = (point > box.lower) & (point < box.upper)
    downhill = projected(gradient, point, box)
    share = jnp.where(trust, _LEAVE_TRUSTED_FACE, _LEAVE_FACE)
    leave = largest(jnp.where(inside, gradient, 0)) < share * largest(downhill)
    named = trust & (subproblem.multipliers != 0)
    aimed = jnp.where(named, jnp.where(subproblem.multipliers > 0, at_upper, at_lower), estimate)
    named &= jnp.isfinite(aimed)
    active = named | (estimate != 0) | (box.row_lower == box.row_upper)
    free, active = compute_once((inside | (leave & (downhill != 0)), active))
    solve = newton.factorise(jacobian, free, active, diagonal, softness, coupling)
    # The solve loses digits in proportion to the variables' side of the system. So move the penalties' share
    # of the gradient to the rows' side if that is most of it, unless it is far larger and mostly cancels.
    moved = jnp.where(active, estimate - subproblem.multipliers, 0)
    rest = gradient - jacobian.transposed_times(moved)
    size = jnp.sum(jnp.where(free, gradient**2, 0))
    helps = (jnp.sum(jnp.where(free, rest**2, 0)) < size) & (jnp.sum(moved**2) < _CANCELLING**2 * size)
    moved, rest = jnp.where(helps, moved, 0), jnp.where(helps, rest, gradient)
    direction = solve(-rest, (jnp.where(named, estimate - aimed, 0) - moved) * softness)[0]
    return -projected(-direction, point, box), solve
