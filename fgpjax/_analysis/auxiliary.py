"""What the tools share that decide things in Python: they solve a model's table under schemes of their own."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Numbers
from .._base.backend import in_numpy
from .._base.status import Status
from .._engines.settings import Solver
from .._jax.compilation import compiled, on_host
from .._jax.precision import outermost_float, working_precision
from .._jax.tracing import is_traced
from .._model.expressions import DenseAffine, Function, SparseAffine, as_sparse
from .._model.model import Legend
from .._model.table import Table
from .._solve.driver import Found, drive, find
from .._solve.inputs import Inputs, NaturalSizes, natural_sizes, outline, widen
from .._solve.solution import Answer, Solution, make_solution
from .slopes import in_users_types


class AuxiliarySolution(NamedTuple):
    """In NumPy and float64."""

    status: Status
    certified: bool
    x: np.ndarray
    values: np.ndarray  # of every expression
    found: Found


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """A block, or as a decorator a function, that works in NumPy and 64 bits."""
    with working_precision(), in_numpy():
        yield


def known(inputs: Inputs, tool: str) -> Inputs:
    """In NumPy and float64. A traced model is refused."""
    if is_traced(inputs):
        raise ValueError(f"{tool} needs a model with known numbers. Call it outside `jit`, `vmap` and `grad`.")
    with on_the_host():
        return widen(jax.tree.map(on_host, inputs))


@on_the_host()
def values_at(table: Table, x: Numbers) -> np.ndarray:
    """Every expression's value, in float64."""
    return np.asarray(jax.tree.map(on_host, table).values(x))


def solve_table(inputs: Inputs, solver: Solver) -> AuxiliarySolution:
    with working_precision():
        found, values = jax.tree.map(on_host, drive(_solve, inputs, size=outline(inputs, solver), solver=solver))
    certificate = found.certificate
    return AuxiliarySolution(Status(int(certificate.status)), bool(certificate.certified), found.x, values, found)


def sizes_of(inputs: Inputs, solver: Solver) -> NaturalSizes:
    with working_precision():
        return jax.device_get(_sizes(inputs, solver=solver._timeless, in_numpy=True))


@compiled
def _solve(inputs: Inputs, *, solver: Solver) -> tuple[Found, jax.Array]:
    inputs = widen(inputs)
    found = find(inputs, solver)
    return found, inputs.table.values(found.x)


@compiled
def _sizes(inputs: Inputs, *, solver: Solver) -> NaturalSizes:
    return natural_sizes(widen(inputs), solver)


@on_the_host()
def as_solution(answers: Answer | Sequence[Answer], legend: Legend) -> Solution:
    """In the caller's float type. Several get a leading axis, as a sweep's do."""
    answer = answers if isinstance(answers, Answer) else jax.tree.map(lambda *each: np.stack(each), *answers)
    results = in_users_types(jax.tree.map(np.asarray, answer), None, outermost_float())
    return make_solution(results.answer, legend, digits=results.digits)


@on_the_host()
def linear_part(table: Table, goal: int) -> tuple[int, int, SparseAffine] | None:
    """If a goal is linear and certain: the number of the expression that has it, its row there, and the matrix."""
    number = next(number for number, own in enumerate(table.slices) if goal < own.stop)
    part = table.expressions[number]
    if not (isinstance(part, DenseAffine | SparseAffine | Function) and part.is_affine):
        return None
    return number, goal - table.slices[number].start, as_sparse(part, len(table.lower))


def coefficients_of(table: Table, goal: int) -> np.ndarray | None:
    """Those of a linear goal, for every variable."""
    if (part := linear_part(table, goal)) is None:
        return None
    _, row, matrix = part
    is_own = matrix.pattern.rows == row
    return np.bincount(matrix.pattern.columns[is_own], np.asarray(matrix.values)[is_own], minlength=len(table.lower))
