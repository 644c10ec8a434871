"""A solution as an Excel workbook: a sheet for each table, and an overview to open on. It needs no pandas."""

import datetime
import io
import itertools
import math
import numbers
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from .._analysis.sensitivity import Sensitivity
from .._base.messages import optional
from .._base.showing import as_workbook
from .._base.status import Status
from .._model.labels import Axis, label_rows
from .._solve.solution import Solution
from .exports import plain
from .frames import parameter_columns, slope_columns, summary_columns
from .grid import Column, Grid, Sections
from .reports import binding_sections, headline, plan_sections, scenario_caption, scenarios_sections, violation_sections
from .sensitivities import coefficient_records, linear_terms, reduced_cost_records, side_records, slope_records
from .tables import (
    NO_PLAN,
    Labelled,
    Records,
    constraint_records,
    goal_limits,
    goal_records,
    level_names,
    plans,
    scenario_axes,
    side_by_side,
)

Sheet: TypeAlias = Any  # openpyxl's

# What Excel allows.
_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 16_384
_LONGEST_TITLE = 31
_MOST_DIGITS = 15
_NOT_IN_A_TITLE = re.compile(r"[\[\]:*?/\\\x00-\x1f]|^'|'$")
_NOT_IN_A_CELL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

_COLUMN_WIDTHS = 10, 60  # characters
_OVERVIEW_WIDTH = 7  # columns, over which a paragraph is wrapped
_LINE_LENGTH = 90  # characters
_LINE_HEIGHT = 15  # points
_MOST_DECIMALS = 6
_FONT = "Calibri"  # a new workbook's own
_FONT_SIZE = 11
_TRUTH = '"TRUE";"TRUE";"FALSE"'  # or else LibreOffice shows some as numbers
_HEADER_COLOUR = "DDE5F0"

_AIMS = {"at_least": "at least", "at_most": "at most", "about": "about", "maximize": "maximise", "minimize": "minimise"}


class _Table(NamedTuple):
    rows: Iterable[list]  # the header first
    heads: int  # how many of the first columns are labels


@as_workbook.register(Solution)
def _write_workbook(solution: Solution, path: str | os.PathLike | IO[bytes], report: object) -> None:
    """The file is written only once all of it is made, so a failure leaves an old one as it was.

    The overview is the last sheet, so that a program which reads the first one gets the plan.
    """
    book = optional("openpyxl", "excel").Workbook()
    book.remove(book.active)
    for title, table in itertools.chain(_sheets(solution), _sensitivity_sheets(solution, report)):
        sheet = book.create_sheet(_free_title(title, book.sheetnames))
        _write_table(sheet, table, first_row=1)
        sheet.freeze_panes = "A2"
    book.active = overview = book.create_sheet(_free_title("overview", book.sheetnames))
    _write_overview(overview, _overview(solution))
    for sheet in book:
        sheet.sheet_view.tabSelected = sheet is overview
    whole = io.BytesIO()
    book.save(whole)
    if isinstance(path, str | os.PathLike):
        Path(path).expanduser().write_bytes(whole.getvalue())
    else:
        path.write(whole.getvalue())


# What the sheets hold.


def _sheets(solution: Solution) -> Iterator[tuple[str, _Table]]:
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


def _sensitivity_sheets(solution: Solution, report: object) -> Iterator[tuple[str, _Table]]:
    if report is None:
        return
    if not (isinstance(report, Sensitivity) and _are_of_one_model(report.solution, solution)):
        raise ValueError("`sensitivity` must be the result of `fgp.sensitivity`, for the same model and method.")
    ranges = report._ranges if np.all(report.solution.ok) else None
    if ranges is None:
        axes = (*scenario_axes(report.solution), Axis(report.parameters, ("parameter",)))
        yield "sensitivity", _listing(Records(axes, parameter_columns(report) | slope_columns(report)))
        return
    records = slope_records(report, ranges.listed, with_ranges=ranges.are_quick)
    yield "sensitivity", _listing(records)
    if kinks := list(itertools.compress(ranges.listed, records.columns.get("kink", ()))):
        yield "kinks", _listing(side_records(report, kinks))
    yield "reduced costs", _listing(reduced_cost_records(report))
    if ranges.is_linear_programme and (terms := linear_terms(report)):
        yield "coefficients", _listing(coefficient_records(report, terms))


