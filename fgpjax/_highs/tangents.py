"""Tangents that lie outside the cones, for the search. More are added where its plans lie."""

import numpy as np

from .._solver.cones import Cones
from .cuts import Lines, Units, add_cuts, directions, lengths, sums, tails_at
from .sheet import Sheet
from .task import Task

# Ratios of a tail to its head, in units of what each is when all of a cone's are equal.
_FIRST_RATIOS = 8  # on each side
_LEAST_RATIO = 0.2
_FAN = np.array([0, 1, -1, 1 / 8, -1 / 8, 1 / 64, -1 / 64]) / 16  # around a plan
_NEAREST = 1e-5  # ratios that are closer are one

_HOLDS = 5e-9  # of a head's scale


class Tangents:
    def __init__(self, task: Task, cones: Cones) -> None:
        self.task = task
        self.cones = cones
        owners = cones.rows.owners
        self.unit = 1 / np.sqrt(sums(cones, np.ones(len(owners))))[owners]
        first = np.geomspace(_LEAST_RATIO * self.unit, 1, _FIRST_RATIOS)
        self.ratios = np.vstack([first, -first])  # [samples, tails], with NaN for none

    def add_to(self, sheet: Sheet) -> None:
        samples, tails = np.nonzero(~np.isnan(self.ratios))
        ratios = self.ratios[samples, tails]
        centres = np.zeros_like(self.unit)
        add_cuts(sheet, self.task, self.cones, centres, Lines(tails, ratios, ratios), Units(self.unit, self.unit**2))

    def are_broken(self, point: np.ndarray) -> np.ndarray:
        """Per cone."""
        spreads = self.cones.rows.spreads
        excess = lengths(self.cones, tails_at(self.task, self.cones, point)) - point[spreads]
        return excess > _HOLDS * self.task.scale[spreads]

    def refine(self, point: np.ndarray, is_wanted: np.ndarray | bool, *, with_fan: bool) -> bool:
        """Add some cones' tangents at a plan. Return whether any was new."""
        centres = directions(self.cones, tails_at(self.task, self.cones, point))
        is_wanted = np.broadcast_to(is_wanted, len(self.cones.rows.spreads))[self.cones.rows.owners]
        count = len(self.ratios)
        for offset in _FAN if with_fan else _FAN[:1]:
            new = centres + offset * self.unit
            distances = np.minimum(np.nanmin(np.abs(self.ratios - new), axis=0), np.abs(new))
            is_new = is_wanted & (distances > max(_NEAREST, abs(offset) / 2) * self.unit)
            if is_new.any():
                self.ratios = np.vstack([self.ratios, np.where(is_new, new, np.nan)])
        return len(self.ratios) > count
