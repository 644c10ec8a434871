"""The bends near a point, as straight segments that double in width on both sides of it.

Tangent cuts would tell positions apart by a curve's value, which is flat at an optimum. Segments do so by its slope,
and so find a position to nine digits. Where a bend is convex they keep to its tangent, and so stay under it.
"""

import numpy as np

from .bends import Bends, Jet
from .sheet import Sheet
from .task import Bounds

_HALVINGS = 31  # from a position's scale to the narrowest segment
_KNOTS = np.append(0.0, 0.5 ** np.arange(_HALVINGS, -1, -1.0))
_DIRECTIONS = np.array([1.0, -1.0])[:, None, None]
_CHORD_FROM = 1e-4  # a narrower segment takes the slope at its middle, as its chord's has lost too many digits
_STEEPEST = 1e6  # as a root is at 0, which would leave nothing of the rest of its row

_SETTLED = 4 * _KNOTS[1]  # of the scale: a move that is no larger is none
_SAME_SLOPE = 1e-12
_SAME_HEIGHT = 1e-11


class Segments:
    """Adds them to a sheet.

    Attributes:
        heights: the column of each bend's height.
        columns: `[segments, bends]`, each of which is a move away from the centre.
        position_rows: which add the moves up to the positions,
        height_rows: and to the heights.
    """

    def __init__(self, sheet: Sheet, bends: Bends, near: np.ndarray) -> None:
        self.sheet = sheet
        self.bends = bends
        self.centres = near[bends.variables]
        self.scale = sheet.scale[bends.variables]
        self.at_centres = bends.at(self.centres)
        self.heights = bends.add_heights(sheet, near=self.at_centres.value)
        self.columns: np.ndarray = np.zeros((0, 0), int)
        self.position_rows = self.height_rows = np.zeros(0, int)
        if bends.count:
            self._add_segments()

    def _add_segments(self) -> None:
        sheet = self.sheet
        moves, slopes = self._moves_and_slopes()
        room = Bounds(np.minimum(moves, 0).ravel(), np.maximum(moves, 0).ravel())
        self.columns = sheet.add_columns(room, origin=0.0, scale=np.tile(self.scale, len(moves))).reshape(moves.shape)
        self.position_rows = sheet.add_definitions(self.bends.variables, self.centres)
        self.height_rows = sheet.add_definitions(self.heights, self.at_centres.value)
        sheet.add_entries(self.position_rows, self.columns, -1.0)
        sheet.add_entries(self.height_rows, self.columns, -slopes)

    def _moves_and_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each is `[segments, bends]`."""
        ends = Bounds(*(bound[self.bends.variables] for bound in self.sheet.variables))
        knots = ends.clip(self.centres + _DIRECTIONS * _KNOTS[:, None] * self.scale)  # [directions, knots, bends]
        knots[:, -1] = ends.upper, ends.lower
        moves = np.diff(knots, axis=1)
        jets = self.bends.at(np.concatenate([knots, knots[:, :-1] + moves / 2], axis=1))
        chords = np.diff(jets.value[:, : len(_KNOTS)], axis=1) / moves
        slopes = np.where(np.abs(moves) > _CHORD_FROM, chords, jets.slope[:, len(_KNOTS) :])
        slopes[:, 0] = self.at_centres.slope
        slopes = _DIRECTIONS * np.minimum.accumulate(_DIRECTIONS * np.clip(slopes, -_STEEPEST, _STEEPEST), axis=1)
        return np.concatenate(moves), np.concatenate(slopes)

    def least_broken(self, last: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """With no plan: the last point, with the bends where a ray's blend of the rows is least broken."""
        variables = self.sheet.variables
        best = np.where(reduced > 0, variables.lower, np.where(reduced < 0, variables.upper, 0))
        point = last.copy()
        point[self.bends.variables] = self.centres + best[self.columns].sum(axis=0)
        point[self.heights] = -np.inf
        return point

    def are_true_at(self, point: np.ndarray, jet: Jet, multipliers: np.ndarray) -> bool:
        """Whether segments around this point would change nothing. `jet` is the bends' there."""
        has_moved = np.abs(point[self.bends.variables] - self.centres) > _SETTLED * self.scale
        has_turned = np.abs(jet.slope - self.at_centres.slope) > _SAME_SLOPE * np.abs(jet.slope)
        is_overrated = point[self.heights] > jet.value + _SAME_HEIGHT * self.scale
        return not np.any(has_moved & ((self.count(multipliers) & has_turned) | is_overrated))

    def count(self, multipliers: np.ndarray) -> np.ndarray:
        """Which bends have a price."""
        return multipliers[self.height_rows] != 0

    def with_true_slopes(self, reduced: np.ndarray, jet: Jet, multipliers: np.ndarray) -> np.ndarray:
        """The reduced gradient with the bends' own slopes in place of the segments'."""
        through_bends = -multipliers[self.height_rows] * jet.slope - multipliers[self.position_rows]
        return reduced + np.bincount(self.bends.variables, through_bends, len(reduced))
