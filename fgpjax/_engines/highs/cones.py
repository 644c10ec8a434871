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
from numpy.typing import ArrayLike

from ..._base.arrays import Either
from ..._problem.cones import Cones
from .instance import Ending
from .lp import LinearProgram
from .task import Bounds, Entries, Task


class Lines(NamedTuple):
    """Each is `[lines]`."""

    tails: np.ndarray
    first: np.ndarray
    second: np.ndarray


def tails_at(task: Task, cones: Cones, point: np.ndarray) -> np.ndarray:
    return task.entries.times(point, task.problem.height)[cones.rows.tails] - cones.apex.tails


def add_cuts(
    lp: LinearProgram, cones: Cones, centres: np.ndarray, lines: Lines, stray_units: ArrayLike, square_units: ArrayLike
) -> None:
    """The units are per tail, as shares of its head's scale.

    A cone that is held has no strays. Its rows are added too, so that every level's LP has one shape.
    """
    owners = cones.rows.owners
    heads = cones.rows.spreads[owners]
    is_held = cones.is_held
    reach = np.where(is_held[owners], 0, np.inf)
    strays = lp.add_columns(Bounds(-reach, reach), origin=0.0, scale=lp.scale[heads] * stray_units)
    squares = lp.add_columns(Bounds(np.zeros_like(reach), reach), origin=0.0, scale=lp.scale[heads] * square_units)

    lp.fix_rows(cones.rows.tails, cones.apex.tails)
    lp.fix_rows(cones.rows.heads[cones.is_shut], 0.0)
    lp.add_entries(cones.rows.tails, heads, -centres)
    lp.add_entries(cones.rows.tails, strays, -1.0)

    totals = lp.add_rows(-np.inf, np.where(is_held, np.inf, 0))
    lp.add_entries(totals[owners], strays, 2 * centres)
    lp.add_entries(totals[owners], squares, 1.0)
    lp.add_entries(totals, cones.rows.spreads, -1.0 * (cones.rows.norms(centres) == 0))

    rows = lp.add_rows(np.where(is_held[owners[lines.tails]], -np.inf, 0), np.inf)
    lp.add_entries(rows, squares[lines.tails], 1.0)
    lp.add_entries(rows, strays[lines.tails], -(lines.first + lines.second))
    lp.add_entries(rows, heads[lines.tails], lines.first * lines.second)


# A level's cones are solved exactly through polyhedra, whose facets crowd closer around the plan in each round.
# They lie inside the cones, on chords, so that every plan is feasible. But chords prove nothing where there is no plan,
# or where it is at the apex. There the next round takes tangents, whose multipliers are always admissible.


# A polyhedron's ratios on each side.
_NEAR = 8  # which at most double
_FAR = 6  # and go on to the widest
_WIDEST = 2.0  # that a stray can be

# Its narrowest ratio.
_COARSEST = 2.0**-7
_FINEST = 2.0**-25  # under this, HiGHS would drop the squares' entries
_ZOOM = 64.0  # under the last move
_SETTLED = 4 * _FINEST

_HOLDS = 1e-10  # of a head's scale, or of its dual


