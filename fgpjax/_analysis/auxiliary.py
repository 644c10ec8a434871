"""Solve a model's table under a method that a tool has made for its own question."""

import jax
import numpy as np

from .._compile import compiled
from .._core import find, leeway_for, widen
from .._formulation.stages import Method, Stages
from .._model.memberships import Linear
from .._model.table import Table
from .._numbers import Array, is_traced
from .._precision import user_float, working_precision
from .._solver.settings import AugmentedLagrangian
from .._status import Status
from .._trees import replace


def require_known(table: Table, tool: str) -> None:
    """Refuse a traced model, for a tool that decides things in Python."""
    if is_traced(table):
        raise ValueError(f"{tool} needs a model with known numbers. Call it outside `jit`, `vmap` and `grad`.")


def without_limits(table: Table) -> Table:
    """The table with every goal crisp, so that the goals restrict nothing."""
    everything = np.ones(len(table.target), bool)
    changes = {"family": np.zeros(len(everything), int), "concave": (True,), "convex": (False,), "has_minimum": False}
    structure = replace(table.structure, crisp=everything, soft=~everything, one_curve=True, **changes)
    return replace(table, lower_limit=table.target, upper_limit=table.target, curves=(Linear(),), structure=structure)


@compiled("solver", "leeway")
def _solve(table: Table, method: Method, *, solver: AugmentedLagrangian, leeway: float) -> tuple[Array, ...]:
    table, method = widen(table, method)
    found = find(table, method, solver, None, leeway)
    return found.outcome.status, found.outcome.certified, found.x, table.values(found.x)


def solve_table(
    table: Table, method: Method, solver: AugmentedLagrangian
) -> tuple[Status, bool, np.ndarray, np.ndarray]:
    """The status, whether it is certified, the plan and every expression's value, in float64."""
    leeway = leeway_for(user_float())
    with working_precision():
        status, certified, x, values = jax.device_get(_solve(table, method, solver=solver, leeway=leeway))
    return Status(int(status)), bool(certified), x, values


@compiled("solver")
def _sizes(table: Table, method: Method, *, solver: AugmentedLagrangian) -> tuple[Array, Array]:
    stages = Stages(*widen(table, method), solver)
    return stages.value_sizes(), stages.scale[: len(table.lower)]


def natural_sizes(table: Table, method: Method, solver: AugmentedLagrangian) -> tuple[np.ndarray, np.ndarray]:
    """A typical change in each expression, and in each variable."""
    with working_precision():
        return jax.device_get(_sizes(table, method, solver=solver))
