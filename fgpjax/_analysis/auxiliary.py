"""Solve a model's table under a scheme that a tool has made for its own question."""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Flag, Numbers, Scalar
from .._base.backend import in_numpy
from .._base.status import Status
from .._jax.compilation import compiled, on_host
from .._jax.precision import working_precision
from .._jax.tracing import is_traced
from .._model.table import Table
from .._solve.driver import drive
from .._solve.finding import find
from .._solve.inputs import Inputs, NaturalSizes, natural_sizes, outline, widen
from .._solver.highs_settings import Solver


class Solved(NamedTuple):
    """In float64."""

    status: Status
    certified: bool
    x: np.ndarray
    values: np.ndarray  # of every expression


class _End(NamedTuple):
    status: Scalar
    certified: Flag
    x: jax.Array
    values: jax.Array


def require_known(inputs: Inputs, tool: str) -> None:
    """Refuse a traced model, for a tool that decides things in Python."""
    if is_traced(inputs.table):
        raise ValueError(f"{tool} needs a model with known numbers. Call it outside `jit`, `vmap` and `grad`.")


def values_at(table: Table, x: Numbers) -> np.ndarray:
    """Every expression's value, in float64."""
    with working_precision(), in_numpy():
        return np.asarray(jax.tree.map(on_host, table).values(x))


def solve_table(inputs: Inputs, solver: Solver) -> Solved:
    with working_precision():
        end = drive(_solve, inputs, size=outline(inputs, solver), solver=solver)
    return Solved(Status(int(end.status)), bool(end.certified), np.asarray(end.x), np.asarray(end.values))


def sizes_of(inputs: Inputs, solver: Solver) -> NaturalSizes:
    with working_precision():
        return jax.device_get(_sizes(inputs, solver=solver._timeless, in_numpy=True))


@compiled
def _solve(inputs: Inputs, *, solver: Solver) -> _End:
    inputs = widen(inputs)
    found = find(inputs, solver)
    return _End(found.outcome.verdict.status, found.outcome.verdict.certified, found.x, inputs.table.values(found.x))


@compiled
def _sizes(inputs: Inputs, *, solver: Solver) -> NaturalSizes:
    return natural_sizes(widen(inputs), solver)
