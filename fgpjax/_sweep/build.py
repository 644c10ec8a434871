"""A sweep's `build`, traced once into a function from a scenario's cells to the inputs of a solve."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._analysis.parameters import Parameters, list_parameters
from .._base.trees import Fixed, replace
from .._engines.settings import Solver
from .._jax.dispatch import runs_in_jax
from .._jax.precision import user_float
from .._jax.program import Program
from .._methods.method import Method
from .._model.labelled import standing_for
from .._model.model import Legend, Model
from .._model.numbers import may_be_rounded
from .._model.pitfalls import advice_on
from .._model.table import with_doubts_settled
from .._solve.inputs import Inputs, prepare_with_doubts, widen
from .cells import as_table, notice_lost_labels, trace_on_cells
from .scenarios import Cells, Scenarios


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
        """One scenario's, in float64.

        Its doubts are settled outside the program. A `build` that only passes columns on as bounds, targets, limits or
        weights then has no arithmetic, and XLA has no code to generate for a sweep in NumPy.
        """
        cells = [cell.astype(kind.dtype) for cell, kind in zip(row.columns, self.columns, strict=True)]
        table, scheme = self.structure.unflatten(_built(Fixed(self.program), constants, cells))
        table, scheme = widen(Inputs(with_doubts_settled(table), scheme))
        structure = replace(table.structure, rounded=table.structure.rounded | self.has_rounded_columns)
        return Inputs(replace(table, invalid=table.invalid | row.is_empty, structure=structure), scheme)


@runs_in_jax
def _built(program: Fixed[Program], constants: tuple, cells: list) -> list:
    return program.value(constants, *cells)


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
    scenarios: Scenarios,
    method: Method,
    solver: Solver,
    *,
    slopes: bool,
) -> Built:
    """Trace afresh, so that a change in what `build` closes over is never missed."""
    columns = scenarios.columns

    def tabulate(*cells: jax.Array) -> tuple[Inputs, Fixed]:
        row = dict(zip(columns, cells, strict=True))
        tables = [(row[name], as_table(row[name], axes)) for name, axes in scenarios.within.items()]
        try:
            with standing_for(tables):
                model = build(**row)
        except Exception as error:
            if advice := advice_on(error):
                raise ValueError(f"In `build`, {advice}") from error
            raise
        inputs = prepare_with_doubts(model, method, solver)
        names = model._legend, list_parameters(model) if slopes else None
        return inputs, Fixed(names)

    _, cells, traced = trace_on_cells(tabulate, columns)
    shapes, names = traced.returns
    legend, parameters = names.value
    for name, axes in scenarios.within.items():
        notice_lost_labels(name, axes, traced.program, list(columns).index(name), legend)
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
