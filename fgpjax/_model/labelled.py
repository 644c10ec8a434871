"""Which of the user's values are tables, and the labels of their axes. Their libraries are never imported here."""

import contextlib
import contextvars
import copy
import dataclasses
import re
from collections.abc import Iterator, Mapping, MutableSequence, Sequence
from typing import Any

import jax
import numpy as np

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .labels import Axis


@dataclasses.dataclass(frozen=True)
class Tagged:
    """Numbers, perhaps traced, that are to be read as a table with these axes, or as an array if there are none."""

    numbers: Numbers
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape


class LabelledRows(np.ndarray):
    """An array of scenarios that remembers the labels within each, through copies, arithmetic and picks of rows."""

    within: tuple[Axis, ...] = ()

    @staticmethod
    def of(numbers: np.ndarray, within: tuple[Axis, ...]) -> np.ndarray:
        if not within:
            return numbers
        rows = numbers.view(LabelledRows)
        rows.within = within
        return rows

    def __array_finalize__(self, source: object) -> None:
        """A view, such as a transpose, may have moved the numbers."""
        if isinstance(source, LabelledRows) and source.shape == self.shape and not np.shares_memory(self, source):
            self.within = source.within

    def __getitem__(self, index: Any) -> Any:  # noqa: ANN401 (as NumPy's)
        picked = np.asarray(self)[index]
        are_rows = not isinstance(index, tuple) and picked.ndim == self.ndim
        return LabelledRows.of(picked, self.within) if are_rows else picked

    def __reduce__(self) -> tuple:
        return LabelledRows.of, (np.asarray(self), self.within)


_stand_ins: contextvars.ContextVar[Sequence[tuple[object, Tagged]]] = contextvars.ContextVar("stand_ins", default=())


@contextlib.contextmanager
def standing_for(pairs: Sequence[tuple[object, Tagged]]) -> Iterator[None]:
    """A block in which each of some tracers, which cannot hold labels, is read as a table."""
    token = _stand_ins.set([*_stand_ins.get(), *pairs])
    try:
        yield
    finally:
        _stand_ins.reset(token)


def as_tagged(value: object) -> Tagged | None:
    if isinstance(value, Tagged):
        return value
    if hasattr(value, "_as_table"):  # an `Expression`
        return value._as_table()
    return next((table for tracer, table in _stand_ins.get() if tracer is value), None)


def labels_of(value: object) -> tuple[Axis, ...]:
    """The axes of a Series, a DataArray, a table of pandas, polars or Arrow, or a list of those. Others have none."""
    if (tagged := as_tagged(value)) is not None:
        return tagged.axes
    if isinstance(value, LabelledRows):
        return (_unlabelled(len(value)), *value.within) if value.within else ()
    if isinstance(value, list | tuple):
        return _labels_of_list(value)
    if (names := column_names(value)) is not None:
        are_default = names == [f"column_{number}" for number in range(len(names))]  # as polars names an array's
        return () if are_default else (_unlabelled(len(value)), Axis.of(names))  # type: ignore[arg-type]
    if is_data_array(value):
        return _labels_of_data_array(value)
    axes = getattr(value, "axes", None)
    return tuple(map(Axis.of, axes)) if isinstance(axes, list) and hasattr(value, "iloc") else ()


def is_data_array(value: object) -> bool:
    return hasattr(value, "coords") and hasattr(value, "indexes") and hasattr(value, "variable")


def _labels_of_data_array(array: Any) -> tuple[Axis, ...]:  # noqa: ANN401 (xarray's)
    """A dimension with no coordinate is numbered."""
    if not array.indexes and all(re.fullmatch(r"dim_\d+", str(dim)) for dim in array.dims):
        return ()
    indexes = {dim: array.get_index(dim) for dim in array.dims}
    return tuple(Axis.of(index.rename(dim) if index.nlevels == 1 else index) for dim, index in indexes.items())


def column_names(value: Any) -> list[str] | None:  # noqa: ANN401 (any table)
    """Those of a table that has no index, as in polars and Arrow."""
    if hasattr(value, "iloc") or not (hasattr(value, "__arrow_c_stream__") and hasattr(value, "schema")):
        return None
    return list(value.column_names if hasattr(value, "column_names") else value.columns)


def _unlabelled(length: int) -> Axis:
    return Axis(range(length), is_incidental=True)


def _labels_of_list(items: Sequence) -> tuple[Axis, ...]:
    """The items' names, and then the axes of the first that has labels."""
    if not items or isinstance(items[0], int | float):
        return ()
    each = [axes for axes in map(labels_of, items) if axes]
    first = next((axes for axes in each if not all(axis.is_positions for axis in axes)), None)
    if first is None:
        return ()
    if len(each) < len(items):
        first = tuple(axis.borrowed for axis in first)
    names = tuple(getattr(item, "name", None) if len(first) == 1 else None for item in items)
    are_labels = None not in names and len(set(names)) == len(names)
    return Axis(names, is_incidental=True) if are_labels else _unlabelled(len(items)), *first


# A goal or constraint keeps the numbers that it was made with, whatever becomes of the user's arrays.


def snapshot(value: Any) -> Any:  # noqa: ANN401 (any form of coefficients)
    """A copy of whatever could be changed in place. A function's own data cannot be copied: `pitfalls` watches it."""
    if isinstance(value, Mapping):
        return {key: snapshot(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(item if isinstance(item, int | float) else snapshot(item) for item in value)
    if callable(value) or isinstance(value, jax.Array | Tagged) or hasattr(value, "_as_table") or is_traced(value):
        return value
    return copy.deepcopy(value) if hasattr(value, "shape") or isinstance(value, MutableSequence) else value
