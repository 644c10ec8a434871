"""The Newton direction for large models, which moves any number of bounds at once.

The subproblem's quadratic model is minimised over the whole box, not one face of it. Its dual has one
unknown per row, no constraints, and a piecewise linear gradient, so Newton's method solves it.
"""

import jax.numpy as jnp
from jax import lax

from .._numbers import Array
from . import newton, roots
from .matrices import Matrix
from .subproblem import Subproblem, net_pull

_GAP_SHARE = 1e-3  # the model's duality gap may be this share of the decrease
MOST_SYSTEMS = 60
# A row with few free variables makes Newton's step far too long. So a share of what its bounded variables would
# add is put on the diagonal: it grows when the line search cuts a step short, and fades when it does not.
_FIRST_CAUTION, _LEAST_CAUTION, _SHORT_STEP = 1e-6, 1e-9, 0.05


def box_direction(
    jacobian: Matrix,
    gradient: Array,
    diagonal: Array,
    coupling: newton.Product | None,
    room: tuple[Array, Array],
    pulls: tuple[Array, Array],
    subproblem: Subproblem,
) -> tuple[Array, newton.Solve, Array]:
    """A direction that stays within `room`, a solver on the face where it ends, and the systems solved."""
    softness, estimate = 1 / subproblem.penalties, net_pull(*pulls)
    damping = subproblem.proximal  # on the rows' slacks too, which smooths the dual where a row leaves its bound
    slack_room = jnp.minimum(-pulls[0] * softness, 0), jnp.maximum(-pulls[1] * softness, 0)
    separable = diagonal if coupling is None else diagonal + newton.diagonal_estimate(coupling, len(gradient))

    reach = jacobian.map(jnp.square).times(jnp.where(room[0] < room[1], 1 / separable, 0))

    def move(force: Array) -> Array:
        return jnp.clip(-force / separable, *room)

    def give(change: Array) -> Array:
        return jnp.clip((estimate + change) / damping, *slack_room) + softness * change

    def face(change: Array, force: Array) -> tuple[Array, Array]:
        step, slack = -force / separable, (estimate + change) / damping
        return (step > room[0]) & (step < room[1]), (slack > slack_room[0]) & (slack < slack_room[1])

    def iterate(state: tuple) -> tuple:
        count, change, force, mismatch, _, caution = state
        free, loose = face(change, force)
        solve = newton.factorise(
            jacobian, free, jnp.ones_like(loose), separable, softness + loose / damping + caution * reach
        )
        turn = solve(jnp.zeros_like(force), -mismatch)[1]
        push = jacobian.transposed_times(turn)

        def slope(length: Array) -> Array:
            return turn @ give(change + length * turn) - push @ move(force + length * push)

        length = roots.by_secants(slope, -turn @ mismatch)
        change, force = change + length * turn, force + length * push
        step = move(force)
        mismatch = jacobian.times(step) - give(change)
        settled = subproblem.penalties @ mismatch**2 <= _GAP_SHARE * -(gradient @ step)
        caution = jnp.where(length < _SHORT_STEP, jnp.maximum(3 * caution, _LEAST_CAUTION), caution / 10)
        return count + 1, change, force, mismatch, settled | ~(length > 0), caution

    zeros = jnp.zeros_like(estimate)
    start = (
        jnp.int32(0),
        zeros,
        gradient,
        jacobian.times(move(gradient)) - give(zeros),
        False,
        jnp.array(_FIRST_CAUTION),
    )
    systems, change, force, _, _, _ = lax.while_loop(lambda s: ~s[4] & (s[0] < MOST_SYSTEMS), iterate, start)
    direction, (free, loose) = move(force), face(change, force)
    solve = newton.factorise(jacobian, free, ~loose, diagonal, softness, coupling)
    if coupling is not None:
        neglected = coupling(direction) - (separable - diagonal) * direction
        refined = jnp.clip(direction + solve(-neglected, zeros)[0], *room)
        direction = jnp.where(gradient @ refined < 0, refined, direction)
    return direction, solve, systems
