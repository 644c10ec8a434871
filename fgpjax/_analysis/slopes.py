"""The slopes of a solution in every target, limit and bound, for `sensitivity` and for sweeps."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag
from .._base.backend import is_numpy, stop_gradient, xp
from .._base.loops import in_turn, vmap
from .._base.status import Status
from .._base.trees import Fixed, pytree, replace, take
from .._engines.settings import Solver
from .._jax.dispatch import runs_in_jax
from .._jax.precision import cast, pack
from .._model.table import Table
from .._solve.answer import measure, measure_plainly
from .._solve.derivatives import with_active_basis
from .._solve.driver import Attempts, Found, find
from .._solve.inputs import Inputs, natural_sizes, outline
from .._solve.solution import Answer, Digits, digits_of
from .parameters import Parameters

_BINDS = 1e-7  # a scaled distance from a bound

# Looking for a kink.
NUDGE = 1e-5  # the scaled size of a move: far above the solver's error, and below most distances to a kink
_DIRECTIONS = 2  # each is tried both ways
_MISMATCH = 5e-3  # the share of a move by which a re-solve may differ from the slopes' prediction


@pytree
class Slopes:
    """The numbers of a `Sensitivity`."""

    values: Array  # [parameters]
    slopes: Array  # [goals, parameters]
    shadow_prices: Array  # [levels, parameters]
    binding: Array  # [parameters]
    kink: Flag
    _value_bits: Array | None = None


class Results(NamedTuple):
    """An answer and perhaps its slopes in the caller's float type, with the digits that this loses."""

    answer: Answer
    slopes: Slopes | None
    digits: Digits | None


def in_users_types(answer: Answer, slopes: Slopes | None, dtype: np.dtype) -> Results:
    if slopes is not None and dtype != np.float64:
        slopes = replace(slopes, _value_bits=pack(stop_gradient(slopes.values)))
    return Results(cast(answer, dtype), cast(slopes, dtype), digits_of(answer, dtype))


class Sloped(NamedTuple):
    found: Found
    answer: Answer
    slopes: Slopes


def solve_with_slopes(
    inputs: Inputs, solver: Solver, parameters: Parameters, attempts: Attempts = Attempts.ALL
) -> Sloped:
    """Solve, differentiate, and test the slopes against solves of the model nudged both ways."""
    table = inputs.table
    goals = len(table.target)
    sizes, output_sizes = typical_changes(inputs, solver, parameters)
    nudges = NUDGE * sizes * _directions(len(sizes))

    def shifted(shifts: Array) -> Inputs:
        return inputs._replace(table=parameters.shifted(table, shifts))

    founds = in_turn(lambda shifts: find(shifted(shifts), solver, attempts=attempts), nudges)
    found = take(founds, 0)
    answer = replace(measure_plainly(inputs, found), is_pending=xp.any(founds.is_pending))
    jacobian = jacobian_at(inputs, found, solver, parameters)
    seen = vmap(lambda shifts, found: outputs_of(table, measure_plainly(shifted(shifts), found)))(nudges, founds)
    predicted = nudges @ jacobian.T
    floor = NUDGE * xp.append(output_sizes[:goals], xp.full(len(answer.objective), output_sizes[-1]))
    is_smooth = xp.all(xp.abs(seen - seen[0] - predicted) <= _MISMATCH * (floor + xp.abs(predicted)))

    ok = answer.status == Status.SOLVED
    values = parameters.values_in(table)
    distances = xp.abs(parameters.of_owners(table, table.values(answer.x), answer.x) - values)
    slopes, prices = xp.split(xp.where(ok, jacobian, xp.nan), [goals])
    binding = ok & (distances <= _BINDS * sizes)
    return Sloped(found, answer, Slopes(values, slopes, prices, binding, kink=ok & ~is_smooth))


def typical_changes(inputs: Inputs, solver: Solver, parameters: Parameters) -> tuple[Array, Array]:
    """In each parameter; and in each goal's output, and then in any level's objective."""
    table = inputs.table
    natural = natural_sizes(inputs, solver)
    value_sizes = xp.where(table.spans > 0, table.spans, natural.values)
    of_goals = value_sizes[: len(table.target)]
    worth = xp.sum(table.weight * xp.where(table.structure.crisp, of_goals, 1))
    of_outputs = xp.append(xp.where(table.structure.is_open, of_goals, 1), worth)
    return parameters.of_owners(table, value_sizes, natural.variables), of_outputs


def jacobian_at(inputs: Inputs, found: Found, solver: Solver, parameters: Parameters) -> Array:
    """`[outputs, parameters]`."""
    if is_numpy() and outline(inputs, solver).follows_basis:
        found = with_active_basis(found, inputs, solver)
    return _jacobian(inputs, found, solver._timeless, Fixed(parameters))


def outputs_of(table: Table, answer: Answer) -> Array:
    """What has slopes: each goal's achievement or else its value, and then each level's objective."""
    return xp.append(xp.where(table.structure.is_open, answer.value, answer.achievement), answer.objective)


@runs_in_jax
def _jacobian(inputs: Inputs, found: Found, solver: Solver, parameters: Fixed[Parameters]) -> Array:
    def outputs(shifts: Array) -> Array:
        table = parameters.value.shifted(inputs.table, shifts)
        return outputs_of(table, measure(inputs._replace(table=table), solver, found))

    return jax.jacrev(outputs)(xp.zeros(len(parameters.value.places)))


def _directions(size: int) -> np.ndarray:
    """No move, then some seeded ones, then their opposites."""
    directions = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, size))
    return np.concatenate([np.zeros((1, size)), directions, -directions])
