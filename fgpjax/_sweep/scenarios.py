"""Scenarios: columns that share a leading axis, from whatever library holds them."""

import dataclasses
import functools
import inspect
import operator
import sys
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.messages import warn
from .._jax.tracing import is_traced
from .._model.alignment import Aligner, leading_rows
from .._model.labelled import LabelledRows, column_names, labels_of
from .._model.labels import Axis, is_blank
from .._model.model import Model
from .._model.numbers import as_numbers, text_error, without_dictionary

if TYPE_CHECKING:
    import pandas as pd
    from narwhals import Series
    from narwhals.typing import IntoFrame


class ColumnList(NamedTuple):
    """A table's columns as they were given, with their rows in one order."""

    columns: list[tuple[str, Any]]
    frame_index: "pd.Index | None"  # of a DataFrame, which labels the results too
    rows: Axis | None  # the labels of the rows, wherever they came from


def list_columns(scenarios: Any) -> ColumnList:  # noqa: ANN401 (any table)
    if isinstance(scenarios, Mapping):
        return _side_by_side(scenarios)
    if hasattr(scenarios, "index") and hasattr(scenarios, "columns"):
        return ColumnList(list(scenarios.items()), scenarios.index, Axis.of(scenarios.index))
    import narwhals  # only needed here

    if hasattr(scenarios, "column_names"):
        columns = map(without_dictionary, scenarios.columns)
        scenarios = type(scenarios).from_arrays(list(columns), scenarios.column_names)
    try:
        frame = narwhals.from_native(scenarios)
    except TypeError:
        raise ValueError(
            f"The scenarios are a {type(scenarios).__name__}. Give a dict of arrays, or a DataFrame of pandas or "
            "polars, or an Arrow table."
        ) from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return ColumnList([(name, _from_narwhals(frame[name])) for name in frame.columns], None, None)


def _side_by_side(columns: Mapping) -> ColumnList:
    """The Series and DataFrames of a dict are matched to the index of the first."""
    indexes = {name: labels_of(column)[0] for name, column in columns.items() if hasattr(column, "iloc")}
    rows = leading_rows(indexes.values())
    aligned = dict(columns)
    for name, index in indexes.items():
        # pandas compares two indexes without a pass in Python over a million rows.
        if rows is not None and index is not rows and not index.labels.equals(rows.labels):
            aligner = Aligner((len(rows),), (rows,), from_table=True)
            order = aligner.align(np.arange(len(index)), (index,), f"Scenario column {name!r}")
            aligned[name] = columns[name].iloc[order]
    return ColumnList(list(aligned.items()), None, rows)


def as_rows(name: str, column: Any) -> Any:  # noqa: ANN401 (any column)
    """A table or a list of Series as an array with a row for each scenario, and a Series of Arrow's as NumPy's."""
    is_table = column_names(column) is not None or (hasattr(column, "iloc") and column.ndim > 1)
    if is_table or (isinstance(column, list | tuple) and labels_of(column)):
        return _from_table(name, column)
    if hasattr(column, "iloc"):
        return _from_table(name, list(column)) if column.dtype == object and labels_of(list(column)) else column
    if hasattr(column, "null_count"):
        import narwhals

        if hasattr(column, "buffers"):  # a plain array of Arrow's, which narwhals does not take
            column = sys.modules["pyarrow"].chunked_array([column])
        return _from_narwhals(narwhals.from_native(without_dictionary(column), series_only=True))
    return column


def _from_table(name: str, table: Any) -> Numbers:  # noqa: ANN401 (any table)
    """Whole numbers stay whole, as they may index."""
    numbers = as_numbers(table, f"Scenario column {name!r}")
    if is_traced(numbers):
        return numbers
    given = np.asarray(table).dtype
    within = labels_of(table)[1:]
    is_labelled = not all(axis.is_row_numbers for axis in within)
    return LabelledRows.of(np.asarray(numbers, given if given.kind in "iub" else None), within if is_labelled else ())


