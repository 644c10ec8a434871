"""A linear programme under construction, in the user's units."""

import numpy as np
from numpy.typing import ArrayLike

from ..._certify.tolerances import ARITHMETIC
from .instance import HighsModel
from .task import Bounds, Domain, Entries, Task


class LinearProgram:
    """Its first columns and rows are the problem's."""

    def __init__(self, task: Task, region: Domain) -> None:
        self.entries = task.entries
        self.variables = region.variables
        self.rows = region.rows
        self.implied = task.implied
        self.origin = task.origin
        self.scale = task.scale
        self.is_whole = task.problem.integer

    @property
    def height(self) -> int:
        return len(self.rows.lower)

    @property
    def width(self) -> int:
        return len(self.scale)

    @property
    def reach(self) -> Bounds:
        """Where the columns can be."""
        return Bounds(*map(self.variables.clip, self.implied))

    @property
    def has_continuous_part(self) -> np.ndarray:
        """For each row."""
        return np.bincount(self.entries.rows, ~self.is_whole[self.entries.columns], self.height) > 0

    def add_columns(self, bounds: Bounds, *, origin: ArrayLike, scale: ArrayLike, is_whole: bool = False) -> np.ndarray:
        """Return their numbers."""
        count = len(bounds.lower)
        numbers = self.width + np.arange(count)
        if not count:
            return numbers
        self.variables = Bounds(*map(np.append, self.variables, bounds))
        self.implied = Bounds(*map(np.append, self.implied, bounds))
        self.origin = np.append(self.origin, np.broadcast_to(origin, count))
        self.scale = np.append(self.scale, np.broadcast_to(scale, count))
        self.is_whole = np.append(self.is_whole, np.full(count, is_whole))
        return numbers

    def add_binaries(self, bounds: Bounds) -> np.ndarray:
        return self.add_columns(bounds, origin=0.0, scale=1.0, is_whole=True)

    def add_rows(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        """Return their numbers."""
        first = self.height
        self.rows = Bounds(*map(np.append, self.rows, np.broadcast_arrays(lower, upper)))
        return np.arange(first, self.height)

    def fix_rows(self, rows: np.ndarray, values: ArrayLike) -> None:
        self.rows = Bounds(*(bound.copy() for bound in self.rows))
        for bound in self.rows:
            bound[rows] = values

    def add_definitions(self, columns: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """Rows that make each column its first value, plus whatever is then subtracted in its row."""
        rows = self.add_rows(firsts, firsts)
        self.add_entries(rows, columns, 1.0)
        return rows

    def add_entries(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        new = np.broadcast_arrays(rows, columns, values)
        if new[0].size:
            self.entries = Entries(*map(np.append, self.entries, new))


# HiGHS drops an entry of 1e-9 or less, refuses one of 1e15 or more, and takes a bound or a cost of 1e20 as infinite.
# Its tolerances are absolute, and lose their meaning well inside those limits. So it is shown none of the user's units.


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

    def __init__(self, lp: LinearProgram, *, zoom: float = 1.0) -> None:
        self.lp = lp
        is_settled = lp.is_whole & (lp.variables.lower == lp.variables.upper)
        self.is_whole = lp.is_whole & ~is_settled
        self.origin = np.where(lp.is_whole, lp.variables.clip(0), lp.origin)
        self.scale = np.where(lp.is_whole, 1.0, power_of_two(lp.scale) / zoom)
        self.shift = lp.entries.times(self.origin, lp.height)

        rows, columns, values = lp.entries.where(~is_settled[lp.entries.columns])
        values = values * self.scale[columns]
        self.row_scale = 1 / power_of_two(self._measures(Entries(rows, columns, np.abs(values))))
        entries = Entries(rows, columns, values * self.row_scale[rows])
        is_kept = self._are_kept(entries.sizes())
        self.entries = entries.where(is_kept)
        self.left_out = entries.where(~is_kept)

    def _are_kept(self, sizes: Entries) -> np.ndarray:
        largest = sizes.largest(self.lp.height)
        least = np.maximum(_SMALLEST_ENTRY, largest / self.widest_ratio)
        return (sizes.values >= least[sizes.rows]) & (largest <= _LARGEST_ENTRY)[sizes.rows]

    def _measures(self, sizes: Entries) -> np.ndarray:
        """Each row's continuous part, or else its least step, its fixed terms, or how far 0 is from its bounds."""
        height = self.lp.height
        on_whole = self.is_whole[sizes.columns]
        continuous = sizes.where(~on_whole)
        lengths = np.sqrt(np.bincount(continuous.rows, np.square(continuous.values), height))
        steps = np.full(height, np.inf)
        np.minimum.at(steps, sizes.rows[on_whole], sizes.values[on_whole])
        fixed = self.lp.entries.term_sizes(self.origin, height)
        misses = np.abs(self.lp.rows.clip(0))
        return np.select([lengths > 0, np.isfinite(steps), fixed > 0, misses > 0], [lengths, steps, fixed, misses], 1.0)

    def model(self, lp: LinearProgram, costs: np.ndarray) -> HighsModel:
        """`lp` may differ in its bounds from the one that was scaled. The costs are scaled already."""
        variables = _within_sight(self._shifted(lp.variables))
        rows = _within_sight(self._row_bounds(lp.rows))
        return HighsModel(self.entries, variables, rows, costs, self.is_whole)

    def _shifted(self, bounds: Bounds) -> Bounds:
        return Bounds(*((bound - self.origin) / self.scale for bound in bounds))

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
        least, most = self.left_out.ranges(self._shifted(self.lp.reach), len(lower))
        room = self._rounding()
        return Bounds(lower - most - room, upper - least + room)

    def _rounding(self) -> np.ndarray:
        """That of the whole numbers' terms in the bounds of a row with a continuous part, where HiGHS would feel it."""
        lp = self.lp
        terms = lp.entries.term_sizes(self.origin * lp.is_whole, lp.height)
        rounding = ARITHMETIC * terms * self.row_scale
        return np.where(lp.has_continuous_part & (rounding > _UNFELT), rounding, 0)


def _within_sight(bounds: Bounds) -> Bounds:
    """A bound that is out of sight is dropped if it is loose, and drawn in if it is not. Both only relax it."""
    lower = np.where(bounds.lower < -_FARTHEST_BOUND, -np.inf, np.minimum(bounds.lower, _FARTHEST_BOUND))
    upper = np.where(bounds.upper > _FARTHEST_BOUND, np.inf, np.maximum(bounds.upper, -_FARTHEST_BOUND))
    return Bounds(lower, upper)
