"""Results as pandas DataFrames, in 64 bits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._analysis.compare import Comparison
from .._analysis.payoff import Payoff
from .._analysis.sensitivity import Sensitivity
from .._base.arrays import Numbers
from .._base.messages import optional
from .._base.showing import as_constraints, as_frame, as_goals, as_plan
from .._base.status import Status
from .._model.alignment import listed
from .._model.labels import Axis
from .._model.naming import Names, flat_names
from .._solve.solution import Solution, with_digits
from .tables import Labelled, Records, constraint_records, goal_records, plans, side_by_side

if TYPE_CHECKING:
    import pandas as pd


class _Columns(dict[str, np.ndarray]):
    """A column per name, with a row per scenario."""

    def __init__(self, solution: Solution) -> None:
        self.height = np.size(solution.status)

    def add(self, names: Sequence[str], values: Numbers, prefix: str) -> None:
        for name, column in zip(names, np.reshape(values, (self.height, len(names))).T, strict=True):
            while name in self:
                name = f"{prefix} {name}"
            self[name] = column


def summary_columns(solution: Solution) -> _Columns:
    """The scenarios' own columns, and how each ended."""
    columns = _Columns(solution)
    for name, values in (solution.scenarios or {}).items():
        columns.add(list(Names(name, np.shape(values)[np.ndim(solution.status) :])), values, "scenario")
    status_names = np.array([status.name for status in Status], object)
    columns.add(["status"], status_names[np.asarray(solution.status)], "solution")
    columns.add(["certified"], np.asarray(solution.certified), "solution")
    levels = solution.objective.shape[-1]
    objectives = [f"objective_{level + 1}" for level in range(levels)] if levels > 1 else ["objective"]
    columns.add(objectives, solution._exact("objective"), "solution")
    return columns


def solution_columns(solution: Solution) -> _Columns:
    columns = summary_columns(solution)
    columns.add(solution.goal_names, solution._exact("achievement"), "achievement")
    columns.add(flat_names(solution._legend.variables), solution._exact("x"), "plan")
    return columns


@as_frame.register(Solution)
def _solution_frame(solution: Solution) -> "pd.DataFrame":
    labels = solution._labels or solution._label
    return optional("pandas", "pandas").DataFrame(dict(solution_columns(solution)), index=labels and labels.index)


@as_plan.register(Solution)
def _plan(solution: Solution, name: str | None) -> object:
    arrays = plans(solution)
    if name is not None and name not in arrays:
        raise KeyError(f"No variable is named {name!r}. The variables are {listed(list(arrays))}.")
    if name is not None or len(arrays) == 1:
        name = next(iter(arrays)) if name is None else name
        return _in_pandas(arrays[name], name)
    if any(names.shape for names in solution._legend.variables):
        return {name: _in_pandas(array, name) for name, array in arrays.items()}
    return _in_pandas(side_by_side(arrays), "value")


@as_goals.register(Solution)
def _goals(solution: Solution) -> "pd.DataFrame":
    return records_frame(goal_records(solution))


@as_constraints.register(Solution)
def _constraints(solution: Solution) -> "pd.DataFrame":
    return records_frame(constraint_records(solution))


def _in_pandas(array: Labelled, name: str) -> object:
    pandas = optional("pandas", "pandas")
    if not array.axes:
        return array.values[()]
    if len(array.axes) == 1:
        return pandas.Series(array.values, _index(array.axes), name=name)
    index = _index(array.axes[:-1])
    columns = _index(array.axes[-1:])
    return pandas.DataFrame(array.values.reshape(len(index), len(columns)), index, columns)


def records_frame(records: Records) -> "pd.DataFrame":
    columns = {name: np.ravel(column) for name, column in records.columns.items()}
    return optional("pandas", "pandas").DataFrame(columns, _index(records.axes))


def _index(axes: tuple[Axis, ...]) -> "pd.Index":
    """Every combination of the axes' labels. One axis that came as an index goes back as that."""
    pandas = optional("pandas", "pandas")
    indexes = list(map(_own_index, axes))
    if len(indexes) == 1:
        return indexes[0]
    levels = []
    codes = []
    for index, places in zip(indexes, np.indices([len(axis) for axis in axes]).reshape(len(axes), -1), strict=True):
        for number in range(index.nlevels):
            own_codes, labels = index.get_level_values(number).factorize()
            levels.append(labels)
            codes.append(own_codes[places])
    return pandas.MultiIndex(levels, codes, names=[name for axis in axes for name in axis.names])


def _own_index(axis: Axis) -> "pd.Index":
    pandas = optional("pandas", "pandas")
    if isinstance(axis.labels, pandas.Index):
        return axis.labels.copy()
    labels = axis.labels if isinstance(axis.labels, range) else list(axis.labels)
    return pandas.Index(labels, tupleize_cols=len(axis.names) > 1).set_names(list(axis.names))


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
    frames = []
    for label, solution in comparison.solutions.items():
        is_open = solution._legend.is_open
        columns = solution_columns(solution)
        names = [f"{name} value" for name in np.array(solution.goal_names, object)[is_open]]
        columns.add(names, np.where(solution.ok, solution._exact("value")[is_open], np.nan), "goal")
        frames.append(optional("pandas", "pandas").DataFrame(dict(columns), index=[label]))
    return optional("pandas", "pandas").concat(frames)
