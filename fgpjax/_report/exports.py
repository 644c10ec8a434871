"""A solution as plain Python data. It needs no pandas."""

import math
from typing import Any

import numpy as np

from .._base.showing import as_dict
from .._base.status import Status
from .._model.labels import Axis, is_blank, label_text
from .._solve.solution import Solution
from .tables import Records, constraint_records, goal_records, plans, scenario_axes


@as_dict.register(Solution)
def _solution_dict(solution: Solution) -> dict[str, Any]:
    axes = scenario_axes(solution)
    variables = plans(solution)
    records = {"goals": goal_records(solution), "constraints": constraint_records(solution)}
    objective = solution._exact("objective")
    status, certified, gap = map(np.asarray, (solution.status, solution.certified, solution.gap))

    def one(place: tuple[int, ...]) -> dict[str, Any]:
        return {
            "status": Status(int(status[place])).name,
            "certified": bool(certified[place]),
            "gap": plain(gap[place]),
            "objective": plain(objective[place]),
            "plan": {name: _nested(each.axes[len(axes) :], each.values[place]) for name, each in variables.items()},
            **{name: _by_row(each, place) for name, each in records.items()},
        }

    def of_scenario(place: tuple[int, ...], label: object) -> dict[str, Any]:
        columns = {str(name): plain(np.asarray(column)[place]) for name, column in (solution.scenarios or {}).items()}
        return {"scenario": plain(label), "parameters": columns, **one(place)}

    if not axes:
        return one(()) if solution._label is None else of_scenario((), solution._label.index[0])
    labels = Axis.product(axes).values
    return {"scenarios": list(map(of_scenario, np.ndindex(*map(len, axes)), labels))}


def _nested(axes: tuple[Axis, ...], values: np.ndarray) -> object:
    """A dict for each axis that has labels, and a list for each that has none."""
    if not axes:
        return plain(values)
    parts = [_nested(axes[1:], part) for part in values]
    return parts if isinstance(axes[0].labels, range) else dict(zip(axes[0].texts, parts, strict=True))


def _by_row(records: Records, place: tuple[int, ...]) -> dict[str, dict[str, object]]:
    return {
        name: {field: plain(column[(*place, row)]) for field, column in records.columns.items()}
        for row, name in enumerate(records.axes[-1].values)
    }


def plain(value: Any) -> Any:  # noqa: ANN401 (whatever a user's column holds)
    """What strict JSON can hold: None for NaN and the infinities, and text for whatever is not a number."""
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        return plain((value.astype(float) if value.dtype.kind == "f" else value).tolist())
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return list(map(plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if is_blank(value):
        return None
    return value if isinstance(value, int | str) else label_text(value)
