"""The curves as a sheet sees them: each is a column, its `height`, that follows straight segments.

A curve that is subtracted is taken upside down, so that more height is always better. One that is both added and
subtracted counts as two bends.
"""

import functools
from typing import NamedTuple, cast

import jax
import numpy as np

from .._base.arrays import Numbers
from .._formulation.curves import OVER, UNDER, Curves
from .._jax.dispatch import runs_in_jax
from .sheet import Entries, Sheet
from .task import Bounds, Task

_SIDES = np.array([OVER, UNDER])
_BLOCK = 16  # positions are evaluated in multiples of this, so that few shapes are traced


class Jet(NamedTuple):
    """Bends at some positions."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def _jets(curves: Curves, positions: Numbers) -> tuple:
    """At each row of positions. The built-in curves take them all at once."""
    is_built_in = not any(family.is_users for family in curves.families)
    evaluate = Curves.exact if is_built_in else _users_jets
    return evaluate(curves, cast(jax.Array, positions))


@runs_in_jax
def _users_jets(curves: Curves, positions: jax.Array) -> tuple:
    return jax.vmap(curves.exact)(positions)


class Bends:
    """A task's bends.

    Attributes:
        curves: which curve each is of.
        sides: and on which side.
        variables: the variable that is its position.
        gains: `[levels, bends]`.
        terms: their entries in the programme's rows. None is negative, and those rows have only a lower bound.
        is_in_methods_row: whether one of those is more than a level's value.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        kinds, self.curves = np.nonzero(task.form.is_bent)
        self.sides = _SIDES[kinds]
        self.variables = task.form.first_curve + self.curves
        self.gains = task.curve_gains[:, self.curves] * (self.sides == OVER)
        self.count = len(self.curves)
        self.terms = self._terms()
        is_methods = self.terms.rows < (task.form.first_value_row or np.inf)
        self.is_in_methods_row = np.isin(np.arange(self.count), self.terms.columns[is_methods])

    def _terms(self) -> Entries:
        numbers = np.cumsum(self.task.form.is_bent).reshape(2, -1) - 1
        parts = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for terms in self.task.curved:
            bends = numbers[int(terms.side == UNDER), terms.places.curves]
            parts.append(Entries(terms.places.rows, bends, terms.side * np.asarray(terms.coefficients)))
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, positions: np.ndarray) -> Jet:
        """Each is `[..., bends]`."""
        if not self.count:
            return Jet(positions, positions, positions)
        rows = positions.reshape(-1, self.count)
        table = np.zeros((-(-len(rows) // _BLOCK) * _BLOCK, *self.task.form.is_bent.shape))
        kinds = (self.sides == UNDER).astype(int)
        table[: len(rows), kinds, self.curves] = rows
        jets = _jets(self.task.curves, table.reshape(-1, table.shape[-1]))
        own = (np.reshape(each, table.shape)[: len(rows), kinds, self.curves] for each in jets)
        return Jet(*(self.sides * each.reshape(positions.shape) for each in own))

    @functools.cached_property
    def inflections(self) -> np.ndarray:
        """Each curve is convex before its own and concave after it. NaN stands for an unknown shape."""
        families = self.task.curves.families
        each = [np.full(family.size, np.nan) if family.inflection is None else family.inflection for family in families]
        return np.concatenate([np.zeros(0), *each])[self.curves]

    def values(self, point: np.ndarray) -> np.ndarray:
        """Every level's true value at a point."""
        return self.task.gains @ point + self.gains @ self.at(point[self.variables]).value

    def rows_at(self, point: np.ndarray) -> np.ndarray:
        """Every row's true value."""
        layout = self.task.form.layout
        values = Entries(layout.rows, layout.columns, self.task.entries).times(point, layout.shape[0])
        return values + self.terms.times(self.at(point[self.variables]).value, len(values))

    def add_heights(self, sheet: Sheet, near: np.ndarray) -> np.ndarray:
        """Add their columns, with their terms in the programme's rows. `near` is where they are expected."""
        anything = Bounds(np.full(self.count, -np.inf), np.full(self.count, np.inf))
        heights = sheet.add_columns(anything, origin=near, scale=self.task.scale[self.variables])
        sheet.add_entries(self.terms.rows, heights[self.terms.columns], self.terms.values)
        return heights

    def gains_on(self, sheet: Sheet, heights: np.ndarray) -> np.ndarray:
        """`[levels, columns]`: the levels' objectives."""
        gains = np.zeros((len(self.gains), sheet.width))
        gains[:, : self.task.gains.shape[1]] = self.task.gains
        gains[:, heights] = self.gains
        return gains
