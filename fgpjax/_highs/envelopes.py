"""Envelopes that lie on or over the bends, for the search. They are refined where its plans lie.

A bend is cut into pieces. Its concave stretch is one, under the tangents at its samples. A convex stretch has one
between each two samples, along their chord. A yes/no column, a `gate`, makes each piece wait until the last is full.
"""

from typing import NamedTuple

import numpy as np

from .bends import Bends
from .sheet import Sheet
from .task import Bounds

_TANGENTS = 2_000  # at first, among all the bends, where whole numbers make each further search costly
_FEWEST_TANGENTS = 16
_MOST_TANGENTS = 64
_CHORDS = 4
_CHORDS_IF_UNKNOWN = 16
_NEAREST = 1e-7  # of a position's scale: samples that are closer are one
_TALLEST = 2.0  # a bound that no height reaches

# Further samples on both sides of a plan, as shares of the scale. A chord costs a yes/no column, so those are few.
_TANGENT_FAN = 0.5 ** np.arange(5, 15)
_CHORD_FAN = 3.0 ** -np.arange(2, 9)


class Added(NamedTuple):
    """Where a sheet has the envelopes."""

    heights: np.ndarray
    gates: np.ndarray
    variables: np.ndarray  # per gate: it is open once this variable
    thresholds: np.ndarray  # has passed this


class _Samples(NamedTuple):
    """Those of all the bends, in order."""

    bends: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


class Envelopes:
    def __init__(self, bends: Bends, region: Bounds) -> None:
        self.bends = bends
        self.ends = Bounds(*(region.clip(bound)[bends.variables] for bound in bends.task.implied))
        self.scale = np.minimum(bends.task.scale[bends.variables], 1)
        self.turns = self.ends.clip(bends.inflections)
        self.samples = [self._first_samples(bend) for bend in range(bends.count)]

    def _is_concave(self, bends: np.ndarray | int, positions: np.ndarray) -> np.ndarray:
        """False all along a curve of unknown shape, whose chords are then only a likeness."""
        return self.bends.sides[bends] * (positions - self.turns[bends]) > 0

    def _first_samples(self, bend: int) -> np.ndarray:
        lower = self.ends.lower[bend]
        upper = self.ends.upper[bend]
        if np.isnan(self.turns[bend]):
            return np.unique(np.linspace(lower, upper, _CHORDS_IF_UNKNOWN + 1))
        budget = _TANGENTS if len(self.bends.task.form.integers) else 0
        tangents = int(np.clip(budget // self.bends.count, _FEWEST_TANGENTS, _MOST_TANGENTS))
        counts = (_CHORDS, tangents)[:: self.bends.sides[bend]]
        before = np.linspace(lower, self.turns[bend], counts[0] + 1)
        return np.union1d(before, np.linspace(self.turns[bend], upper, counts[1] + 1))

    def refine(self, point: np.ndarray, is_wanted: np.ndarray, *, with_fan: bool) -> bool:
        """Add samples for some bends at a plan. Return whether any was new."""
        is_finer = False
        for bend in np.flatnonzero(is_wanted).tolist():
            position = point[self.bends.variables[bend]]
            fan = _TANGENT_FAN if self._is_concave(bend, position) else _CHORD_FAN
            offsets = np.concatenate([[0.0], fan, -fan]) if with_fan else np.zeros(1)
            new = position + self.scale[bend] * offsets
            distances = np.min(np.abs(new[:, None] - self.samples[bend]), axis=1)
            is_apart = distances > np.maximum(_NEAREST, np.abs(offsets) / 2) * self.scale[bend]
            new = new[is_apart & (new > self.ends.lower[bend]) & (new < self.ends.upper[bend])]
            self.samples[bend] = np.union1d(self.samples[bend], new)
            is_finer |= bool(len(new))
        return is_finer

    def add_to(self, sheet: Sheet) -> Added:
        bends = self.bends
        heights = bends.add_heights(sheet, near=bends.at(bends.task.origin[bends.variables]).value)
        if not bends.count:
            return Added(heights, heights, heights, np.zeros(0))
        sheet.implied.lower[heights] = -_TALLEST
        sheet.implied.upper[heights] = _TALLEST
        samples = self._evaluated()
        positions = sheet.add_definitions(bends.variables, self.ends.lower)
        rises = sheet.add_definitions(heights, samples.values[np.searchsorted(samples.bends, np.arange(bends.count))])

        firsts, lasts, is_concave = self._pieces(samples)
        owners = samples.bends[firsts]
        widths = samples.positions[lasts] - samples.positions[firsts]
        pieces = sheet.add_columns(Bounds(np.zeros_like(widths), widths), origin=0.0, scale=self.scale[owners])
        sheet.add_entries(positions[owners], pieces, -1.0)
        chords = (samples.values[lasts] - samples.values[firsts]) / widths
        sheet.add_entries(rises[owners[~is_concave]], pieces[~is_concave], -chords[~is_concave])
        for piece in np.flatnonzero(is_concave):
            own = _Samples(*(each[firsts[piece] : lasts[piece] + 1] for each in samples))
            sheet.add_entries(rises[owners[piece]], _add_tangents(sheet, pieces[piece], own), -1.0)

        earlier = np.flatnonzero(owners[1:] == owners[:-1])
        gates = _add_gates(sheet, pieces[earlier], pieces[earlier + 1])
        return Added(heights, gates, bends.variables[owners[earlier]], samples.positions[lasts[earlier]])

    def _evaluated(self) -> _Samples:
        counts = np.array([len(each) for each in self.samples])
        table = np.stack([np.pad(each, (0, counts.max() - len(each)), mode="edge") for each in self.samples])
        jet = self.bends.at(table.T)
        is_real = np.arange(counts.max()) < counts[:, None]
        return _Samples(np.nonzero(is_real)[0], table[is_real], jet.value.T[is_real], jet.slope.T[is_real])

    def _pieces(self, samples: _Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's first sample, its last, and whether it is concave."""
        has_next = np.append(samples.bends[1:] == samples.bends[:-1], False)
        middles = (samples.positions + np.roll(samples.positions, -1)) / 2
        is_concave = has_next & self._is_concave(samples.bends, middles)  # from each sample to the next
        is_inner = is_concave & np.roll(is_concave, 1)
        firsts = np.flatnonzero(has_next & ~is_inner)
        return firsts, np.flatnonzero(np.roll(has_next, 1) & ~is_inner), is_concave[firsts]


def _add_tangents(sheet: Sheet, piece: int, samples: _Samples) -> np.ndarray:
    """A column for how far a concave piece has risen."""
    reach = np.full(1, _TALLEST)
    rise = sheet.add_columns(Bounds(-reach, reach), origin=0.0, scale=sheet.scale[piece])
    intercepts = samples.values - samples.values[0] - samples.slopes * (samples.positions - samples.positions[0])
    rows = sheet.add_rows(-np.inf, intercepts)
    sheet.add_entries(rows, rise, 1.0)
    sheet.add_entries(rows, piece, -samples.slopes)
    return rise


def _add_gates(sheet: Sheet, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """A gate is 1 only if the earlier piece is full, and must be 1 for the later one to be used."""
    zeros = np.zeros(len(earlier))
    gates = sheet.add_binaries(Bounds(zeros, zeros + 1))
    for pieces, rows in ((earlier, sheet.add_rows(zeros, np.inf)), (later, sheet.add_rows(-np.inf, zeros))):
        sheet.add_entries(rows, pieces, 1.0)
        sheet.add_entries(rows, gates, -sheet.variables.upper[pieces])
    return gates
