"""A sheet as HiGHS gets it.

HiGHS takes an entry of 1e-9 or less as 0, refuses one of 1e15 or more, and takes a bound or a cost of 1e20 as infinite.
Its tolerances are absolute, and lose their meaning well inside those limits. So it is shown none of the user's units.
"""

import numpy as np

from .._formulation.yardstick import ARITHMETIC
from .sheet import Entries, Sheet
from .task import Bounds

_SMALLEST_ENTRY = 2e-9
_LARGEST_ENTRY = 1e9  # a row with a larger one is left out
_FARTHEST_BOUND = 1e13
_UNFELT = 1e-10  # a rounding error that every tolerance of HiGHS's forgives


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    """The nearest. Scaling by one rounds nothing, so HiGHS can still tell that a row's coefficients are whole."""
    return np.exp2(np.round(np.log2(sizes)))


class Scaled:
    """Each continuous variable, and each row with one, runs to about `zoom`. No whole number is scaled.

    Whole numbers that are fixed go into the rows' bounds, so that a big M hides nothing.
    """

    widest_ratio = np.inf  # of the entries that are kept in a row

    def __init__(self, sheet: Sheet, *, zoom: float = 1.0) -> None:
        self.sheet = sheet
        is_settled = sheet.is_whole & (sheet.variables.lower == sheet.variables.upper)
        self.is_whole = sheet.is_whole & ~is_settled
        self.origin = np.where(sheet.is_whole, sheet.variables.clip(0), sheet.origin)
        self.scale = np.where(sheet.is_whole, 1.0, power_of_two(sheet.scale) / zoom)
        self.shift = sheet.entries.times(self.origin, sheet.height)

        rows, columns, values = sheet.entries.where(~is_settled[sheet.entries.columns])
        values = values * self.scale[columns]
        self.row_scale = 1 / power_of_two(self._measures(Entries(rows, columns, np.abs(values))))
        entries = Entries(rows, columns, values * self.row_scale[rows])
        is_kept = self._are_kept(entries.sizes())
        self.entries = entries.where(is_kept)
        self.left_out = entries.where(~is_kept)

    def _are_kept(self, sizes: Entries) -> np.ndarray:
        largest = sizes.largest(self.sheet.height)
        least = np.maximum(_SMALLEST_ENTRY, largest / self.widest_ratio)
        return (sizes.values >= least[sizes.rows]) & (largest <= _LARGEST_ENTRY)[sizes.rows]

    def _measures(self, sizes: Entries) -> np.ndarray:
        """Each row's continuous part, or else its least step, or else the terms that are fixed in it."""
        height = self.sheet.height
        on_whole = self.is_whole[sizes.columns]
        continuous = sizes.where(~on_whole)
        lengths = np.sqrt(np.bincount(continuous.rows, np.square(continuous.values), height))
        steps = np.full(height, np.inf)
        np.minimum.at(steps, sizes.rows[on_whole], sizes.values[on_whole])
        fixed = self.sheet.entries.sizes().times(np.abs(self.origin), height)
        return np.select([lengths > 0, np.isfinite(steps), fixed > 0], [lengths, steps, fixed], _sizes(self.sheet.rows))

    def variables(self, bounds: Bounds) -> Bounds:
        return _within_sight(self._shifted(bounds))

    def _shifted(self, bounds: Bounds) -> Bounds:
        return Bounds(*((bound - self.origin) / self.scale for bound in bounds))

    def rows(self, bounds: Bounds) -> Bounds:
        return _within_sight(self._row_bounds(bounds))

    def _row_bounds(self, bounds: Bounds) -> Bounds:
        return Bounds(*((bound - self.shift) * self.row_scale for bound in bounds))

    def located(self, point: np.ndarray, bounds: Bounds) -> np.ndarray:
        """A scaled point in the user's units, exactly on a bound where it should be."""
        lower, upper = self._shifted(bounds)
        inside = bounds.clip(self.origin + self.scale * point)
        return np.where(point <= lower, bounds.lower, np.where(point >= upper, bounds.upper, inside))


class ScaledForSearch(Scaled):
    """Always a relaxation: the entries that are left out widen the rows' bounds, as does the rounding of the shift."""

    widest_ratio = 1e9  # past 1e10 HiGHS's presolve can hang, or give NaN

    def _row_bounds(self, bounds: Bounds) -> Bounds:
        lower, upper = super()._row_bounds(bounds)
        least, most = self.left_out.ranges(self._shifted(self.sheet.reach), len(lower))
        room = self._rounding()
        return Bounds(lower - most - room, upper - least + room)

    def _rounding(self) -> np.ndarray:
        """That of the whole numbers' terms in the bounds of a row with a continuous part, where HiGHS would feel it."""
        sheet = self.sheet
        terms = sheet.entries.sizes().times(np.abs(self.origin) * sheet.is_whole, sheet.height)
        rounding = ARITHMETIC * terms * self.row_scale
        return np.where(sheet.has_continuous_part & (rounding > _UNFELT), rounding, 0)


def _sizes(bounds: Bounds) -> np.ndarray:
    """How far 0 is from each interval, or 1 if it is inside."""
    distances = np.abs(bounds.clip(0))
    return np.where(distances > 0, distances, 1.0)


def _within_sight(bounds: Bounds) -> Bounds:
    """A bound that is out of sight is dropped if it is loose, and drawn in if it is not. Both only relax it."""
    lower = np.where(bounds.lower < -_FARTHEST_BOUND, -np.inf, np.minimum(bounds.lower, _FARTHEST_BOUND))
    upper = np.where(bounds.upper > _FARTHEST_BOUND, np.inf, np.maximum(bounds.upper, -_FARTHEST_BOUND))
    return Bounds(lower, upper)