def _are_of_one_model(first: Solution, second: Solution) -> bool:
    """As far as their names, targets, limits, constraints' bounds and objectives show."""

    def numbers(solution: Solution) -> np.ndarray:
        rows = constraint_records(solution).columns
        parts = goal_limits(solution), rows["lower"], rows["upper"], solution._exact("objective")
        return np.concatenate(list(map(np.ravel, parts)))

    if first._legend != second._legend or np.shape(first.objective) != np.shape(second.objective):
        return False
    return np.allclose(numbers(first), numbers(second), rtol=1e-5, atol=1e-6, equal_nan=True)


def _overview(solution: Solution) -> Sections:
    """It has each goal in its own units, and no objective, in which a cost would be negative."""
    if np.ndim(solution.status):
        return scenarios_sections(solution) if np.ndim(solution.status) == 1 else [str(solution.summary())]
    head = [*scenario_caption(solution), headline(solution).strip(), *violation_sections(solution)]
    if not solution._is_scored:
        return head
    columns = goal_records(solution).columns
    goals: dict[str, Column] = {
        "goal": solution.goal_names,
        "level": columns["level"],
        "aim": [_AIMS[kind] for kind in solution._legend.goal_kinds],
        **{name: columns[name] for name in ("value", "target", "limit", "achievement")},
    }
    return [*head, Grid(goals, len(solution.goal_names)), *binding_sections(solution), *plan_sections(solution)]


def _with_notes(records: Records, solution: Solution) -> Records:
    """If a scenario has no plan, each of its rows says so."""
    if np.all(solution._is_scored):
        return records
    notes = [None if status == Status.SOLVED else f"{status.name}. {NO_PLAN}" for status in Status]
    column = np.array(notes, object)[np.asarray(solution.status)[..., None]]
    return records._replace(columns=records.columns | {"note": np.broadcast_to(column, records.columns["value"].shape)})


def _grid(array: Labelled) -> _Table:
    """The last axis runs across, unless it is the only one."""
    if len(array.axes) == 1:
        return _listing(Records(array.axes, {"value": array.values}))
    *down, across = array.axes
    heads = level_names(tuple(down))
    labels = label_rows(tuple(down))
    pairs = zip(labels, array.values.reshape(len(labels), len(across)), strict=True)
    header = [*heads, *(across.texts if len(across.names) > 1 else across.values)]
    return _Table(itertools.chain([header], ([*label, *values] for label, values in pairs)), len(heads))


def _listing(records: Records) -> _Table:
    heads = level_names(records.axes)
    lines = zip(label_rows(records.axes), *map(np.ravel, records.columns.values()), strict=True)
    rows = ([*label, *values] for label, *values in lines)
    return _Table(itertools.chain([[*heads, *records.columns]], rows), len(heads))


# How they are written.


