"""A sweep's `build`, traced once into a function from a scenario's cells to the inputs of a solve."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._analysis.parameters import Parameters, list_parameters
from .._base.arrays import Numbers
from .._base.trees import Fixed, replace
from .._jax.precision import user_float
from .._jax.program import Program, Traced, trace
from .._methods.method import Method
from .._model.advice import advice_on
from .._model.model import Legend, Model
from .._model.numbers import may_be_rounded
from .._model.warnings import warn
from .._solve.inputs import Inputs, prepare, widen
from .._solver.highs_settings import Solver
from .scenarios import Cells


@dataclasses.dataclass(frozen=True)
class ScenarioProblem:
    """All that decides how one scenario is solved. `program` gives the leaves of its `Inputs`."""

    program: Program
    columns: tuple[jax.ShapeDtypeStruct, ...]  # one cell of each
    constants: tuple[jax.ShapeDtypeStruct, ...]
    structure: PyTreeDef
    has_rounded_columns: bool
    solver: Solver
    parameters: Parameters | None
    dtype: np.dtype

    def inputs(self, constants: tuple, row: Cells) -> Inputs:
        """One scenario's, in float64."""
        cells = [cell.astype(kind.dtype) for cell, kind in zip(row.columns, self.columns, strict=True)]
        table, scheme = widen(self.structure.unflatten(self.program(constants, *cells)))
        structure = replace(table.structure, rounded=table.structure.rounded | self.has_rounded_columns)
        return Inputs(replace(table, invalid=table.invalid | row.is_empty, structure=structure), scheme)


class Built(NamedTuple):
    """A traced `build`."""

    problem: ScenarioProblem
    constants: tuple
    legend: Legend
    shapes: Inputs

    @property
    def has_effects(self) -> bool:
        """Whether a scenario prints, or calls back."""
        return any(program.has_effects for program in (self.problem.program, *self.shapes.table.programs))


def trace_build(
    build: Callable[..., Model],
    columns: dict[str, Numbers],
    method: Method,
    solver: Solver,
    *,
    slopes: bool,
) -> Built:
    """Trace afresh, so that a change in what `build` closes over is never missed."""

    def tabulate(*row: jax.Array) -> tuple[Inputs, Fixed]:
        try:
            model = build(**dict(zip(columns, row, strict=True)))
        except Exception as error:
            if advice := advice_on(error):
                raise ValueError(f"In `build`, {advice}") from error
            raise
        return prepare(model, method, solver), Fixed((model._legend, list_parameters(model) if slopes else None))

    cells, traced = _trace_on_cells(tabulate, columns)
    shapes, names = traced.returns
    legend, parameters = names.value
    problem = ScenarioProblem(
        program=traced.program,
        columns=cells,
        constants=tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in traced.constants),
        structure=jax.tree.structure(shapes),
        has_rounded_columns=may_be_rounded(columns),
        solver=solver,
        parameters=parameters,
        dtype=user_float(),
    )
    return Built(problem, traced.constants, legend, shapes)


def _trace_on_cells(tabulate: Callable[..., tuple[Inputs, Fixed]], columns: dict[str, Numbers]) -> tuple[tuple, Traced]:
    """Yes and no are passed as 1 and 0, which add as Python's do, unless `build` needs them to be booleans."""
    numbers = tuple(_cell(column, keep_flags=False) for column in columns.values())
    flags = {name: column for name, column in columns.items() if column.dtype == np.bool_}
    if not flags:
        return numbers, trace(tabulate, *numbers)
    try:
        traced = trace(tabulate, *numbers)
        shapes, _ = traced.returns
        programs = [traced.program, *shapes.table.programs]
        if not any(program.inverts_integers for program in programs):
            return numbers, traced
    except (TypeError, ValueError):
        pass  # any error that is not about the flags' type comes again below
    booleans = tuple(_cell(column, keep_flags=True) for column in columns.values())
    traced = trace(tabulate, *booleans)
    if sum(np.prod(column.shape[1:]) for column in flags.values()) > 1:
        warn(
            f"`build` uses the yes/no columns {list(flags)} as booleans, as with `~`, so `+` between them means "
            '"or". To count them, convert each with `1 * column`. To negate one, `jnp.logical_not` serves both.'
        )
    return booleans, traced


def _cell(column: Numbers, *, keep_flags: bool) -> jax.ShapeDtypeStruct:
    """The type in which `build` gets a column. Narrow whole numbers are widened, so that their sums cannot wrap."""
    dtype = column.dtype
    if jax.numpy.issubdtype(dtype, np.floating):
        dtype = np.dtype(np.float64)
    elif dtype.itemsize < 4 and not (keep_flags and dtype == np.bool_):
        dtype = np.dtype(np.int64)
    return jax.ShapeDtypeStruct(column.shape[1:], dtype)
