"""Scenarios: columns that share a leading axis."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from numbers import Number
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .._model.model import Model
from .._model.warnings import warn
from .cells import text_error

if TYPE_CHECKING:
    import pandas as pd

ScenarioTable: TypeAlias = "Mapping[str, ArrayLike] | pd.DataFrame"


def grid(**axes: ArrayLike) -> dict[str, Numbers]:
    """Every combination of the axes' values, as scenarios. The last axis changes fastest.

    Args:
        **axes: each column's values, by name.

    Examples:
        >>> {name: column.tolist() for name, column in fgp.grid(alpha=[0.1, 0.2], rate=[-1, 1]).items()}
        {'alpha': [0.1, 0.1, 0.2, 0.2], 'rate': [-1, 1, -1, 1]}
    """
    if not axes:
        raise ValueError("grid needs at least one axis, such as grid(alpha=[0.05, 0.1]).")
    values = [jnp.asarray(axis) if is_traced(axis) else np.asanyarray(axis) for axis in axes.values()]
    values = [axis if axis.ndim else axis[None] for axis in values]
    places = np.indices([len(axis) for axis in values]).reshape(len(values), -1)
    return {name: axis[place] for name, axis, place in zip(axes, values, places, strict=True)}


class Cells(NamedTuple):
    """One scenario, or some with a leading axis."""

    columns: list[Numbers]
    is_empty: Numbers  # whether it has an empty cell


@dataclasses.dataclass(frozen=True)
class Scenarios:
    """Numeric columns. An empty cell is NaN, or else it is 0 and `empty` marks it."""

    columns: dict[str, Numbers]
    empty: dict[str, np.ndarray]
    index: "pd.Index | None"

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def pick(self, rows: slice | np.ndarray) -> Cells:
        columns = [column[rows] for column in self.columns.values()]
        masks = [column != column for column in columns] + [mask[rows] for mask in self.empty.values()]
        return Cells(columns, functools.reduce(operator.or_, map(_any_per_row, masks)))

    def shown(self, rows: slice) -> dict[str, Numbers]:
        """Some rows' columns as a result keeps them, with NaN for every empty cell."""
        kept = {name: column[rows] for name, column in self.columns.items()}
        return kept | {name: np.where(mask[rows], np.nan, kept[name]) for name, mask in self.empty.items()}


def _any_per_row(flags: Numbers) -> Numbers:
    if isinstance(flags, np.ndarray) and not flags.any():  # NumPy is slow to reduce short rows
        return np.zeros(len(flags), bool)
    return cast(Numbers, flags.any(axis=tuple(range(1, flags.ndim))))


def read_scenarios(scenarios: ScenarioTable, build: Callable[..., Model]) -> Scenarios:
    """Check a dict or DataFrame of scenarios against the function that will be given its rows."""
    is_frame = hasattr(scenarios, "columns") and hasattr(scenarios, "index")
    if not (is_frame or isinstance(scenarios, Mapping)):
        raise ValueError(f"The scenarios are a {type(scenarios).__name__}. Give a dict of arrays, or a DataFrame.")
    index = None if isinstance(scenarios, Mapping) else scenarios.index
    arguments = _arguments(build)
    columns: dict[str, Numbers] = {}
    empty = {}
    for name, column in scenarios.items():
        if name in columns:
            raise ValueError(f"Two scenario columns are named {name!r}. Rename or drop one.")
        columns[name], mask = _read_column(name, column, index, is_argument=name in arguments.taken)
        if mask is not None:
            empty[name] = mask
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"The scenarios need one or more columns of one length, but the lengths are {lengths}.")
    _check_names(list(columns), arguments, list(getattr(index, "names", ())))
    return Scenarios(columns, empty, index)


class _Column(NamedTuple):
    values: Numbers
    empty: np.ndarray | None = None  # where the values cannot hold NaN


def _read_column(name: str, column: ArrayLike, index: "pd.Index | None", *, is_argument: bool) -> _Column:
    if is_traced(column):
        read = _Column(jnp.asarray(column))
    elif isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "fiub":
        read = _Column(column.filled(0), np.ma.getmaskarray(column) if np.ma.is_masked(column) else None)
    elif hasattr(column, "isna"):
        read = _from_series(name, column)
    else:
        read = _Column(_as_array(name, column))
    if read.values.dtype.kind not in "fiub":
        raise text_error(name, np.asarray(read.values), index, is_argument=is_argument)
    if not read.values.ndim:
        raise ValueError(f"Scenario column {name!r} is one number. Give one per scenario, or make it part of `build`.")
    return read


def _from_series(name: str, series: "pd.Series") -> _Column:
    kind = series.dtype.kind
    if kind in "mM":
        return _Column(np.zeros(len(series), "m8[s]"))
    if kind in "iub":  # whole numbers stay whole, as they may index
        values = series.to_numpy(dtype=bool if kind == "b" else np.int64, na_value=0)
        return _Column(values, series.isna().to_numpy() if series.hasnans else None)
    if kind == "f":
        return _Column(_as_array(name, series.to_numpy(na_value=np.nan)))
    return _Column(_as_array(name, series.astype(object).where(series.notna(), np.nan).tolist()))


def _as_array(name: str, column: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(column)
        if array.dtype == object and all(isinstance(cell, Number | np.bool_ | None) for cell in array.flat):
            return array.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"Scenario column {name!r} is not numbers of one shape. Mend it, or drop it.") from None
    return array


class _Arguments(NamedTuple):
    """The names that `build` can be given."""

    taken: list[str]
    required: list[str]
    takes_any: bool


def _arguments(build: Callable[..., Model]) -> _Arguments:
    if not callable(build):
        raise ValueError(f"build is a {type(build).__name__}. Give a function from a scenario's columns to a Model.")
    parameters = inspect.signature(build).parameters.values()
    named = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return _Arguments(
        taken=[each.name for each in named],
        required=[each.name for each in named if each.default is each.empty],
        takes_any=any(each.kind == each.VAR_KEYWORD for each in parameters),
    )


def _check_names(names: list, arguments: _Arguments, index_names: list) -> None:
    for name in names:
        if not isinstance(name, str) or not (arguments.takes_any or name in arguments.taken):
            raise ValueError(
                f"`build` does not take the scenario column {name!r}. It takes {arguments.taken}. "
                "Rename or drop the column."
            )
    for name in arguments.taken:
        if name in names:
            continue
        mend = f"Make it a column with `reset_index({name!r})`." if name in index_names else "Add that column."
        if name in arguments.required:
            raise ValueError(f"`build` needs {name!r}, but the scenarios' columns are {names}. {mend}")
        if name in index_names:
            warn(f"{name!r} is the scenarios' index, which is not passed to `build`, so its default is used. {mend}")