def _from_narwhals(column: "Series") -> np.ndarray:
    """Whole numbers stay whole, with their empty cells masked."""
    kind = column.dtype
    if kind.is_decimal():
        return np.array([np.nan if cell is None else float(cell) for cell in column.to_list()])
    if getattr(kind, "time_zone", None):  # which NumPy would drop
        return np.array(column.to_list(), object)
    if kind.is_nested():
        return _as_array(column.name, column.to_list())
    if column.null_count() and (kind.is_integer() or kind.is_boolean()):
        filled = column.fill_null(False if kind.is_boolean() else 0)
        return np.ma.masked_array(filled.to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def as_kept(column: Any) -> Numbers:  # noqa: ANN401 (any column)
    """A column of any type, for the result alone. Whole numbers keep their digits beside an empty cell."""
    if is_traced(column):
        return jnp.asarray(column)
    if np.ma.is_masked(column):
        return np.array(np.ma.asarray(column).tolist(), object)
    if hasattr(column, "isna") and column.dtype.kind != "f" and column.dtype.kind != "M" and column.isna().any():
        return np.asarray(column.astype(object))
    is_mixed = isinstance(column, list | tuple) and any(isinstance(cell, str) for cell in column)
    return np.atleast_1d(np.asarray(column, object if is_mixed else None))


class NumericColumn(NamedTuple):
    values: Numbers
    empty: np.ndarray | None = None  # where the values cannot hold NaN


def read_column(name: str, column: Any, index: "pd.Index | None", *, is_argument: bool) -> NumericColumn:  # noqa: ANN401
    if is_traced(column):
        read = NumericColumn(jnp.asarray(column))
    elif isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "fiub":
        read = NumericColumn(column.filled(0), np.ma.getmaskarray(column) if np.ma.is_masked(column) else None)
    elif hasattr(column, "isna"):
        read = _from_series(name, column)
    else:
        read = NumericColumn(_as_array(name, column))
    if read.values.dtype.kind not in "fiub":
        raise text_error(name, np.asarray(read.values), index, is_argument=is_argument)
    if not read.values.ndim:
        raise ValueError(f"Scenario column {name!r} is one number. Give one per scenario, or make it part of `build`.")
    return read


def _from_series(name: str, series: "pd.Series") -> NumericColumn:
    kind = series.dtype.kind
    if kind in "mM":
        return NumericColumn(np.zeros(len(series), "m8[s]"))
    if kind in "iub":  # whole numbers stay whole, as they may index
        is_too_large = kind == "u" and np.any(series > np.iinfo(np.int64).max)
        values = series.to_numpy(dtype=bool if kind == "b" else np.uint64 if is_too_large else np.int64, na_value=0)
        is_empty = np.asarray(series.isna())
        return NumericColumn(values, is_empty if is_empty.any() else None)
    if kind == "f":
        return NumericColumn(_as_array(name, series.to_numpy(na_value=np.nan)))
    pairs = zip(series.tolist(), series.isna(), strict=True)
    return NumericColumn(_as_array(name, [np.nan if is_empty else cell for cell, is_empty in pairs]))


def _as_array(name: str, column: object) -> np.ndarray:
    try:
        array = np.asarray(column)
        if array.dtype == object and all(isinstance(cell, Number | np.bool_) or is_blank(cell) for cell in array.flat):
            return np.array([np.nan if is_blank(cell) else cell for cell in array.flat], float).reshape(array.shape)
    except (TypeError, ValueError):
        raise ValueError(f"Scenario column {name!r} is not numbers of one shape. Mend it, or drop it.") from None
    return array


ScenarioTable: TypeAlias = "Mapping[str, ArrayLike] | pd.DataFrame | IntoFrame"


def grid(**axes: ArrayLike) -> dict[str, Numbers]:
    """Every combination of the axes' values, as scenarios. The last axis changes fastest.

    Args:
        **axes: each column's values, by name. Each row of a table, or Series in a list, is one value.

    Examples:
        >>> {name: column.tolist() for name, column in fgp.grid(alpha=[0.1, 0.2], rate=[-1, 1]).items()}
        {'alpha': [0.1, 0.1, 0.2, 0.2], 'rate': [-1, 1, -1, 1]}
    """
    if not axes:
        raise ValueError("grid needs at least one axis, such as grid(alpha=[0.05, 0.1]).")
    values = [as_rows(name, axis) for name, axis in axes.items()]
    values = [jnp.asarray(axis) if is_traced(axis) else np.asanyarray(axis) for axis in values]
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
    rows: Axis | None = None  # the labels of the rows, which a dict of Series has too
    within: dict[str, tuple[Axis, ...]] = dataclasses.field(default_factory=dict)  # of each column that is a table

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
    table, index, rows = list_columns(scenarios)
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
    within = {}
    for name, given in table:
        if names.count(name) > 1:
            raise ValueError(f"Two scenario columns are named {name!r}. Rename or drop one.")
        column = as_rows(name, given)
        if name in (*keep, weights) and name not in arguments.taken:
            kept[name] = as_kept(column)
            continue
        if isinstance(column, LabelledRows) and column.within:
            within[name] = column.within
        columns[name], mask = read_column(name, column, index, is_argument=name in arguments.taken)
        if mask is not None:
            empty[name] = mask
    lengths = {name: len(column) for name, column in (kept | columns).items()}
    if len(set(lengths.values())) != 1 or not columns:
        raise ValueError(f"The scenarios need one or more columns of one length, but the lengths are {lengths}.")
    _check_names(list(columns), arguments, list(getattr(index, "names", ())))
    return Scenarios(columns, empty, index, kept, rows, within)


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
