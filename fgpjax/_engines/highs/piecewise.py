"""Curved memberships as piecewise-linear terms of an LP. Each term is a column, its `height`, along straight segments.

A curve that is subtracted is taken upside down, so that more height is always better. One that is both added and
subtracted gives two terms.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import Either
from ..._jax.dispatch import runs_in_jax
from ..._problem.curves import OVER, UNDER, Curves, Jet
from ..._problem.record import ABSENT, Problem
from .lp import LinearProgram
from .task import Bounds, Entries, Task

_SIDES = np.array([OVER, UNDER])
_BLOCK = 16  # positions are evaluated in multiples of this, so that few shapes are traced


@runs_in_jax
def _users_jets(curves: Curves, positions: jax.Array) -> tuple:
    """At each row of positions, which only the built-in curves take all at once."""
    return jax.vmap(curves.exact)(positions)


def _sides_in_use(problem: Problem) -> np.ndarray:
    """`[2, curves]`: whether some row or level adds each curve, and whether one subtracts it."""
    is_used = np.zeros((2, problem.functions.curves.size), bool)
    is_used[0, problem.curved_by_level[problem.curved_by_level != ABSENT] - problem.count] = True
    for terms in problem.functions.curved:
        is_used[int(terms.side == UNDER), terms.places.curves] = True
    return is_used


class PiecewiseTerms:
    """A task's terms.

    Attributes:
        curves: which curve each is of.
        sides: and on which side.
        variables: the variable that is its position.
        gains: `[levels, terms]`.
        numbers: `[2, curves]`, each curve's added and subtracted term, where `is_used` says that it has one.
        terms: their entries in the problem's rows. None is negative, and those rows have only a lower bound.
        is_in_methods_row: whether one of those is more than a level's value.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.is_used = _sides_in_use(task.problem)
        kinds, self.curves = np.nonzero(self.is_used)
        self.sides = _SIDES[kinds]
        self.variables = task.problem.count + self.curves
        self.gains = task.problem.curve_gains[:, self.curves] * (self.sides == OVER)
        self.count = len(self.curves)
        self.numbers = np.cumsum(self.is_used).reshape(2, -1) - 1
        self.terms = self._terms()
        is_methods = self.terms.rows < (task.problem.first_value_row or np.inf)
        self.is_in_methods_row = np.isin(np.arange(self.count), self.terms.columns[is_methods])

    def _terms(self) -> Entries:
        parts = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for terms in self.task.functions.curved:
            own = self.numbers[int(terms.side == UNDER), terms.places.curves]
            parts.append(Entries(terms.places.rows, own, terms.side * np.asarray(terms.coefficients)))
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, positions: np.ndarray) -> Jet:
        """Each is `[..., terms]`."""
        if not self.count:
            return Jet(positions, positions, positions)
        rows = positions.reshape(-1, self.count)
        table: Either = np.zeros((-(-len(rows) // _BLOCK) * _BLOCK, *self.is_used.shape))
        kinds = (self.sides == UNDER).astype(int)
        table[: len(rows), kinds, self.curves] = rows
        curves = self.task.functions.curves
        evaluate = _users_jets if any(family.is_users for family in curves.families) else Curves.exact
        jets = evaluate(curves, table.reshape(-1, table.shape[-1]))
        own = (np.reshape(each, table.shape)[: len(rows), kinds, self.curves] for each in jets)
        return Jet(*(self.sides * each.reshape(positions.shape) for each in own))

    @functools.cached_property
    def inflections(self) -> np.ndarray:
        """Each curve is convex before its own and concave after it. NaN stands for an unknown shape."""
        families = self.task.functions.curves.families
        each = [np.full(family.size, np.nan) if family.inflection is None else family.inflection for family in families]
        return np.concatenate([np.zeros(0), *each])[self.curves]

    @functools.cached_property
    def pairs(self) -> np.ndarray:
        """`[2, pairs]`: the terms of each curve of known shape that is both added and subtracted."""
        pairs = self.numbers[:, self.is_used.all(axis=0)]
        return pairs[:, ~np.isnan(self.inflections[pairs[0]])]

    def values(self, point: np.ndarray) -> np.ndarray:
        """Every level's true value at a point."""
        return self.task.problem.gains @ point + self.gains @ self.at(point[self.variables]).value

    def rows_at(self, point: np.ndarray) -> np.ndarray:
        """Every row's true value."""
        values = self.task.entries.times(point, self.task.problem.height)
        return values + self.terms.times(self.at(point[self.variables]).value, len(values))

    def add_heights(self, lp: LinearProgram, near: np.ndarray) -> np.ndarray:
        """Add their columns, with their entries in the problem's rows. `near` is where they are expected."""
        anything = Bounds(np.full(self.count, -np.inf), np.full(self.count, np.inf))
        heights = lp.add_columns(anything, origin=near, scale=self.task.scale[self.variables])
        lp.add_entries(self.terms.rows, heights[self.terms.columns], self.terms.values)
        return heights

    def gains_on(self, lp: LinearProgram, heights: np.ndarray) -> np.ndarray:
        """`[levels, columns]`: the levels' objectives."""
        gains = np.zeros((len(self.gains), lp.width))
        gains[:, : self.task.problem.gains.shape[1]] = self.task.problem.gains
        gains[:, heights] = self.gains
        return gains


# The terms near a point, as straight segments that double in width on both sides of it.
# Tangent cuts would tell positions apart by a curve's value, which is flat at an optimum. Segments do so by its slope,
# and so find a position to nine digits. Where a term is convex they keep to its tangent, and so stay under it.


_HALVINGS = 31  # from a position's scale to the narrowest segment
_KNOTS = np.append(0.0, 0.5 ** np.arange(_HALVINGS, -1, -1.0))
_DIRECTIONS = np.array([1.0, -1.0])[:, None, None]
_CHORD_FROM = 1e-4  # a narrower segment takes the slope at its middle, as its chord's has lost too many digits
_STEEPEST = 1e6  # as a root is at 0, which would leave nothing of the rest of its row

_SETTLED = 4 * _KNOTS[1]  # of the scale: a move that is no larger is none
_SAME_SLOPE = 1e-12
_SAME_HEIGHT = 1e-11


class Segments:
    """Adds them to an LP.

    Attributes:
        heights: the column of each term's height.
        columns: `[segments, terms]`, each of which is a move away from the centre.
        position_rows: which add the moves up to the positions,
        height_rows: and to the heights.
    """

    def __init__(self, lp: LinearProgram, piecewise: PiecewiseTerms, near: np.ndarray) -> None:
        self.lp = lp
        self.piecewise = piecewise
        self.centres = near[piecewise.variables]
        self.scale = lp.scale[piecewise.variables]
        self.at_centres = piecewise.at(self.centres)
        self.heights = piecewise.add_heights(lp, near=self.at_centres.value)
        self.columns: np.ndarray = np.zeros((0, 0), int)
        self.position_rows = self.height_rows = np.zeros(0, int)
        if piecewise.count:
            self._add_segments()

    def _add_segments(self) -> None:
        lp = self.lp
        moves, slopes = self._moves_and_slopes()
        room = Bounds(np.minimum(moves, 0).ravel(), np.maximum(moves, 0).ravel())
        self.columns = lp.add_columns(room, origin=0.0, scale=np.tile(self.scale, len(moves))).reshape(moves.shape)
        self.position_rows = lp.add_definitions(self.piecewise.variables, self.centres)
        self.height_rows = lp.add_definitions(self.heights, self.at_centres.value)
        lp.add_entries(self.position_rows, self.columns, -1.0)
        lp.add_entries(self.height_rows, self.columns, -slopes)

    def _moves_and_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each is `[segments, terms]`."""
        ends = Bounds(*(bound[self.piecewise.variables] for bound in self.lp.variables))
        knots = ends.clip(self.centres + _DIRECTIONS * _KNOTS[:, None] * self.scale)  # [directions, knots, terms]
        knots[:, -1] = ends.upper, ends.lower
        moves = np.diff(knots, axis=1)
        jets = self.piecewise.at(np.concatenate([knots, knots[:, :-1] + moves / 2], axis=1))
        chords = np.diff(jets.value[:, : len(_KNOTS)], axis=1) / moves
        slopes = np.where(np.abs(moves) > _CHORD_FROM, chords, jets.slope[:, len(_KNOTS) :])
        slopes[:, 0] = self.at_centres.slope
        slopes = _DIRECTIONS * np.minimum.accumulate(_DIRECTIONS * np.clip(slopes, -_STEEPEST, _STEEPEST), axis=1)
        return np.concatenate(moves), np.concatenate(slopes)

    def least_broken(self, last: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """With no plan: the last point, with the terms where a ray's blend of the rows is least broken."""
        variables = self.lp.variables
        best = np.where(reduced > 0, variables.lower, np.where(reduced < 0, variables.upper, 0))
        point = last.copy()
        point[self.piecewise.variables] = self.centres + best[self.columns].sum(axis=0)
        point[self.heights] = -np.inf
        return point

    def are_true_at(self, point: np.ndarray, jet: Jet, multipliers: np.ndarray) -> bool:
        """Whether segments around this point would change nothing. `jet` is the terms' there."""
        has_moved = np.abs(point[self.piecewise.variables] - self.centres) > _SETTLED * self.scale
        has_turned = np.abs(jet.slope - self.at_centres.slope) > _SAME_SLOPE * np.abs(jet.slope)
        is_overrated = point[self.heights] > jet.value + _SAME_HEIGHT * self.scale
        return not np.any(has_moved & ((self.count(multipliers) & has_turned) | is_overrated))

    def count(self, multipliers: np.ndarray) -> np.ndarray:
        """Which terms have a multiplier."""
        return multipliers[self.height_rows] != 0

    def with_true_slopes(self, reduced: np.ndarray, jet: Jet, multipliers: np.ndarray) -> np.ndarray:
        """The reduced gradient with the terms' own slopes in place of the segments'."""
        through_terms = -multipliers[self.height_rows] * jet.slope - multipliers[self.position_rows]
        return reduced + np.bincount(self.piecewise.variables, through_terms, len(reduced))


# Envelopes that lie on or over the terms, for the search. They are refined where its plans lie.
# A term is cut into pieces. Its concave stretch is one, under the tangents at its samples. A convex stretch has one
# between each two samples, along their chord. A yes/no column, a `gate`, makes each piece wait until the last is full.


_TANGENTS = 2_000  # at first, among all the terms, where whole numbers make each further search costly
_FEWEST_TANGENTS = 16
_MOST_TANGENTS = 64
_CHORDS = 4
_CHORDS_IF_UNKNOWN = 16
_NEAREST = 1e-7  # of a position's scale: samples that are closer are one
_NEAR_AN_END = 0.25  # of a chord's width
_TALLEST = 2.0  # a bound that no height reaches

# Further samples on both sides of a plan, as shares of the scale. A chord costs a yes/no column, so those are few.
_TANGENT_OFFSETS = 0.5 ** np.arange(5, 15)
_CHORD_OFFSETS = 3.0 ** -np.arange(2, 9)


class Added(NamedTuple):
    """Where an LP has the envelopes."""

    heights: np.ndarray
    gates: np.ndarray
    variables: np.ndarray  # per gate: it is open once this variable
    thresholds: np.ndarray  # has passed this


class _Knots(NamedTuple):
    """Those of all the terms, in order."""

    terms: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


class Envelopes:
    def __init__(self, piecewise: PiecewiseTerms, region: Bounds) -> None:
        self.piecewise = piecewise
        self.ends = Bounds(*(region.clip(bound)[piecewise.variables] for bound in piecewise.task.implied))
        self.scale = np.minimum(piecewise.task.scale[piecewise.variables], 1)
        self.turns = self.ends.clip(piecewise.inflections)
        self.samples = [self._first_samples(term) for term in range(piecewise.count)]

    def _is_concave(self, terms: np.ndarray | int, positions: np.ndarray) -> np.ndarray:
        """False all along a curve of unknown shape, whose chords are then only a likeness."""
        return self.piecewise.sides[terms] * (positions - self.turns[terms]) > 0

    def _first_samples(self, term: int) -> np.ndarray:
        lower = self.ends.lower[term]
        upper = self.ends.upper[term]
        if np.isnan(self.turns[term]):
            return np.unique(np.linspace(lower, upper, _CHORDS_IF_UNKNOWN + 1))
        budget = _TANGENTS if len(self.piecewise.task.integers) else 0
        tangents = int(np.clip(budget // self.piecewise.count, _FEWEST_TANGENTS, _MOST_TANGENTS))
        counts = (_CHORDS, tangents)[:: self.piecewise.sides[term]]
        before = np.linspace(lower, self.turns[term], counts[0] + 1)
        return np.union1d(before, np.linspace(self.turns[term], upper, counts[1] + 1))

    def refine(self, point: np.ndarray, is_wanted: np.ndarray, *, with_neighbours: bool) -> bool:
        """Add samples for some terms at a plan. Return whether any was new."""
        is_finer = False
        for term in np.flatnonzero(is_wanted).tolist():
            position = point[self.piecewise.variables[term]]
            is_concave = self._is_concave(term, position)
            steps = _TANGENT_OFFSETS if is_concave else _CHORD_OFFSETS
            offsets = np.concatenate([[0.0], steps, -steps]) if with_neighbours else np.zeros(1)
            if not (is_concave or with_neighbours):
                offsets = np.append(offsets, self._to_the_middle(term, position))
            new = position + self.scale[term] * offsets
            distances = np.min(np.abs(new[:, None] - self.samples[term]), axis=1)
            is_apart = distances > np.maximum(_NEAREST, np.abs(offsets) / 2) * self.scale[term]
            new = new[is_apart & (new > self.ends.lower[term]) & (new < self.ends.upper[term])]
            self.samples[term] = np.union1d(self.samples[term], new)
            is_finer |= bool(len(new))
        return is_finer

    def _to_the_middle(self, term: int, position: float) -> np.ndarray:
        """The offset to the middle of a position's chord if it is near an end, and else none.

        Split only at the position, the chord would be nearly as wide as before, and the search would creep along it.
        """
        samples = self.samples[term]
        after = np.clip(np.searchsorted(samples, position), 1, len(samples) - 1)
        start, end = samples[after - 1], samples[after]
        from_an_end = min(position - start, end - position)
        if not _NEAREST * self.scale[term] < from_an_end < _NEAR_AN_END * (end - start):
            return np.zeros(0)
        return np.array([(start + end) / 2 - position]) / self.scale[term]

    def add_to(self, lp: LinearProgram) -> Added:
        piecewise = self.piecewise
        heights = piecewise.add_heights(lp, near=piecewise.at(piecewise.task.origin[piecewise.variables]).value)
        if not piecewise.count:
            return Added(heights, heights, heights, np.zeros(0))
        lp.implied.lower[heights] = -_TALLEST
        lp.implied.upper[heights] = _TALLEST
        samples = self._evaluated()
        positions = lp.add_definitions(piecewise.variables, self.ends.lower)
        rises = lp.add_definitions(heights, samples.values[np.searchsorted(samples.terms, np.arange(piecewise.count))])
        _share_heights(lp, heights[piecewise.pairs], rises[piecewise.pairs])

        firsts, lasts, is_concave = self._pieces(samples)
        owners = samples.terms[firsts]
        widths = samples.positions[lasts] - samples.positions[firsts]
        pieces = lp.add_columns(Bounds(np.zeros_like(widths), widths), origin=0.0, scale=self.scale[owners])
        lp.add_entries(positions[owners], pieces, -1.0)
        chords = (samples.values[lasts] - samples.values[firsts]) / widths
        lp.add_entries(rises[owners[~is_concave]], pieces[~is_concave], -chords[~is_concave])
        for piece in np.flatnonzero(is_concave):
            own = _Knots(*(each[firsts[piece] : lasts[piece] + 1] for each in samples))
            lp.add_entries(rises[owners[piece]], _add_tangents(lp, pieces[piece], own), -1.0)

        earlier = np.flatnonzero(owners[1:] == owners[:-1])
        gates = _add_gates(lp, pieces[earlier], pieces[earlier + 1])
        return Added(heights, gates, piecewise.variables[owners[earlier]], samples.positions[lasts[earlier]])

    def _evaluated(self) -> _Knots:
        counts = np.array([len(each) for each in self.samples])
        table = np.stack([np.pad(each, (0, int(counts.max()) - len(each)), mode="edge") for each in self.samples])
        jet = self.piecewise.at(table.T)
        is_real = np.arange(counts.max()) < counts[:, None]
        return _Knots(np.nonzero(is_real)[0], table[is_real], jet.value.T[is_real], jet.slope.T[is_real])

    def _pieces(self, samples: _Knots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's first sample, its last, and whether it is concave."""
        has_next = np.append(samples.terms[1:] == samples.terms[:-1], False)
        middles = (samples.positions + np.roll(samples.positions, -1)) / 2
        is_concave = has_next & self._is_concave(samples.terms, middles)  # from each sample to the next
        is_inner = is_concave & np.roll(is_concave, 1)
        firsts = np.flatnonzero(has_next & ~is_inner)
        return firsts, np.flatnonzero(np.roll(has_next, 1) & ~is_inner), is_concave[firsts]


def _share_heights(lp: LinearProgram, heights: np.ndarray, rises: np.ndarray) -> None:
    """Give a curve that is both added and subtracted one height, anywhere between its two envelopes.

    Otherwise the gap between the envelopes looks like a gain at every position, and each needs its own sample.
    """
    lp.rows.lower[rises] = -np.inf  # a height may now be under its envelope
    rows = lp.add_rows(np.zeros(heights.shape[1]), 0.0)  # the two add up to 0, as one is upside down
    for side in heights:
        lp.add_entries(rows, side, 1.0)


def _add_tangents(lp: LinearProgram, piece: int, samples: _Knots) -> np.ndarray:
    """A column for how far a concave piece has risen."""
    reach = np.full(1, _TALLEST)
    rise = lp.add_columns(Bounds(-reach, reach), origin=0.0, scale=lp.scale[piece])
    intercepts = samples.values - samples.values[0] - samples.slopes * (samples.positions - samples.positions[0])
    rows = lp.add_rows(-np.inf, intercepts)
    lp.add_entries(rows, rise, 1.0)
    lp.add_entries(rows, piece, -samples.slopes)
    return rise


def _add_gates(lp: LinearProgram, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """A gate is 1 only if the earlier piece is full, and must be 1 for the later one to be used."""
    zeros = np.zeros(len(earlier))
    gates = lp.add_binaries(Bounds(zeros, zeros + 1))
    for pieces, rows in ((earlier, lp.add_rows(zeros, np.inf)), (later, lp.add_rows(-np.inf, zeros))):
        lp.add_entries(rows, pieces, 1.0)
        lp.add_entries(rows, gates, -lp.variables.upper[pieces])
    return gates
