"""The cuts by which a level's cones are solved exactly: a fan on both sides of the last plan, narrowing each round.

Chords are the rule, so that every plan is feasible, even among ties. But they prove nothing where there is no plan, or
where it is at the apex. There the next round takes tangents, whose multipliers are always admissible.
"""

import numpy as np

from .._solver.cones import Cones
from .cuts import Lines, Units, add_cuts, directions, lengths, tails_at
from .instance import Ending
from .sheet import Entries, Sheet
from .task import Task

# A fan's ratios on each side.
_NEAR = 8  # which at most double
_FAR = 6  # and go on to the widest
_WIDEST = 2.0  # that a stray can be

# Its narrowest ratio.
_COARSEST = 2.0**-7
_FINEST = 2.0**-25  # under this, HiGHS would drop the squares' entries
_ZOOM = 64.0  # under the last move
_SETTLED = 4 * _FINEST

_HOLDS = 1e-10  # of a head's scale, or of its price


class Fans:
    """For one level."""

    def __init__(self, task: Task, cones: Cones, near: np.ndarray) -> None:
        self.task = task
        self.cones = cones
        self.owners = cones.rows.owners
        self.is_open = ~np.asarray(cones.is_held)
        guessed = directions(cones, np.nan_to_num(tails_at(task, cones, near)))
        self.centres = np.where(self.is_open[self.owners], guessed, cones.rays)
        self.pulls = self.centres  # where the last multipliers pointed
        self.widths = np.full(len(self.is_open), _COARSEST)
        self.takes_tangents = np.zeros(len(self.is_open), bool)
        self.is_settled = False

    def add_to(self, sheet: Sheet) -> None:
        ratios = _ratios(self.widths)[:, self.owners]
        before = np.where(self.takes_tangents[self.owners], ratios, np.pad(ratios[:-1], ((1, 0), (0, 0))))
        tails = np.tile(np.arange(len(self.owners)), 2 * len(ratios))
        lines = Lines(tails, np.append(before, -before), np.append(ratios, -ratios))
        first = len(sheet.entries.rows)
        add_cuts(sheet, self.task, self.cones, self.centres, lines, Units(np.ones(len(self.owners)), ratios[0]))
        self.added = Entries(*(each[first:] for each in sheet.entries))
        self.width = sheet.width

    def with_true_prices(self, multipliers: np.ndarray) -> np.ndarray:
        """A head's own row takes all that the cuts ask of its variable."""
        prices = multipliers.copy()
        prices[self.cones.rows.heads] += self.added.transposed_times(multipliers, self.width)[self.cones.rows.spreads]
        return prices

    def learn(self, ending: Ending, point: np.ndarray, multipliers: np.ndarray) -> None:
        """Fit the next round's fans to how this one ended, or see that none is needed."""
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
        prices = -multipliers[cones.rows.heads]
        is_at_apex = heads <= _HOLDS * scale
        is_broken = lengths(cones, tails) - heads > _HOLDS * np.maximum(scale, heads)
        is_unproved = lengths(cones, pulls) > prices * (1 + _HOLDS)

        turns = self.is_open & ~is_at_apex & (is_broken | (prices > 0))
        centres = np.where(turns[self.owners], directions(cones, tails), self.centres)
        moves = np.zeros(len(heads))
        np.maximum.at(moves, self.owners, np.abs(centres - self.centres))
        is_moving = turns & (is_broken | (self.widths > _FINEST) | (moves > _SETTLED))
        needs_tangents = self.is_open & is_at_apex & is_unproved & ~self.takes_tangents

        self.is_settled = not np.any(is_moving | needs_tangents)
        self.centres = centres
        self.pulls = directions(cones, pulls)
        self.widths = np.where(turns, np.clip(np.maximum(moves, self.widths) / _ZOOM, _FINEST, _COARSEST), self.widths)
        self.takes_tangents = needs_tangents | (self.takes_tangents & is_at_apex)


def _ratios(narrowest: np.ndarray) -> np.ndarray:
    """`[ratios, cones]`, rising."""
    growth = np.minimum(2, (_WIDEST / narrowest) ** (1 / (_NEAR + _FAR - 1)))
    near = narrowest * growth ** np.arange(_NEAR)[:, None]
    return np.vstack([near, np.geomspace(near[-1], _WIDEST, _FAR + 1)[1:]])
