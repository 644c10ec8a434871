"""A cone as linear rows, with cuts for each tail by itself.

Each tail is its share of the head along a `centre`, plus a `stray`. A centre has a length of 1 or 0, and the
cone says that

    2 centre . strays + sum(stray^2 / head) <= (1 - |centre|^2) head

and each of those squares is a column that lies over some lines. A line through two ratios `a` and `b` of stray to
head is `(a + b) stray - a b head`. With `a = b` it is a tangent, which relaxes the cone, and otherwise a chord, which
keeps within it. Every line passes through the apex, so that is exact.
"""

from typing import NamedTuple

import numpy as np

from .._solver.cones import Cones
from .sheet import Entries, Sheet
from .task import Bounds, Task


class Lines(NamedTuple):
    """Each is `[lines]`."""

    tails: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Units(NamedTuple):
    """Per tail, as shares of its head's scale."""

    stray: np.ndarray
    square: np.ndarray


def sums(cones: Cones, per_tail: np.ndarray) -> np.ndarray:
    return np.bincount(cones.rows.owners, per_tail, len(cones.rows.heads))


def lengths(cones: Cones, per_tail: np.ndarray) -> np.ndarray:
    return np.sqrt(sums(cones, np.square(per_tail)))


def directions(cones: Cones, per_tail: np.ndarray) -> np.ndarray:
    """With unit length, or else 0."""
    own = lengths(cones, per_tail)[cones.rows.owners]
    return per_tail / np.where(own > 0, own, 1)


def tails_at(task: Task, cones: Cones, point: np.ndarray) -> np.ndarray:
    layout = task.form.layout
    values = Entries(layout.rows, layout.columns, task.entries).times(point, layout.shape[0])
    return values[cones.rows.tails] - np.asarray(cones.apex.tails)


def add_cuts(sheet: Sheet, task: Task, cones: Cones, centres: np.ndarray, lines: Lines, units: Units) -> None:
    """A cone that is held has no strays. Its rows are added too, so that every level's sheet has one shape."""
    owners = cones.rows.owners
    heads = cones.rows.spreads[owners]
    is_held = np.asarray(cones.is_held)
    reach = np.where(is_held[owners], 0, np.inf)
    strays = sheet.add_columns(Bounds(-reach, reach), origin=0.0, scale=task.scale[heads] * units.stray)
    squares = sheet.add_columns(Bounds(np.zeros_like(reach), reach), origin=0.0, scale=task.scale[heads] * units.square)

    sheet.fix_rows(cones.rows.tails, np.asarray(cones.apex.tails))
    sheet.fix_rows(cones.rows.heads[np.asarray(cones.is_shut)], 0.0)
    sheet.add_entries(cones.rows.tails, heads, -centres)
    sheet.add_entries(cones.rows.tails, strays, -1.0)

    totals = sheet.add_rows(-np.inf, np.where(is_held, np.inf, 0))
    sheet.add_entries(totals[owners], strays, 2 * centres)
    sheet.add_entries(totals[owners], squares, 1.0)
    sheet.add_entries(totals, cones.rows.spreads, -1.0 * (lengths(cones, centres) == 0))

    rows = sheet.add_rows(np.where(is_held[owners[lines.tails]], -np.inf, 0), np.inf)
    sheet.add_entries(rows, squares[lines.tails], 1.0)
    sheet.add_entries(rows, strays[lines.tails], -(lines.first + lines.second))
    sheet.add_entries(rows, heads[lines.tails], lines.first * lines.second)
