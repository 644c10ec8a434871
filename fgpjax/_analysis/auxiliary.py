"""Solve a model's table under a scheme that a tool has made for its own question."""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Flag, Numbers
from .._base.status import Status
from .._jax.compilation import compiled
from .._jax.precision import working_precision
from .._jax.tracing import is_traced
from .._model.table import Table
from .._solve.finding import find
from .._solve.inputs import Inputs, NaturalSizes, natural_sizes, widen
from .._solve.sparing import Standing, run_sparingly
from .._solver.highs_settings import Highs, Solver


class Solved(NamedTuple):
    """In float64."""

    status: Status
    certified: bool
    x: np.ndarray
    values: np.ndarray  # of every expression


class _End(NamedTuple):
    standing: Standing
    certified: Flag
    x: jax.Array
    values: jax.Array


def require_known(inputs: Inputs, tool: str) -> None:
    """Refuse a traced model, for a tool that decides things in Python."""
    if is_traced(inputs.table):
        raise ValueError(f"{tool} needs a model with known numbers. Call it outside `jit`, `vmap` and `grad`.")


def values_at(table: Table, x: Numbers) -> np.ndarray:
    """Every expression's value, in float64."""
    with working_precision():
        return np.asarray(table.values(x))


def solve_table(inputs: Inputs, solver: Solver) -> Solved:
    def run(solver: Solver) -> _End:
        return _solve(inputs, solver=solver, in_numpy=isinstance(solver, Highs))

    with working_precision():
        end = run_sparingly(run, lambda end: end.standing, inputs, solver)
    return Solved(Status(int(end.standing.status)), bool(end.certified), np.asarray(end.x), np.asarray(end.values))


def sizes_of(inputs: Inputs, solver: Solver) -> NaturalSizes:
    with working_precision():
        return jax.device_get(_sizes(inputs, solver=solver._timeless, in_numpy=isinstance(solver, Highs)))


@compiled
def _solve(inputs: Inputs, *, solver: Solver) -> _End:
    inputs = widen(inputs)
    found = find(inputs, solver)
    return _End(found.standing, found.outcome.verdict.certified, found.x, inputs.table.values(found.x))


@compiled
def _sizes(inputs: Inputs, *, solver: Solver) -> NaturalSizes:
    return natural_sizes(widen(inputs), solver)
