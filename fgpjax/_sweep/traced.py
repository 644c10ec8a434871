"""A sweep under the user's `jit` or `grad`: a batched solve of JAX arrays, with derivatives."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._analysis.sensitivity import Results, Slopes, in_users_types, solve_with_slopes
from .._base.arrays import PyTree
from .._jax.precision import pack, unpack
from .._jax.seal import call_wide
from .._jax.tangents import frozen
from .._solve.answer import Found, find, measure
from .._solve.solution import Answer
from .scenario_problem import Built
from .scenarios import Cells

T = TypeVar("T")

_BATCH = 256  # scenarios side by side: enough to fill vectors, and few enough not to wait long for the slowest


class _Searched(NamedTuple):
    found: Found
    slopes: Slopes | None


def solve_traced(built: Built, cells: Cells, chunk_size: int | None) -> Results:
    """Every scenario's results."""
    problem = built.problem

    def each(function: Callable[..., T], *arguments: PyTree) -> T:
        arrays = jax.tree.map(jnp.asarray, arguments)
        return lax.map(lambda row: function(*row), arrays, batch_size=chunk_size or _BATCH)

    def find_all(constants: tuple, cells: Cells) -> _Searched:
        def find_one(row: Cells) -> _Searched:
            inputs = problem.inputs(constants, row)
            slopes = None
            if problem.parameters is not None:
                _, slopes = solve_with_slopes(inputs, problem.solver, problem.parameters)
            return pack(_Searched(find(inputs, problem.solver), slopes))

        return each(find_one, cells)

    def measure_all(constants: tuple, cells: Cells, packed: _Searched) -> Results:
        def measure_one(row: Cells, found: Found) -> Answer:
            return measure(problem.inputs(constants, row), problem.solver, found)

        searched = unpack(packed)
        return in_users_types(each(measure_one, cells, searched.found), searched.slopes, problem.dtype)

    packed = call_wide(find_all, *frozen((built.constants, cells)))
    return call_wide(measure_all, built.constants, cells, packed)
