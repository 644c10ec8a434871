"""Scenarios: columns that share a leading axis."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numbers import Array, is_traced


def grid(**axes: Any) -> dict[str, Array]:
    """Every combination of the axes' values, as scenarios. The last axis changes fastest.

    >>> {name: column.tolist() for name, column in grid(alpha=[0.1, 0.2], rate=[-1, 1]).items()}
    {'alpha': [0.1, 0.1, 0.2, 0.2], 'rate': [-1, 1, -1, 1]}
    """
    if not axes:
        raise ValueError("grid needs at least one axis, such as grid(alpha=[0.05, 0.1]).")
    values = [(jnp if is_traced(axis) else np).asarray(axis) for axis in axes.values()]
    values = [axis if axis.ndim else axis[None] for axis in values]
    places = np.indices([len(axis) for axis in values]).reshape(len(values), -1)
    return {name: axis[place] for name, axis, place in zip(axes, values, places, strict=True)}


@dataclasses.dataclass(frozen=True)
class Scenarios:
    """Numeric columns. An empty cell is NaN in a column of floats; in any other it is 0, and `empty` marks it."""

    columns: dict[str, Array]
    empty: dict[str, np.ndarray]
    index: Any  # a DataFrame's

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def pick(self, rows: Any) -> tuple[dict[str, Array], Array]:
        """Some rows' columns, and which of those rows have an empty cell."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        flags = [(column != column).any(axis=tuple(range(1, column.ndim))) for column in columns.values()]
        return columns, sum(flags + [mask[rows] for mask in self.empty.values()]) > 0

    def shown(self, rows: slice) -> dict[str, Array]:
        """Some rows' columns as a result keeps them, with NaN for every empty cell."""
        kept = {name: column[rows] for name, column in self.columns.items()}
        return kept | {name: np.where(mask[rows], np.nan, kept[name]) for name, mask in self.empty.items()}


def read_scenarios(scenarios: Any, build: Callable[..., Any]) -> Scenarios:
    """Check a dict or DataFrame of scenarios against the function that will be given its rows."""
    is_frame = hasattr(scenarios, "columns") and hasattr(scenarios, "index")
    if not (is_frame or isinstance(scenarios, Mapping)):
        raise ValueError(f"The scenarios are a {type(scenarios).__name__}. Give a dict of arrays, or a DataFrame.")
    columns, empty = {}, {}
    for name, column in scenarios.items():
        if name in columns:
            raise ValueError(f"Two scenario columns are named {name!r}. Rename or drop one.")
        columns[name], mask = _read_column(name, column)
        if mask is not None:
            empty[name] = mask
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"The scenarios need one or more columns of one length, but the lengths are {lengths}.")
    _check_names(list(columns), build)
    return Scenarios(columns, empty, scenarios.index if is_frame else None)


def _read_column(name: Any, column: Any) -> tuple[Array, np.ndarray | None]:
    mask = None
    array: Array
    if is_traced(column):
        array = jnp.asarray(column)
    elif hasattr(column, "isna") and column.dtype.kind in "iub":  # whole numbers stay whole, as they may index
        mask = column.isna().to_numpy() if column.hasnans else None
        array = column.to_numpy(dtype=bool if column.dtype.kind == "b" else np.int64, na_value=0)
    else:
        if hasattr(column, "isna"):
            column = (
                column.to_numpy(na_value=np.nan)
                if column.dtype.kind == "f"
                else column.astype(object).where(column.notna(), np.nan).tolist()
            )
        try:
            array = np.asarray(column)
            if array.dtype == object and not any(isinstance(cell, str) for cell in array.flat):
                array = array.astype(float)
        except (TypeError, ValueError):
            raise ValueError(f"Scenario column {name!r} is not numbers of one shape. Mend it, or drop it.") from None
    if array.dtype.kind not in "fiub":
        raise ValueError(
            f"Scenario column {name!r} holds text or other things that are not numbers. Convert it, drop it, "
            f"or, if it labels the rows, make it the index with `set_index({name!r})`."
        )
    if not array.ndim:
        raise ValueError(f"Scenario column {name!r} is one number. Give one per scenario, or make it part of `build`.")
    return array, mask


def _check_names(names: list, build: Callable[..., Any]) -> None:
    if not callable(build):
        raise ValueError(f"build is a {type(build).__name__}. Give a function from a scenario's columns to a Model.")
    parameters = inspect.signature(build).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    taken, takes_any = [p.name for p in named], any(p.kind == p.VAR_KEYWORD for p in parameters)
    for name in names:
        if not isinstance(name, str) or not (takes_any or name in taken):
            raise ValueError(
                f"`build` does not take the scenario column {name!r}. It takes {taken}. Rename or drop the column."
            )
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in names:
            raise ValueError(
                f"`build` needs {parameter.name!r}, but the scenarios' columns are {names}. Add that column."
            )
