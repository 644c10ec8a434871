"""The entry point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import PyTree
from .._jax.compilation import compiled
from .._jax.precision import cast, pack, unpack, user_float
from .._jax.seal import call_wide
from .._jax.tangents import frozen
from .._methods.lexicographic import Lexicographic
from .._methods.method import Method
from .._model.model import Model
from .._solver.settings import AugmentedLagrangian
from .answer import Found, find, measure
from .inputs import Inputs, outline, prepare, widen
from .solution import Answer, Digits, Solution, digits_of, make_solution
from .sparing import run_sparingly
from .warm_start import WarmStart, read_warm_start

DEFAULT_METHOD = Lexicographic()
DEFAULT_SOLVER = AugmentedLagrangian()


class _Measured(NamedTuple):
    """In the caller's float type."""

    answer: Answer
    limits: jax.Array  # [goals, 3]: the lower limit, the target and the upper limit
    digits: Digits | None


def solve(
    model: Model,
    method: Method = DEFAULT_METHOD,
    *,
    solver: AugmentedLagrangian = DEFAULT_SOLVER,
    warm_start: Solution | PyTree | None = None,
) -> Solution:
    """Find the best plan. It works eagerly and under `jit`, `vmap`, `scan` and differentiation.

    Args:
        model: the variables, goals and constraints.
        method: how plans are ranked.
        solver: the solver's settings.
        warm_start: the `Solution` of a similar model, or values for the variables.

    Returns:
        The solution. Infeasibility is an answer, not an error: see `Solution.status`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model).x.tolist()
        [8.0, 2.0]
    """
    inputs = prepare(model, method, solver)
    warm = read_warm_start(warm_start, model._legend, outline(inputs, solver))
    held, warm = frozen((inputs, warm))

    def run(solver: AugmentedLagrangian) -> Found:
        return call_wide(functools.partial(_find, solver=solver), held, warm)

    found = run_sparingly(run, lambda found: found.is_pending, held, solver, warm)
    measured = call_wide(functools.partial(_measure, solver=solver, dtype=user_float()), inputs, found)
    guess = found.outcome.attempt.guess
    return make_solution(measured.answer, model._legend, limits=measured.limits, guess=guess, digits=measured.digits)


@compiled
def _find(inputs: Inputs, warm: WarmStart, *, solver: AugmentedLagrangian) -> Found:
    return pack(find(widen(inputs), solver, warm.guess()))


@compiled
def _measure(inputs: Inputs, packed: Found, *, solver: AugmentedLagrangian, dtype: np.dtype) -> _Measured:
    inputs = widen(inputs)
    table = inputs.table
    answer = measure(inputs, solver, unpack(packed))
    limits = lax.stop_gradient(jnp.stack([table.lower_limit, table.target, table.upper_limit], axis=-1))
    return _Measured(cast(answer, dtype), cast(limits, dtype), digits_of(answer, limits, dtype))
