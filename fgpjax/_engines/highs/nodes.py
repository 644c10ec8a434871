"""A problem's choices as yes/no columns, one for each option.

The decisions are the whole numbers followed by those. A node of the search is an interval for each.
"""

import numpy as np

from ..._certify.tolerances import ARITHMETIC
from ..._problem.record import Switches
from .lp import LinearProgram
from .task import Bounds, Domain, Entries, Task


def root_node(task: Task) -> Bounds:
    integers = task.integers
    options = int(task.problem.options.sum())
    lower = np.append(task.implied.lower[integers], np.zeros(options))
    return Bounds(lower, np.append(task.implied.upper[integers], np.ones(options)))


def under_decisions(task: Task, region: Domain, decisions: np.ndarray) -> Domain:
    return within_node(task, region, Bounds(decisions, decisions))


def within_node(task: Task, region: Domain, node: Bounds) -> Domain:
    """A region with a node's whole numbers, and the bounds that its settled options switch on."""
    if not len(node.lower):
        return region
    integers = task.integers
    variables, rows = (Bounds(bounds.lower.copy(), bounds.upper.copy()) for bounds in (region.variables, region.rows))
    variables.lower[integers] = node.lower[: len(integers)]
    variables.upper[integers] = node.upper[: len(integers)]
    for switch in task.switches:
        is_on = node.lower[len(integers) + switch.option] == 1
        bounds = rows if switch.on_row else variables
        tighten, side = (np.minimum, bounds.upper) if switch.is_upper else (np.maximum, bounds.lower)
        tighten.at(side, switch.index[is_on], switch.value[is_on])
    return Domain(variables, rows, region.cones)


def add_choices(lp: LinearProgram, task: Task, node: Bounds) -> np.ndarray:
    """Add the options' columns and rows. Return the column of every decision."""
    if not len(task.problem.options):
        return task.integers
    own = lp.entries
    columns = lp.add_binaries(Bounds(*(bound[len(task.integers) :] for bound in node)))
    lp.add_entries(np.repeat(lp.add_rows(np.ones(len(task.problem.options)), 1.0), task.problem.options), columns, 1.0)
    for switch in task.switches:
        _add_switch(lp, switch, _switched_sums(own, switch), columns[switch.option])
    return np.append(task.integers, columns)


def with_kinks_on_their_terms(
    task: Task, lp: LinearProgram, point: np.ndarray, decisions: np.ndarray, node: Bounds
) -> np.ndarray:
    """The decisions, with each kink on its largest term. Where it has no cap, nothing ties its options to the point."""
    first = len(task.integers)
    choice = np.repeat(np.arange(len(task.problem.options)), task.problem.options)
    is_kink = np.ones(len(task.problem.options), bool)  # they alone switch nothing but rows
    for switch in task.switches:
        is_kink[choice[switch.option]] &= switch.on_row
    if not is_kink.any():
        return decisions

    gaps = np.zeros(len(choice))
    values = lp.entries.times(point, lp.height)
    for switch in task.switches:
        if switch.on_row:
            gaps[switch.option] = values[switch.index] - switch.value
    gaps = np.select([node.lower[first:] == 1, node.upper[first:] == 0], [-np.inf, np.inf], gaps)
    least = np.lexsort((-decisions[first:], gaps, choice))[np.cumsum(task.problem.options) - task.problem.options]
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


def _add_switch(lp: LinearProgram, switch: Switches, sums: Entries, binaries: np.ndarray) -> None:
    """`sum >= value` becomes `sum >= least + (value - least) * binary`. With no least, the search must branch on it."""
    sign = -1.0 if switch.is_upper else 1.0
    sums = sums._replace(values=sign * sums.values)
    least = sums.ranges(lp.reach, len(binaries)).lower
    steps = sign * switch.value - least
    is_open = lp.variables.lower[binaries] < lp.variables.upper[binaries]  # or else the region has it exactly
    is_useful = is_open & np.isfinite(least) & (steps > 0)
    rows = lp.add_rows(np.where(is_useful, least, -np.inf), np.inf)
    lp.add_entries(rows[sums.rows], sums.columns, sums.values)
    lp.add_entries(rows[is_useful], binaries[is_useful], -steps[is_useful])


