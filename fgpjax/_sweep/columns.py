"""The columns of a table of scenarios, from whatever library holds them."""

import sys
from collections.abc import Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .._model.alignment import Aligner, leading_rows
from .._model.cells import text_error
from .._model.labelled import LabelledRows, column_names, labels_of
from .._model.labels import Axis, is_blank
from .._model.numbers import as_numbers, without_dictionary

if TYPE_CHECKING:
    import pandas as pd
    from narwhals import Series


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
        if rows is not None and index is not rows and not _is_same_index(index, rows):
            aligner = Aligner((len(rows),), (rows,), from_table=True)
            order = aligner.align(np.arange(len(index)), (index,), f"Scenario column {name!r}")
            aligned[name] = columns[name].iloc[order]
    return ColumnList(list(aligned.items()), None, rows)


def _is_same_index(one: Axis, other: Axis) -> bool:
    """pandas tells this without a pass in Python over a million rows."""
    return one.labels.equals(other.labels)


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
