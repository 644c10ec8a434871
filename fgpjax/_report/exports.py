"""A solution as plain Python data, and as an Excel workbook. Neither needs pandas."""

import datetime
import io
import itertools
import math
import numbers
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._base.messages import optional
from .._base.showing import as_dict, as_workbook
from .._base.status import Status
from .._model.labels import Axis, is_blank, label_rows, label_text
from .._solve.solution import Solution
from .frames import summary_columns
from .tables import (
    NO_PLAN,
    Labelled,
    Records,
    constraint_records,
    goal_records,
    level_names,
    plans,
    scenario_axes,
    side_by_side,
)

# What Excel allows.
_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 16_384
_LONGEST_TITLE = 31
_MOST_DIGITS = 15
_NOT_IN_A_TITLE = re.compile(r"[\[\]:*?/\\\x00-\x1f]|^'|'$")
_NOT_IN_A_CELL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

_COLUMN_WIDTHS = 12, 40  # characters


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
            "gap": _plain(gap[place]),
            "objective": _plain(objective[place]),
            "plan": {name: _nested(each.axes[len(axes) :], each.values[place]) for name, each in variables.items()},
            **{name: _by_row(each, place) for name, each in records.items()},
        }

    def of_scenario(place: tuple[int, ...], label: object) -> dict[str, Any]:
        columns = {str(name): _plain(np.asarray(column)[place]) for name, column in (solution.scenarios or {}).items()}
        return {"scenario": _plain(label), "parameters": columns, **one(place)}

    if not axes:
        return one(()) if solution._label is None else of_scenario((), solution._label.index[0])
    labels = Axis.product(axes).values
    return {"scenarios": list(map(of_scenario, np.ndindex(*map(len, axes)), labels))}


def _nested(axes: tuple[Axis, ...], values: np.ndarray) -> object:
    """A dict for each axis that has labels, and a list for each that has none."""
    if not axes:
        return _plain(values)
    parts = [_nested(axes[1:], part) for part in values]
    return parts if isinstance(axes[0].labels, range) else dict(zip(axes[0].texts, parts, strict=True))


def _by_row(records: Records, place: tuple[int, ...]) -> dict[str, dict[str, object]]:
    return {
        name: {field: _plain(column[(*place, row)]) for field, column in records.columns.items()}
        for row, name in enumerate(records.axes[-1].values)
    }


def _plain(value: Any) -> Any:  # noqa: ANN401 (whatever a user's column holds)
    """What strict JSON can hold: None for NaN and the infinities, and text for whatever is not a number."""
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        return _plain((value.astype(float) if value.dtype.kind == "f" else value).tolist())
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return list(map(_plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if is_blank(value):
        return None
    return value if isinstance(value, int | str) else label_text(value)


@as_workbook.register(Solution)
def _write_workbook(solution: Solution, path: str | os.PathLike | IO[bytes]) -> None:
    """The file is written only once all of it is made, so a failure leaves an old one as it was."""
    openpyxl = optional("openpyxl", "excel")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in _sheets(solution):
        sheet = book.create_sheet(_free_title(title, book.sheetnames))
        for number, row in enumerate(rows, start=1):
            if number > _MOST_ROWS or len(row) > _MOST_COLUMNS:
                raise ValueError(f"The table {title!r} is too large for Excel. Pick fewer scenarios, or save a frame.")
            for column, value in enumerate(row, start=1):
                _fill(sheet.cell(number, column), value)
        _dress(sheet, openpyxl.styles.Font(bold=True))
    if not np.any(solution.ok):
        book.active = book.worksheets[-1]  # the summary, since the plan's sheets are empty
    whole = io.BytesIO()
    book.save(whole)
    if isinstance(path, str | os.PathLike):
        Path(path).expanduser().write_bytes(whole.getvalue())
    else:
        path.write(whole.getvalue())


def _sheets(solution: Solution) -> Iterator[tuple[str, Iterable[list]]]:
    """The plan comes first. Single variables share a sheet, and each array has its own."""
    outer = scenario_axes(solution)
    variables = plans(solution)
    singles = {name: each for name, each in variables.items() if len(each.axes) == len(outer)}
    arrays = {name: each for name, each in variables.items() if name not in singles}
    if singles:
        yield "plan", _grid(side_by_side(singles))
    for name, array in arrays.items():
        is_taken = name.casefold() in ("goals", "constraints", "summary")
        title = f"plan {name}" if is_taken else name
        yield "plan" if list(variables) == ["x"] else title, _grid(array)
    yield "goals", _listing(_with_notes(goal_records(solution), solution))
    yield "constraints", _listing(_with_notes(constraint_records(solution), solution))
    if not outer and solution._label is not None:
        outer = (Axis(tuple(solution._label.index), ("scenario",)),)
    yield "summary", _listing(Records(outer, summary_columns(solution)))


def _with_notes(records: Records, solution: Solution) -> Records:
    """If a scenario has no plan, each of its rows says so."""
    if np.all(solution.ok):
        return records
    notes = [None if status == Status.SOLVED else f"{status.name}. {NO_PLAN}" for status in Status]
    column = np.array(notes, object)[np.asarray(solution.status)[..., None]]
    return records._replace(columns=records.columns | {"note": np.broadcast_to(column, records.columns["value"].shape)})


def _grid(array: Labelled) -> Iterator[list]:
    """The last axis runs across, unless it is the only one."""
    if len(array.axes) == 1:
        yield from _listing(Records(array.axes, {"value": array.values}))
        return
    *down, across = array.axes
    yield [*level_names(tuple(down)), *(across.texts if len(across.names) > 1 else across.values)]
    labels = label_rows(tuple(down))
    for label, values in zip(labels, array.values.reshape(len(labels), len(across)), strict=True):
        yield [*label, *values]


def _listing(records: Records) -> Iterator[list]:
    yield [*level_names(records.axes), *records.columns]
    for label, *values in zip(label_rows(records.axes), *map(np.ravel, records.columns.values()), strict=True):
        yield [*label, *values]


def _fill(cell: Any, value: object) -> None:  # noqa: ANN401 (openpyxl's)
    """Text stays text, however much it looks like a formula. NaN and the infinities leave the cell empty.

    What Excel would spoil becomes text too: a time with its zone, and a whole number with too many digits.
    """
    is_date = isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None and value == value
    plain = value if is_date else _plain(value)
    is_long = isinstance(plain, int) and abs(plain) >= 10**_MOST_DIGITS
    if is_date or plain is None or (isinstance(plain, numbers.Real) and not is_long):
        cell.value = plain
    elif plain:
        cell.value = _NOT_IN_A_CELL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(plain))
        cell.data_type = "s"


def _free_title(title: str, taken: list[str]) -> str:
    folded = [each.casefold() for each in taken]
    endings = itertools.chain([""], (f" {number}" for number in itertools.count(2)))
    titles = (_NOT_IN_A_TITLE.sub("_", title[: _LONGEST_TITLE - len(ending)]) + ending for ending in endings)
    return next(each for each in titles if each and each.casefold() not in folded)


def _dress(sheet: Any, bold: object) -> None:  # noqa: ANN401 (openpyxl's)
    sheet.freeze_panes = "A2"
    for column in sheet.columns:
        column[0].font = bold
        longest = max((len(cell.value) for cell in column if isinstance(cell.value, str)), default=0)
        sheet.column_dimensions[column[0].column_letter].width = int(np.clip(longest + 2, *_COLUMN_WIDTHS))
