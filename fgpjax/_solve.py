"""The entry point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._compile import compiled
from ._core import Answer, Found, find, leeway_for, measure, outline, prepare, widen
from ._formulation.stages import Method
from ._levels import Guess
from ._methods.lexicographic import Lexicographic
from ._model.model import Model
from ._model.table import Table
from ._numbers import Array, as_numbers, join, spread
from ._precision import call_wide, cast, from_bits, to_bits, user_float
from ._solution import Solution, make_solution
from ._solver.settings import AugmentedLagrangian
from ._tangents import frozen

DEFAULT_METHOD, DEFAULT_SOLVER = Lexicographic(), AugmentedLagrangian()


def solve(
    model: Model,
    method: Method = DEFAULT_METHOD,
    *,
    solver: AugmentedLagrangian = DEFAULT_SOLVER,
    warm_start: Any = None,
) -> Solution:
    """Find the best plan. It works eagerly and under `jit`, `vmap`, `scan` and differentiation.

    Args:
        model: the variables, goals and constraints.
        method: how plans are ranked.
        solver: the solver's settings.
        warm_start: the `Solution` of a similar model, or values for the variables.

    Returns:
        The solution. Infeasibility is an answer, not an error: see `Solution.status`.
    """
    table, method = prepare(model, method, solver)
    dtype = user_float()
    guess = _first_guess(warm_start, model, table, method, solver)
    packed = call_wide(functools.partial(_find, solver=solver, dtype=dtype), *frozen((table, method, guess)))
    answer, limits = call_wide(functools.partial(_measure, solver=solver, dtype=dtype), table, method, packed)
    return make_solution(answer, model._legend, limits=limits, guess=packed.guess)


@compiled("solver", "dtype")
def _find(table: Table, method: Method, warm: tuple[Guess, Array], *, solver: AugmentedLagrangian, dtype: Any) -> Found:
    """Every float comes out as bits, so that a 32-bit program can carry it to `_measure` whole."""
    guess, x = jax.tree.map(from_bits, warm[0]), warm[1]
    plain = jnp.pad(x, (0, guess.points.shape[1] - len(x)), constant_values=jnp.nan)
    guess = Guess(jnp.where(jnp.isnan(guess.points), plain, guess.points), guess.multipliers)
    found = find(*widen(table, method), solver, guess, leeway_for(dtype))
    return jax.tree.map(lambda leaf: to_bits(leaf) if leaf.dtype == np.float64 else leaf, found)


@compiled("solver", "dtype")
def _measure(
    table: Table, method: Method, packed: Found, *, solver: AugmentedLagrangian, dtype: Any
) -> tuple[Answer, Array]:
    found = jax.tree.map(lambda leaf: from_bits(leaf) if leaf.dtype == np.uint32 else leaf, packed)
    table, method = widen(table, method)
    limits = lax.stop_gradient(jnp.stack([table.lower_limit, table.target, table.upper_limit], axis=-1))
    return cast((measure(table, method, solver, found), limits), dtype)


def _first_guess(
    warm_start: Any, model: Model, table: Table, method: Method, solver: AugmentedLagrangian
) -> tuple[Guess, Array]:
    """A guess at every level, and one at the plan alone. Both are always given, so that one compilation serves."""
    levels, variables, rows, _ = outline(table, method, solver)
    shapes = (levels, variables), (levels, rows)
    guess = Guess(*(np.full(shape, np.nan).view(np.uint32).reshape(*shape, 2) for shape in shapes))
    nothing = np.full(len(table.lower), np.nan)
    if warm_start is None:
        return guess, nothing
    if isinstance(warm_start, Solution):
        earlier = warm_start._guess
        if earlier is not None and (earlier.points.shape[:-1], earlier.multipliers.shape[:-1]) == shapes:
            return earlier, nothing
        warm_start = warm_start.x
    legend = model._legend
    try:
        parts = [as_numbers(part, "warm_start") for part in legend.structure.flatten_up_to(warm_start)]
        fits = all(part.shape == names.shape for part, names in zip(parts, legend.variables, strict=True))
    except (ValueError, TypeError):
        fits = False
    if not fits:
        raise ValueError(
            "warm_start does not have the shape of the model's variables. Give one `Solution`, or its `x`."
        )
    return guess, join([spread(part, part.shape) for part in parts])
