"""A programme's choices as yes/no columns, one for each option.

`Decisions` are the whole numbers followed by those. A node of the search is an interval for each.
"""

import numpy as np

from .._formulation.record import Switches
from .sheet import Entries, Sheet
from .task import Bounds, Region, Task


def root_node(task: Task) -> Bounds:
    integers = task.form.integers
    options = int(task.form.options.sum())
    lower = np.append(task.implied.lower[integers], np.zeros(options))
    return Bounds(lower, np.append(task.implied.upper[integers], np.ones(options)))


def under_decisions(task: Task, region: Region, decisions: np.ndarray) -> Region:
    return within_node(task, region, Bounds(decisions, decisions))


def within_node(task: Task, region: Region, node: Bounds) -> Region:
    """A region with a node's whole numbers, and the bounds that its settled options switch on."""
    if not len(node.lower):
        return region
    integers = task.form.integers
    variables, rows = (Bounds(bounds.lower.copy(), bounds.upper.copy()) for bounds in (region.variables, region.rows))
    variables.lower[integers] = node.lower[: len(integers)]
    variables.upper[integers] = node.upper[: len(integers)]
    for switch in task.switches:
        is_on = node.lower[len(integers) + switch.option] == 1
        bounds = rows if switch.on_row else variables
        tighten, side = (np.minimum, bounds.upper) if switch.is_upper else (np.maximum, bounds.lower)
        tighten.at(side, switch.index[is_on], switch.value[is_on])
    return Region(variables, rows, region.cones)


def add_choices(sheet: Sheet, task: Task, node: Bounds) -> np.ndarray:
    """Add the options' columns and rows. Return the column of every decision."""
    form = task.form
    if not len(form.options):
        return form.integers
    own = sheet.entries
    columns = sheet.add_binaries(Bounds(*(bound[len(form.integers) :] for bound in node)))
    sheet.add_entries(np.repeat(sheet.add_rows(np.ones(len(form.options)), 1.0), form.options), columns, 1.0)
    for switch in task.switches:
        _add_switch(sheet, switch, _switched_sums(own, switch), columns[switch.option])
    return np.append(form.integers, columns)


def with_kinks_on_their_terms(
    task: Task, sheet: Sheet, point: np.ndarray, decisions: np.ndarray, node: Bounds
) -> np.ndarray:
    """The decisions, with each kink on its largest term. Where it has no cap, nothing ties its options to the point."""
    form = task.form
    first = len(form.integers)
    choice = np.repeat(np.arange(len(form.options)), form.options)
    is_kink = np.ones(len(form.options), bool)  # they alone switch nothing but rows
    for switch in task.switches:
        is_kink[choice[switch.option]] &= switch.on_row
    if not is_kink.any():
        return decisions

    gaps = np.zeros(len(choice))
    values = sheet.entries.times(point, sheet.height)
    for switch in task.switches:
        if switch.on_row:
            gaps[switch.option] = values[switch.index] - switch.value
    gaps = np.select([node.lower[first:] == 1, node.upper[first:] == 0], [-np.inf, np.inf], gaps)
    least = np.lexsort((-decisions[first:], gaps, choice))[np.cumsum(form.options) - form.options]
    is_least = np.isin(np.arange(len(choice)), least)
    return np.append(decisions[:first], np.where(is_kink[choice], is_least, decisions[first:]))


def _switched_sums(entries: Entries, switch: Switches) -> Entries:
    """What each of the switch's bounds is on, as a row."""
    count = len(switch.index)
    if not switch.on_row:
        return Entries(np.arange(count), switch.index, np.ones(count))
    rows, columns, values = entries.where(np.isin(entries.rows, switch.index))
    order = np.argsort(switch.index)
    return Entries(order[np.searchsorted(switch.index[order], rows)], columns, values)


def _add_switch(sheet: Sheet, switch: Switches, sums: Entries, binaries: np.ndarray) -> None:
    """`sum >= value` becomes `sum >= least + (value - least) * binary`. With no least, the search must branch on it."""
    sign = -1.0 if switch.is_upper else 1.0
    sums = sums._replace(values=sign * sums.values)
    least = sums.ranges(sheet.reach, len(binaries)).lower
    steps = sign * switch.value - least
    is_open = sheet.variables.lower[binaries] < sheet.variables.upper[binaries]  # or else the region has it exactly
    is_useful = is_open & np.isfinite(least) & (steps > 0)
    rows = sheet.add_rows(np.where(is_useful, least, -np.inf), np.inf)
    sheet.add_entries(rows[sums.rows], sums.columns, sums.values)
    sheet.add_entries(rows[is_useful], binaries[is_useful], -steps[is_useful])
