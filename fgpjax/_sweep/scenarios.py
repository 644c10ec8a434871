"""Scenarios: columns that share a leading axis."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .._model.labelled import LabelledRows
from .._model.labels import Axis
from .._model.model import Model
from .._model.warnings import warn
from .columns import as_kept, as_rows, list_columns, read_column

if TYPE_CHECKING:
    import pandas as pd
    from narwhals.typing import IntoFrame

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