# Hold whole numbers to the certificate's standard, and split a node whose candidate does not meet it.


_SPARE = 0.9  # of a row's rounding


def _whole_rows(task: Task, lp: LinearProgram) -> np.ndarray:
    """Which have nothing but whole numbers."""
    return ~lp.has_continuous_part & ~task.functions.varying_rows


def largest_in_whole_rows(task: Task, region: Domain) -> float:
    lp = LinearProgram(task, region)
    return float(np.max(np.abs(lp.entries.values), initial=0, where=_whole_rows(task, lp)[lp.entries.rows]))


def breaks_fixed_row(task: Task, region: Domain) -> bool:
    """Whether bounds cross, or a row has only whole numbers, and they cannot meet it. HiGHS would forgive a little."""
    if any(np.any(bounds.lower > bounds.upper) for bounds in (region.variables, region.rows)):
        return True
    lp = LinearProgram(task, region)
    least, most = lp.entries.ranges(lp.variables, lp.height)
    sizes = np.maximum(*map(np.abs, lp.variables))
    rounding = (ARITHMETIC + task.rounding) * lp.entries.term_sizes(sizes, lp.height)
    is_out_of_reach = (least > region.rows.upper + rounding) | (most < region.rows.lower - rounding)
    return bool(np.any(_whole_rows(task, lp) & is_out_of_reach))


def with_room_at(task: Task, region: Domain, point: np.ndarray) -> Domain:
    """Widen the rows by most of what the certificate allows at a point for their sums, and for arriving in 32 bits."""
    return _widened(region, (ARITHMETIC + task.rounding) * task.entries.term_sizes(point, task.problem.height))


def with_room_in_whole_rows(task: Task, region: Domain) -> Domain:
    """Widen the rows of whole numbers for arriving in 32 bits. A search would exploit such room in any other row."""
    lp = LinearProgram(task, region)
    reach = np.nan_to_num(np.maximum(*map(np.abs, lp.reach)), posinf=0)
    return _widened(region, task.rounding * lp.entries.term_sizes(reach, lp.height) * _whole_rows(task, lp))


def _widened(region: Domain, rounding: np.ndarray) -> Domain:
    room = _SPARE * rounding
    return region._replace(rows=Bounds(region.rows.lower - room, region.rows.upper + room))


def culprit(task: Task, region: Domain, node: Bounds, point: np.ndarray, decisions: np.ndarray) -> int | None:
    """The open decision that has most to do with the rows that the rounded point breaks, or None if none is open."""
    is_open = node.lower < node.upper
    if not is_open.any():
        return None
    integers = task.integers
    rounded = np.round(decisions)
    point = point.copy()
    point[integers] = rounded[: len(integers)]
    lp = LinearProgram(task, under_decisions(task, region, rounded))
    sizes = lp.entries.sizes()

    reached = lp.entries.times(point, lp.height)
    misses = np.where(task.functions.varying_rows, 0, np.abs(reached - lp.rows.clip(reached)))
    moves = sizes.times(np.where(lp.is_whole, ARITHMETIC * np.abs(point), lp.scale), lp.height)
    harm = np.where(misses > 0, misses / (moves + misses), 0)

    largest = sizes.where(lp.is_whole[sizes.columns]).largest(lp.height)
    blame = np.zeros(len(decisions))
    blame[: len(integers)] = sizes.transposed_times(harm / np.where(largest > 0, largest, 1), lp.width)[integers]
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
    is_open = (node.lower < node.upper) & (np.arange(len(node.lower)) >= len(task.integers))
    return split(node, int(np.argmax(is_open)), 1) if is_open.any() else []
