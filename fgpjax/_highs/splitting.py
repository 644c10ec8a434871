"""Hold whole numbers to the verdict's standard, and split a node whose candidate does not meet it."""

import numpy as np

from .._formulation.yardstick import ARITHMETIC
from .choices import under_decisions
from .sheet import Sheet
from .task import Bounds, Region, Task

_SPARE = 0.9  # of a row's rounding


def _whole_rows(task: Task, sheet: Sheet) -> np.ndarray:
    """Which have nothing but whole numbers."""
    is_whole = ~sheet.has_continuous_part
    for terms in task.curved:
        is_whole[terms.places.rows] = False
    return is_whole


def largest_in_whole_rows(task: Task, region: Region) -> float:
    sheet = Sheet.of(task, region)
    return float(np.max(np.abs(sheet.entries.values), initial=0, where=_whole_rows(task, sheet)[sheet.entries.rows]))


def breaks_fixed_row(task: Task, region: Region) -> bool:
    """Whether bounds cross, or a row has only whole numbers, and they cannot meet it. HiGHS would forgive a little."""
    if any(np.any(bounds.lower > bounds.upper) for bounds in (region.variables, region.rows)):
        return True
    sheet = Sheet.of(task, region)
    least, most = sheet.entries.ranges(sheet.variables, sheet.height)
    sizes = np.maximum(*map(np.abs, sheet.variables))
    rounding = (ARITHMETIC + task.rounding) * sheet.entries.sizes().times(sizes, sheet.height)
    is_out_of_reach = (least > region.rows.upper + rounding) | (most < region.rows.lower - rounding)
    return bool(np.any(_whole_rows(task, sheet) & is_out_of_reach))


def with_room_at(task: Task, region: Region, point: np.ndarray) -> Region:
    """Widen the rows by most of what the verdict allows at a point for their sums, and for arriving in 32 bits."""
    sheet = Sheet.of(task, region)
    return _widened(region, (ARITHMETIC + task.rounding) * sheet.entries.sizes().times(np.abs(point), sheet.height))


def with_room_in_whole_rows(task: Task, region: Region) -> Region:
    """Widen the rows of whole numbers for arriving in 32 bits. A search would exploit such room in any other row."""
    sheet = Sheet.of(task, region)
    reach = np.nan_to_num(np.maximum(*map(np.abs, sheet.reach)), posinf=0)
    terms = sheet.entries.sizes().times(reach, sheet.height)
    return _widened(region, task.rounding * terms * _whole_rows(task, sheet))


def _widened(region: Region, rounding: np.ndarray) -> Region:
    room = _SPARE * rounding
    return region._replace(rows=Bounds(region.rows.lower - room, region.rows.upper + room))


def culprit(task: Task, region: Region, node: Bounds, point: np.ndarray, decisions: np.ndarray) -> int | None:
    """The open decision that has most to do with the rows that the rounded point breaks, or None if none is open."""
    is_open = node.lower < node.upper
    if not is_open.any():
        return None
    integers = task.form.integers
    rounded = np.round(decisions)
    point = point.copy()
    point[integers] = rounded[: len(integers)]
    sheet = Sheet.of(task, under_decisions(task, region, rounded))
    sizes = sheet.entries.sizes()

    reached = sheet.entries.times(point, sheet.height)
    misses = np.abs(reached - sheet.rows.clip(reached))
    for terms in task.curved:
        misses[terms.places.rows] = 0
    moves = sizes.times(np.where(sheet.is_whole, ARITHMETIC * np.abs(point), sheet.scale), sheet.height)
    harm = np.where(misses > 0, misses / (moves + misses), 0)

    largest = sizes.where(sheet.is_whole[sizes.columns]).largest(sheet.height)
    blame = np.zeros(len(decisions))
    blame[: len(integers)] = sizes.transposed_times(harm / np.where(largest > 0, largest, 1), sheet.width)[integers]
    for switch in task.switches:
        if switch.on_row:
            np.add.at(blame, len(integers) + switch.option, harm[switch.index] * rounded[len(integers) + switch.option])
    return int(np.argmax(np.where(is_open, blame + np.abs(decisions - rounded), -1)))


def split(node: Bounds, chosen: int, value: float) -> list[Bounds]:
    """The parts under, over and at a value. The last is searched first."""
    parts = []
    for lower, upper in ((node.lower[chosen], value - 1), (value + 1, node.upper[chosen]), (value, value)):
        if lower <= upper:
            part = Bounds(node.lower.copy(), node.upper.copy())
            part.lower[chosen] = lower
            part.upper[chosen] = upper
            parts.append(part)
    return parts


def split_on_an_option(task: Task, node: Bounds) -> list[Bounds]:
    """The node with its first open option off and on, or nothing if none is open."""
    is_open = (node.lower < node.upper) & (np.arange(len(node.lower)) >= len(task.form.integers))
    return split(node, int(np.argmax(is_open)), 1) if is_open.any() else []
