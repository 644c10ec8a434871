"""Scenarios: columns that share a leading axis."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .._model.cells import text_error
from .._model.model import Model
from .._model.warnings import warn

if TYPE_CHECKING:
    import pandas as pd
    from narwhals import Series
    from narwhals.typing import IntoFrame

ScenarioTable: TypeAlias = "Mapping[str, ArrayLike] | pd.DataFrame | IntoFrame"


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
    kept: dict[str, Numbers] = dataclasses.field(default_factory=dict)  # of any type, for the result alone

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def pick(self, rows: slice | np.ndarray) -> Cells:
        columns = [column[rows] for column in self.columns.values()]
        masks = [column != column for column in columns] + [mask[rows] for mask in self.empty.values()]
        return Cells(columns, functools.reduce(operator.or_, map(_any_per_row, masks)))

    def shown(self, rows: slice) -> dict[str, Numbers]:
        """Some rows' columns as a result keeps them, with NaN for every empty cell."""
        shown = {name: column[rows] for name, column in (self.kept | self.columns).items()}
        return shown | {name: np.where(mask[rows], np.nan, shown[name]) for name, mask in self.empty.items()}


def _any_per_row(flags: Numbers) -> Numbers:
    if isinstance(flags, np.ndarray) and not flags.any():  # NumPy is slow to reduce short rows
        return np.zeros(len(flags), bool)
    return cast(Numbers, flags.any(axis=tuple(range(1, flags.ndim))))


def read_scenarios(
    scenarios: ScenarioTable, build: Callable[..., Model], keep: str | Iterable[str], weights: str | None = None
) -> Scenarios:
    """Check a table of scenarios against the function that will be given its rows. A column of `weights` is kept."""
    table, index = _as_columns(scenarios)
    arguments = _arguments(build)
    names = [name for name, _ in table]
    keep = [keep] if isinstance(keep, str) else list(keep)
    if weights is not None and weights not in names:
        raise ValueError(f"`probabilities` names {weights!r}, but the scenarios' columns are {names}.")
    for name in keep:
        if name not in names and name not in getattr(index, "names", ()):
            raise ValueError(f"`keep` names {name!r}, but the scenarios' columns are {names}.")

    columns: dict[str, Numbers] = {}
    kept: dict[str, Numbers] = {}
    empty = {}
    for name, column in table:
        if names.count(name) > 1:
            raise ValueError(f"Two scenario columns are named {name!r}. Rename or drop one.")
        if name in (*keep, weights) and name not in arguments.taken:
            kept[name] = jnp.asarray(column) if is_traced(column) else _as_kept(column)
            continue
        columns[name], mask = _read_column(name, column, index, is_argument=name in arguments.taken)
        if mask is not None:
            empty[name] = mask
    lengths = {name: len(column) for name, column in (kept | columns).items()}
    if len(set(lengths.values())) != 1 or not columns:
        raise ValueError(f"The scenarios need one or more columns of one length, but the lengths are {lengths}.")
    _check_names(list(columns), arguments, list(getattr(index, "names", ())))
    return Scenarios(columns, empty, index, kept)


def _as_columns(scenarios: Any) -> tuple[list[tuple[str, ArrayLike]], "pd.Index | None"]:  # noqa: ANN401 (any table)
    """Each column with its name, and the index if there is one."""
    if isinstance(scenarios, Mapping):
        return list(scenarios.items()), None
    if hasattr(scenarios, "index") and hasattr(scenarios, "columns"):
        return list(scenarios.items()), scenarios.index
    import narwhals  # only needed here

    try:
        frame = narwhals.from_native(scenarios)
    except TypeError:
        raise ValueError(
            f"The scenarios are a {type(scenarios).__name__}. Give a dict of arrays, or a DataFrame of pandas or "
            "polars, or an Arrow table."
        ) from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return [(name, _from_narwhals(frame[name])) for name in frame.columns], None


def _from_narwhals(column: "Series") -> np.ndarray:
    """Whole numbers stay whole, with their empty cells masked."""
    kind = column.dtype
    if kind.is_decimal():
        return np.array([np.nan if cell is None else float(cell) for cell in column.to_list()])
    if kind.is_nested():
        return _as_array(column.name, column.to_list())
    if column.null_count() and (kind.is_integer() or kind.is_boolean()):
        filled = column.fill_null(False if kind.is_boolean() else 0)
        return np.ma.masked_array(filled.to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def _as_kept(column: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(column):
        return np.array(np.ma.asarray(column).tolist(), object)
    is_mixed = isinstance(column, list | tuple) and any(isinstance(cell, str) for cell in column)
    return np.atleast_1d(np.asarray(column, object if is_mixed else None))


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
                f"Rename or drop the column, or carry it to the result with `keep=[{name!r}]`."
            )
    for name in arguments.taken:
        if name in names:
            continue
        mend = f"Make it a column with `reset_index({name!r})`." if name in index_names else "Add that column."
        if name in arguments.required:
            raise ValueError(f"`build` needs {name!r}, but the scenarios' columns are {names}. {mend}")
        if name in index_names:
            warn(f"{name!r} is the scenarios' index, which is not passed to `build`, so its default is used. {mend}")
