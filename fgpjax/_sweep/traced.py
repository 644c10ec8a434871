"""A sweep under the user's `jit` or `grad`: a batched solve of JAX arrays, with derivatives."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._analysis.sensitivity import Results, Slopes, in_users_types, solve_with_slopes
from .._base.arrays import PyTree
from .._base.status import Status
from .._base.trees import choose, take
from .._jax.batches import call_batchable
from .._jax.derivatives import frozen
from .._jax.float64_boundary import call_in_float64
from .._jax.precision import pack, unpack
from .._solve.answer import measure
from .._solve.driver import Attempts, Found, find
from .._solve.inputs import outline
from .._solve.solution import Answer
from .build import Built, ScenarioProblem
from .kernel import Reference
from .reference import blank_reference, middle_of, sampled_rows, takes_reference
from .scenarios import Cells

T = TypeVar("T")

_BATCH = 256  # scenarios side by side: enough to fill vectors, and few enough not to wait long for the slowest


class _Searched(NamedTuple):
    found: Found
    slopes: Slopes | None


def solve_traced(built: Built, cells: Cells, chunk_size: int | None) -> Results:
    """Every scenario's results."""
    problem = built.problem
    size = outline(built.shapes, problem.solver)
    has_reference = takes_reference(size, built) and len(cells.is_empty) > 1

    def each(function: Callable[..., T], *arguments: PyTree) -> T:
        arrays = jax.tree.map(jnp.asarray, arguments)
        return lax.map(lambda row: function(*row), arrays, batch_size=chunk_size or _BATCH)

    def find_one(constants: tuple, reference: Reference | None, row: Cells) -> _Searched:
        inputs = problem.inputs(constants, row)
        if problem.parameters is None:
            return pack(_Searched(find(inputs, problem.solver, reference), None))
        solved = solve_with_slopes(inputs, problem.solver, problem.parameters)
        return pack(_Searched(solved.found, solved.slopes))

    def find_all(constants: tuple, cells: Cells) -> _Searched:
        reference = (
            _solve_reference(problem, constants, cells, blank_reference(size, Attempts.ALL)) if has_reference else None
        )
        return each(lambda row: call_batchable(find_one, constants, reference, row, lanes=size.cpu_lanes), cells)

    def measure_all(constants: tuple, cells: Cells, packed: _Searched) -> Results:
        def measure_one(row: Cells, found: Found) -> Answer:
            return measure(problem.inputs(constants, row), problem.solver, found)

        searched = unpack(packed)
        return in_users_types(each(measure_one, cells, searched.found), searched.slopes, problem.dtype)

    packed = call_in_float64(find_all, *frozen((built.constants, cells)))
    return call_in_float64(measure_all, built.constants, cells, packed)


def _solve_reference(problem: ScenarioProblem, constants: tuple, cells: Cells, blank: Reference) -> Reference:
    """Where the columns' medians end, by the first attempt alone, if they have a plan."""
    middle = middle_of(take(cells, sampled_rows(len(cells.is_empty))))
    blank = jax.tree.map(jnp.asarray, blank)
    found = find(
        problem.inputs(constants, jax.tree.map(jnp.asarray, take(middle, 0))), problem.solver, blank, Attempts.FIRST
    )
    return choose(found.outcome.certificate.status == Status.SOLVED, found.reference, blank)
