"""Results as pandas DataFrames, in 64 bits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._analysis.compare import Comparison
from .._analysis.payoff import Payoff
from .._analysis.sensitivity import Sensitivity
from .._base.arrays import Numbers
from .._base.extras import optional
from .._base.showing import as_frame
from .._base.status import Status
from .._model.naming import Names, flat_names
from .._solve.solution import Solution, with_digits

if TYPE_CHECKING:
    import pandas as pd


@as_frame.register(Solution)
def _solution_frame(solution: Solution) -> "pd.DataFrame":
    columns: dict[str, np.ndarray] = {}

    def add(names: Sequence[str], values: Numbers, prefix: str) -> None:
        table = np.reshape(values, (np.size(solution.status), len(names)))
        for name, column in zip(names, table.T, strict=True):
            while name in columns:
                name = f"{prefix} {name}"
            columns[name] = column

    for name, values in (solution.scenarios or {}).items():
        add(list(Names(name, np.shape(values)[np.ndim(solution.status) :])), values, "scenario")
    status_names = np.array([status.name for status in Status], object)
    add(["status"], status_names[np.asarray(solution.status)], "solution")
    add(["certified"], solution.certified, "solution")
    levels = solution.objective.shape[-1]
    objectives = [f"objective_{level + 1}" for level in range(levels)] if levels > 1 else ["objective"]
    add(objectives, solution._exact("objective"), "solution")
    add(solution.goal_names, solution._exact("achievement"), "achievement")
    add(flat_names(solution._legend.variables), solution._exact("x"), "plan")
    index = None if solution._labels is None else solution._labels.index
    return optional("pandas", "pandas").DataFrame(columns, index=index)


def slope_columns(sensitivity: Sensitivity) -> dict[str, np.ndarray]:
    """Each level's prices and each goal's slopes, flat over scenarios and parameters."""
    names = [f"price_{level + 1}" for level in range(sensitivity.shadow_prices.shape[-2])]
    names += [f"d {name}" for name in sensitivity.solution.goal_names]
    slopes = np.concatenate([sensitivity.shadow_prices, sensitivity.slopes], axis=-2)
    return {name: np.ravel(column) for name, column in zip(names, np.moveaxis(slopes, -2, 0), strict=True)}


def parameter_columns(sensitivity: Sensitivity) -> dict[str, np.ndarray]:
    values = with_digits(sensitivity.values, sensitivity._value_bits)
    return {"value": np.ravel(values), "binding": np.ravel(sensitivity.binding)}


@as_frame.register(Sensitivity)
def _sensitivity_frame(sensitivity: Sensitivity) -> "pd.DataFrame":
    pandas = optional("pandas", "pandas")
    index = pandas.Index(sensitivity.parameters, name="parameter")
    if np.ndim(sensitivity.kink):
        labels = sensitivity.solution._labels
        rows = range(np.size(sensitivity.kink)) if labels is None else list(labels.index)
        index = pandas.MultiIndex.from_product([rows, index], names=["scenario", "parameter"])
    return pandas.DataFrame(parameter_columns(sensitivity) | slope_columns(sensitivity), index=index)


@as_frame.register(Payoff)
def _payoff_frame(payoff: Payoff) -> "pd.DataFrame":
    pandas = optional("pandas", "pandas")
    return pandas.DataFrame(payoff.values, pandas.Index(payoff.goal_names, name="optimised"), list(payoff.goal_names))


@as_frame.register(Comparison)
def _comparison_frame(comparison: Comparison) -> "pd.DataFrame":
    frames = [solution.to_frame().set_axis([label]) for label, solution in comparison.solutions.items()]
    return optional("pandas", "pandas").concat(frames)