def _write_overview(sheet: Sheet, parts: Sections) -> None:
    styles = optional("openpyxl", "excel").styles
    sheet.sheet_view.showGridLines = False
    row = 1
    for part in parts:
        if isinstance(part, Grid):
            row = _write_table(sheet, _Table(part.rows(), heads=1), row) + 2
            continue
        _fill(sheet.cell(row, 1), part)
        sheet.cell(row, 1).font = styles.Font(_FONT, _FONT_SIZE, bold=row == 1)
        sheet.cell(row, 1).alignment = styles.Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=_OVERVIEW_WIDTH)
        lines = sum(1 + len(line) // _LINE_LENGTH for line in part.splitlines())
        sheet.row_dimensions[row].height = _LINE_HEIGHT * lines
        row += 2


def _write_table(sheet: Sheet, table: _Table, first_row: int) -> int:
    """Say in which row it ends."""
    last_row = first_row
    for last_row, row in enumerate(table.rows, start=first_row):
        if last_row > _MOST_ROWS or len(row) > _MOST_COLUMNS:
            raise ValueError(
                f"The table {sheet.title!r} is too large for Excel. Pick fewer scenarios, or save a frame."
            )
        for column, value in enumerate(row, start=1):
            _fill(sheet.cell(last_row, column), value)
    for number, cells in enumerate(sheet.iter_cols(min_row=first_row, max_row=last_row, max_col=len(row))):
        _dress(sheet, *cells, is_label=number < table.heads)
    return last_row


def _dress(sheet: Sheet, header: Any, *cells: Any, is_label: bool) -> None:  # noqa: ANN401 (openpyxl's)
    """Format a column's numbers, and make it wide enough."""
    styles = optional("openpyxl", "excel").styles
    figures = [] if is_label else [cell for cell in cells if isinstance(cell.value, float)]
    pattern, width = _number_format(np.array([cell.value for cell in figures]))
    for cell in figures:
        cell.number_format = "0.0%" if str(header.value).endswith("achievement") else pattern
    for cell in (cell for cell in cells if isinstance(cell.value, bool)):
        cell.number_format = _TRUTH
    is_text = is_label or any(isinstance(cell.value, str) for cell in cells)
    header.font = styles.Font(_FONT, _FONT_SIZE, bold=True)
    header.fill = styles.PatternFill("solid", fgColor=_HEADER_COLOUR)
    alignment = styles.Alignment(horizontal="left" if is_text else "right", indent=int(is_text and not is_label))
    for cell in (header, *cells) if is_text and not is_label else (header,):
        cell.alignment = alignment
    texts = [str(cell.value) for cell in (header, *cells) if not isinstance(cell.value, float | None)]
    size = sheet.column_dimensions[header.column_letter]
    longest = max(width, *map(len, texts), _COLUMN_WIDTHS[0]) + 3
    size.width = min(max(longest, size.width), _COLUMN_WIDTHS[1])


def _number_format(values: np.ndarray) -> tuple[str, int]:
    """One for a column, which shows two digits or more of its smallest number. With the width of its largest."""
    sizes = np.abs(values)
    largest = sizes.max(initial=0)
    sizes = sizes[sizes > 1e-9 * largest]  # the rest is the solver's error
    are_whole = np.allclose(sizes, np.round(sizes), rtol=1e-9, atol=0)
    decimals = 0 if are_whole else max(2, 1 - math.floor(math.log10(sizes.min())))
    if decimals > _MOST_DECIMALS or largest >= 10**_MOST_DIGITS:
        return "0.00E+00", len("-0.00E+00")
    return f"#,##0{'.' * (decimals > 0)}{'0' * decimals}", len(f"{-largest:,.{decimals}f}")


def _fill(cell: Any, value: object) -> None:  # noqa: ANN401 (openpyxl's)
    """Text stays text, however much it looks like a formula. NaN and the infinities leave the cell empty.

    What Excel would spoil becomes text too: a time with its zone, and a whole number with too many digits.
    """
    is_date = isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None and value == value
    shown = value if is_date else plain(value)
    is_long = isinstance(shown, int) and abs(shown) >= 10**_MOST_DIGITS
    if is_date or shown is None or (isinstance(shown, numbers.Real) and not is_long):
        cell.value = shown
    elif shown:
        cell.value = _NOT_IN_A_CELL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(shown))
        cell.data_type = "s"


def _free_title(title: str, taken: list[str]) -> str:
    folded = [each.casefold() for each in taken]
    endings = itertools.chain([""], (f" {number}" for number in itertools.count(2)))
    titles = (_NOT_IN_A_TITLE.sub("_", title[: _LONGEST_TITLE - len(ending)]) + ending for ending in endings)
    return next(each for each in titles if each and each.casefold() not in folded)
