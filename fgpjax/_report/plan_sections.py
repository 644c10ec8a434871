"""A plan as a report shows it: lists in one table, an array of more axes as a grid, and yes/no choices by name."""

from collections.abc import Collection

import numpy as np

from .._model.labels import Axis, label_rows, label_text
from .._model.naming import Names
from .._solve.solution import Solution
from .grid import Column, Grid, Sections
from .tables import Labelled, level_names, plans

_NEGLIGIBLE_VALUE = 1e-12  # of the plan's largest
MOST_ROWS = 200
_MOST_COLUMNS = 60


def plan_sections(solution: Solution, only: Collection[str] | None = None, title: str = "variable") -> Sections:
    """`only` names the arrays and the single elements to show."""
    legend = solution._legend
    arrays = list(plans(solution, even_if_failed=True).values())
    least = _NEGLIGIBLE_VALUE * max(np.max(np.abs(array.values), initial=0) for array in arrays)
    listed: dict[str, float] = {}
    others: Sections = []
    for number, (names, array) in enumerate(zip(legend.variables, arrays, strict=True)):
        array = array._replace(values=np.where(np.abs(array.values) < least, 0, array.values))
        is_yes_no = legend.yes_no and legend.yes_no[number] and np.isin(array.values, (0, 1)).all()
        if only is not None and names.stem not in only:
            listed |= {name: value for name, value in zip(names, np.ravel(array.values), strict=True) if name in only}
        elif is_yes_no and names.shape and len(names):
            others.append(_chosen(names, array))
        elif len(names.shape) > 1 and len(names):
            others.append(_grid(names, array))
        else:
            listed |= dict(zip(names, np.ravel(array.values), strict=True))
    table = Grid([(title, list(listed)), ("value", list(listed.values()))], MOST_ROWS)
    return [table, *others] if listed else others


def _chosen(names: Names, array: Labelled) -> str | Grid:
    *down, across = array.axes
    rows = array.values.reshape(-1, len(across))
    if not down:
        return f"{names.stem}, {int(rows.sum()):,} of {len(across):,} chosen: {_listed(across, rows[0])}"
    return Grid([*_heads(names, tuple(down)), ("chosen", [_listed(across, row) for row in rows])], MOST_ROWS)


def _listed(axis: Axis, flags: np.ndarray) -> str:
    chosen = [axis.texts[place] for place in np.flatnonzero(flags)]
    more = [f"and {len(chosen) - MOST_ROWS:,} more"] if len(chosen) > MOST_ROWS else []
    return ("; " if len(axis.names) > 1 else ", ").join(chosen[:MOST_ROWS] + more) or "none"


def _grid(names: Names, array: Labelled) -> Grid:
    *down, across = array.axes
    heads = _heads(names, tuple(down))
    columns: list[tuple[str, Column]] = list(zip(across.texts, array.values.reshape(-1, len(across)).T, strict=True))
    if len(columns) > _MOST_COLUMNS:
        half = _MOST_COLUMNS // 2
        columns[half:-half] = [(f"({len(columns) - _MOST_COLUMNS:,} more)", ["..."] * len(columns[0][1]))]
    return Grid(heads + columns, MOST_ROWS, heads=len(heads))


def _heads(names: Names, axes: tuple[Axis, ...]) -> list[tuple[str, Column]]:
    """A column for each level of the rows' labels. The variable's name stands over the first."""
    titles = [names.stem, *level_names(axes)[1:]]
    levels = zip(*label_rows(axes), strict=True)
    return [(title, list(map(label_text, labels))) for title, labels in zip(titles, levels, strict=True)]