class ConePolyhedra:
    """For one level."""

    def __init__(self, task: Task, cones: Cones, near: np.ndarray) -> None:
        self.task = task
        self.cones = cones
        self.owners = cones.rows.owners
        self.is_open = ~cones.is_held
        guessed = cones.rows.directions(np.nan_to_num(tails_at(task, cones, near)))
        self.centres = np.where(self.is_open[self.owners], guessed, cones.rays)
        self.pulls = self.centres  # where the last multipliers pointed
        self.widths = np.full(len(self.is_open), _COARSEST)
        self.takes_tangents: Either = np.zeros(len(self.is_open), bool)
        self.is_settled = False

    def add_to(self, lp: LinearProgram) -> None:
        ratios = _ratios(self.widths)[:, self.owners]
        before = np.where(self.takes_tangents[self.owners], ratios, np.pad(ratios[:-1], ((1, 0), (0, 0))))
        tails = np.tile(np.arange(len(self.owners)), 2 * len(ratios))
        lines = Lines(tails, np.append(before, -before), np.append(ratios, -ratios))
        first = len(lp.entries.rows)
        add_cuts(lp, self.cones, self.centres, lines, stray_units=1.0, square_units=ratios[0])
        self.added = Entries(*(each[first:] for each in lp.entries))
        self.width = lp.width

    def with_true_multipliers(self, multipliers: np.ndarray) -> np.ndarray:
        """A head's own row takes all that the cuts ask of its variable."""
        duals = multipliers.copy()
        duals[self.cones.rows.heads] += self.added.transposed_times(multipliers, self.width)[self.cones.rows.spreads]
        return duals

    def learn(self, ending: Ending, point: np.ndarray, multipliers: np.ndarray) -> None:
        """Fit the next round's polyhedra to how this one ended, or see that none is needed."""
        if ending == Ending.OPTIMAL:
            self._follow(point, multipliers)
            return
        was = self.takes_tangents
        if ending == Ending.INFEASIBLE:
            self.takes_tangents = self.is_open
        else:  # tangents can leave a level unbounded
            self.centres = np.where(was[self.owners], self.pulls, self.centres)
            self.takes_tangents = np.zeros_like(was)
        self.is_settled = np.array_equal(was, self.takes_tangents)

    def _follow(self, point: np.ndarray, multipliers: np.ndarray) -> None:
        cones = self.cones
        heads = point[self.cones.rows.spreads]
        scale = self.task.scale[self.cones.rows.spreads]
        tails = tails_at(self.task, cones, point)
        pulls = multipliers[cones.rows.tails]
        duals = -multipliers[cones.rows.heads]
        is_at_apex = heads <= _HOLDS * scale
        is_broken = cones.rows.norms(tails) - heads > _HOLDS * np.maximum(scale, heads)
        is_unproved = cones.rows.norms(pulls) > duals * (1 + _HOLDS)

        turns = self.is_open & ~is_at_apex & (is_broken | (duals > 0))
        centres = np.where(turns[self.owners], cones.rows.directions(tails), self.centres)
        moves = np.zeros(len(heads))
        np.maximum.at(moves, self.owners, np.abs(centres - self.centres))
        is_moving = turns & (is_broken | (self.widths > _FINEST) | (moves > _SETTLED))
        needs_tangents = self.is_open & is_at_apex & is_unproved & ~self.takes_tangents

        self.is_settled = not np.any(is_moving | needs_tangents)
        self.centres = centres
        self.pulls = cones.rows.directions(pulls)
        self.widths = np.where(turns, np.clip(np.maximum(moves, self.widths) / _ZOOM, _FINEST, _COARSEST), self.widths)
        self.takes_tangents = needs_tangents | (self.takes_tangents & is_at_apex)


def _ratios(narrowest: np.ndarray) -> np.ndarray:
    """`[ratios, cones]`, rising."""
    growth = np.minimum(2, (_WIDEST / narrowest) ** (1 / (_NEAR + _FAR - 1)))
    near = narrowest * growth ** np.arange(_NEAR)[:, None]
    return np.vstack([near, np.geomspace(near[-1], _WIDEST, _FAR + 1)[1:]])


# Tangents that lie outside the cones, for the search. More are added where its plans lie.


# Ratios of a tail to its head, in units of what each is when all of a cone's are equal.
_FIRST_RATIOS = 8  # on each side
_LEAST_RATIO = 0.2
_OFFSETS = np.array([0, 1, -1, 1 / 8, -1 / 8, 1 / 64, -1 / 64]) / 16  # around a plan
_NEAREST = 1e-5  # ratios that are closer are one

_CONE_HOLDS = 5e-9  # of a head's scale


class OuterApproximation:
    def __init__(self, task: Task, cones: Cones) -> None:
        self.task = task
        self.cones = cones
        owners = cones.rows.owners
        self.unit = 1 / np.sqrt(cones.rows.sums(np.ones(len(owners))))[owners]
        first = np.geomspace(_LEAST_RATIO * self.unit, 1, _FIRST_RATIOS)
        self.ratios = np.vstack([first, -first])  # [samples, tails], with NaN for none

    def add_to(self, lp: LinearProgram) -> None:
        samples, tails = np.nonzero(~np.isnan(self.ratios))
        ratios = self.ratios[samples, tails]
        centres = np.zeros_like(self.unit)
        add_cuts(lp, self.cones, centres, Lines(tails, ratios, ratios), self.unit, self.unit**2)

    def are_broken(self, point: np.ndarray) -> np.ndarray:
        """Per cone."""
        spreads = self.cones.rows.spreads
        excess = self.cones.rows.norms(tails_at(self.task, self.cones, point)) - point[spreads]
        return excess > _CONE_HOLDS * self.task.scale[spreads]

    def refine(self, point: np.ndarray, is_wanted: np.ndarray | bool, *, with_neighbours: bool) -> bool:
        """Add some cones' tangents at a plan. Return whether any was new."""
        centres = self.cones.rows.directions(tails_at(self.task, self.cones, point))
        is_wanted = np.broadcast_to(is_wanted, len(self.cones.rows.spreads))[self.cones.rows.owners]
        count = len(self.ratios)
        for offset in _OFFSETS if with_neighbours else _OFFSETS[:1]:
            new = centres + offset * self.unit
            distances = np.minimum(np.nanmin(np.abs(self.ratios - new), axis=0), np.abs(new))
            is_new = is_wanted & (distances > max(_NEAREST, abs(offset) / 2) * self.unit)
            if is_new.any():
                self.ratios = np.vstack([self.ratios, np.where(is_new, new, np.nan)])
        return len(self.ratios) > count
