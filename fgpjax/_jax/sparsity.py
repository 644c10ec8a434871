"""Which of a function's values can move with which of its arguments, at any point and for any traced constant.

The function's derivative is a linear program in the direction. It is run with every coefficient replaced by 0 or 1,
so that nothing can cancel, and the slopes of that stand-in are non-zero wherever the function's can be.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import derivatives
from .jaxprs import Value
from .piecewise_affine import PRODUCTS, is_linear, is_real, known_index
from .precision import working_precision
from .program import Step, trace
from .tracing import eagerly, or_else

_PROBE_ENTRIES = 2_000_000  # Jacobian entries probed at once: bounds the working memory at 16 MB

Places = tuple[np.ndarray, np.ndarray]


class _Moving(NamedTuple):
    """A stand-in for a value that depends on the direction: positive, and rising with whatever it depends on."""

    value: jax.Array


def nonzero_slopes(function: Callable[[jax.Array], jax.Array], height: int, width: int) -> Places | None:
    """The rows and columns at which a Jacobian can be non-zero, sorted by row, or None if they cannot be told."""
    return or_else(lambda: _probe(function, height, width), lambda: None, "finding a sparsity pattern")


def _probe(function: Callable[[jax.Array], jax.Array], height: int, width: int) -> Places:
    def derivative(x: jax.Array, direction: jax.Array) -> jax.Array:
        return derivatives.push(lambda points: [function(points[0])], [x], [direction])[0]

    vector = jax.ShapeDtypeStruct((width,), np.float64)
    traced = trace(derivative, vector, vector, inline=frozenset(("remat2",)))
    if traced.program.has_effects:
        raise NotImplementedError("Running the steps would repeat their effects.")

    def stand_in(direction: jax.Array) -> jax.Array:
        (result,) = traced.program.interpret([None, _Moving(direction), *traced.known_constants], _without_cancelling)
        return result.value if isinstance(result, _Moving) else jnp.zeros(height)

    block = max(1, min(math.isqrt(height) + 1, _PROBE_ENTRIES // width))
    with working_precision(), eagerly():
        pullback = jax.vmap(jax.vjp(stand_in, jnp.ones(width))[1])

        def columns_of(sets: np.ndarray) -> Iterator[np.ndarray]:
            """For each set of rows, `[sets, rows]`, the columns that any of them can move with."""
            for first in range(0, len(sets), block):
                own = sets[first : first + block]
                (slopes,) = pullback(np.pad(1.0 * own, ((0, block - len(own)), (0, 0))))
                yield from map(np.flatnonzero, np.asarray(slopes)[: len(own)] != 0)

        return _by_groups(columns_of, height, width)


def _by_groups(columns_of: Callable[[np.ndarray], Iterator[np.ndarray]], height: int, width: int) -> Places:
    """Probe groups of neighbouring rows first. Groups that share no column can then have a row each probed at once."""
    size = math.isqrt(height - 1) + 1
    groups, places = np.divmod(np.arange(height), size)
    teams: list[np.ndarray] = []  # each says which of its groups has each column, or -1
    for group, columns in enumerate(columns_of(groups == np.arange(groups[-1] + 1)[:, None])):
        team = next((team for team in teams if np.all(team[columns] < 0)), None)
        if team is None:
            teams.append(team := np.full(width, -1, np.int32))
        team[columns] = group

    found = []
    for team in teams:
        sets = np.isin(groups, team) & (places == np.arange(size)[:, None])
        for place, columns in enumerate(columns_of(sets)):
            found.append((team[columns] * np.int64(size) + place) * width + columns)
    return np.divmod(np.sort(np.concatenate(found)), width)


def _without_cancelling(step: Step, operands: list[Value]) -> list[Value]:
    """Run a step on stand-ins. None stands for a value that is unknown and does not depend on the direction."""
    moving = [operand.value for operand in operands if isinstance(operand, _Moving)]
    if not moving:
        return step.run_if_known(operands)
    if not is_real(step):
        raise NotImplementedError(f"A slope passes through {step.name} to a type that is not real.")
    has_unknown_choice = step.name == "select_n" and operands[0] is None
    if step.name in ("sub", "neg", "div") or has_unknown_choice:
        (result,) = step.results
        return [_Moving(jnp.broadcast_to(sum(moving), result.shape).astype(result.dtype))]
    if not (is_linear(step) or step.name in PRODUCTS):
        raise NotImplementedError(f"A slope passes through {step.name}.")
    stand_ins = [_stand_in(step, place, operand) for place, operand in enumerate(operands)]
    return [_Moving(value) for value in step.run(*stand_ins)]


def _stand_in(step: Step, place: int, operand: Value) -> Value:
    """An index as it is, and a coefficient as 1, or as 0 where it is known to be 0."""
    if isinstance(operand, _Moving):
        return operand.value
    kind = step.types[place]
    if step.name in PRODUCTS:
        is_index = 1 <= place <= PRODUCTS[step.name]
    else:
        is_index = not jnp.issubdtype(kind.dtype, jnp.floating)
    if is_index:
        return known_index(step, operand)
    return jnp.ones(kind.shape, kind.dtype) if operand is None else jnp.asarray(operand != 0, kind.dtype)
