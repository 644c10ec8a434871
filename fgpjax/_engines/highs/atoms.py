"""Atoms in a linear programme. Each curve is a column, its `height`, that follows the curve's tangents.

Tangents lie outside a convex curve, so no plan is ever cut off, and a conflict's ray is a proof. A quotient is made
linear at one of its values, which is exact for the plans that must have that value or a better one.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Either
from ..._jax.atoms import Atom
from ..._problem.curves import Jet
from ..._problem.presolve import ratio_ranges
from ..._problem.stage import Box
from .instance import Ending
from .lp import LinearProgram
from .task import Bounds, Domain, Task

_LEAST_CENTRE = 1e-8  # of its scale, for an argument that is never negative
_SHRINK = 1e-2  # the most that such a centre falls in a round
_TAME_EXPONENT = 5.0  # for a first centre


class _Curves:
    """A task's atoms that are not quotients. Each array has them on its last axis."""

    def __init__(self, task: Task) -> None:
        assert task.functions.atoms is not None
        self.task = task
        self.atoms = atoms = task.functions.atoms
        self.places = places = atoms.places
        own = slice(places.curves)
        self.variables = places.variables[own]
        self.scale = task.scale[self.variables]
        self.curvature_signs: Either = atoms.curvature_signs[own]
        self.is_positive: Either = atoms.is_one_sided[own]
        self.is_exponent = places.kinds[own] == Atom.EXP
        self.is_root: Either = self.is_positive & (places.kinds[own] == Atom.POWER) & (self.curvature_signs < 0)
        self.is_straight: Either = ~atoms.obeys_dcp[own]  # one that curves the wrong way keeps to its tangent

    def at(self, arguments: np.ndarray) -> Jet:
        quotients: Either = np.ones(len(self.places.denominators))
        rows: Either = [np.append(row, quotients) for row in np.atleast_2d(arguments)]
        jets = np.stack([self.atoms.jet(row, quotients) for row in rows], axis=1)
        return Jet(*jets[..., : len(self.variables)].reshape(len(jets), *arguments.shape))

    def first_centres(self, point: np.ndarray, bounds: Bounds) -> np.ndarray:
        """Near a point, where each curve is neither very steep nor very flat, as far as the bounds allow."""
        tame = point.copy()
        exponents = self.variables[self.is_exponent]
        tame[exponents] = np.clip(point[exponents], -_TAME_EXPONENT, _TAME_EXPONENT)
        own = bounds.clip(tame)[self.variables]
        return np.where(self.is_positive & (own < _LEAST_CENTRE * self.scale), self.scale / 2, own)

    def units(self, centres: np.ndarray) -> np.ndarray:
        """A move over which each curve's slope changes by about its own size."""
        return np.where(self.is_positive, centres, np.where(self.is_exponent, 1, self.scale))

    def around(self, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """`[offsets, curves]`. A small offset is a share of the unit, and a large one goes far."""
        offsets = offsets[:, None]
        moves = np.where(self.is_positive, np.expm1(offsets), np.where(self.is_exponent, offsets, np.sinh(offsets)))
        return centres + self.units(centres) * moves

    def height_units(self, centres: np.ndarray) -> np.ndarray:
        units = self.units(centres)
        jet = self.at(np.where(self.is_positive | self.is_exponent, centres, np.abs(centres) + units / 2))
        return np.abs(jet.slope) * units + np.abs(jet.curvature) * units**2 / 2 + np.finfo(float).tiny

    def add_heights(self, lp: LinearProgram, centres: np.ndarray) -> np.ndarray:
        """Add their columns, with their entries in the problem's rows."""
        anything = Bounds(np.full(len(centres), -np.inf), np.full(len(centres), np.inf))
        heights = lp.add_columns(anything, origin=self.at(centres).value, scale=self.height_units(centres))
        is_own = self.places.atoms < len(centres)
        lp.add_entries(self.places.rows[is_own], heights[self.places.atoms[is_own]], self.atoms.coefficients[is_own])
        return heights


def _ranges(task: Task, region: Domain) -> Bounds:
    box: Either = Box(*region.variables, *region.rows)
    ranges = ratio_ranges(task.functions, box)
    return Bounds(np.asarray(ranges.lower), np.asarray(ranges.upper))


def _add_quotients(lp: LinearProgram, task: Task, rows: np.ndarray, ratios: Either, denominators: Either) -> None:
    """Put `(numerator - ratio * denominator variable) / denominator` into some rows, one for each quotient."""
    assert task.functions.atoms is not None
    places = task.functions.atoms.places
    lp.add_entries(rows, places.variables[places.curves :], 1 / denominators)
    lp.add_entries(rows, places.denominators, -ratios / denominators)


# A level is solved exactly in rounds, each with tangents that crowd around the last plan.
# They are laid out as segments, which tell arguments apart by the curve's slope, and so find them to nine digits.


_OFFSETS = np.append(0.0, 2.0 ** np.arange(-31, 5))
_MEETING_FROM = 1e-4  # nearer tangents meet halfway, as far as rounding can tell
_SETTLED = 4 * _OFFSETS[1]
_SAME_RATIO = 1e-12
_TRUST = 10.0  # a denominator that can reach 0 moves by no more than this factor in a round


class _Segments(NamedTuple):
    """The tangents on one side of the centres, as `[segments, curves]`. The last ends at the bound."""

    moves: np.ndarray
    slopes: np.ndarray


class AtomRounds:
    """For one level."""

    def __init__(self, task: Task, region: Domain, near: np.ndarray) -> None:
        self.task = task
        self.region = region
        self.curves = curves = _Curves(task)
        self.centres = curves.first_centres(near, region.variables)
        self.ranges = _ranges(task, region)
        own = curves.places.denominators
        self.denominators = np.where(near[own] > _LEAST_CENTRE * task.scale[own], near[own], task.scale[own] / 2)
        self.ratios = self._ratios_at(near)
        self.is_trusted: Either = curves.atoms.floors <= 0
        self.trust: Either = _TRUST
        self.is_at_zero = curves.is_root & (region.variables.upper[curves.variables] <= 0)
        self.is_settled = False

    def _ratios_at(self, point: np.ndarray) -> Either:
        places = self.curves.places
        return self.ranges.clip(point[places.variables[places.curves :]] / self.denominators)

    def add_to(self, lp: LinearProgram) -> None:
        places = self.curves.places
        _add_quotients(lp, self.task, places.ratio_rows, self.ratios, self.denominators)
        lp.fix_rows(places.ratio_rows, -self.ratios)
        lower, upper = lp.variables = Bounds(*(bound.copy() for bound in lp.variables))
        own = places.denominators[self.is_trusted]
        lower[own] = (self.denominators / self.trust)[self.is_trusted]
        upper[own] = (self.denominators * self.trust)[self.is_trusted]

        up, down = self._segments(1.0), self._segments(-1.0)
        # No tangent meets a root at 0. Where the last plan lay there, they are all lowered until one does.
        fall_to_zero = np.sum(down.slopes * np.where(self.is_at_zero, down.moves, 0), axis=0)
        at_centres = np.where(self.is_at_zero, -fall_to_zero, self.curves.at(self.centres).value)
        self.heights = self.curves.add_heights(lp, self.centres)
        positions = lp.add_definitions(self.curves.variables, self.centres)
        rises = lp.add_definitions(self.heights, at_centres)
        for moves, slopes in (up, down):
            scale = np.minimum(self.curves.units(self.centres), lp.scale[self.heights] / np.abs(slopes))
            room = Bounds(np.minimum(moves, 0).ravel(), np.maximum(moves, 0).ravel())
            columns = lp.add_columns(room, origin=0.0, scale=scale.ravel()).reshape(moves.shape)
            lp.add_entries(positions, columns, -1.0)
            lp.add_entries(rises, columns, -slopes)

    def _segments(self, direction: float) -> _Segments:
        curves = self.curves
        knots = curves.around(self.centres, direction * _OFFSETS)
        values, slopes, _ = curves.at(knots)
        widths = np.diff(knots, axis=0)
        shares = (np.diff(values, axis=0) / widths - slopes[1:]) / -np.diff(slopes, axis=0)
        shares = np.where((_OFFSETS[1:, None] > _MEETING_FROM) & np.isfinite(shares), np.clip(shares, 0, 1), 0.5)
        ends = np.vstack([self.centres, knots[:-1] + shares * widths, np.full_like(self.centres, direction * np.inf)])
        lower, upper = (bound[curves.variables] for bound in self.region.variables)
        ends = np.clip(ends, np.minimum(lower, self.centres), np.maximum(upper, self.centres))
        return _Segments(np.diff(ends, axis=0), np.where(curves.is_straight, slopes[0], slopes))

    def learn(self, ending: Ending, point: np.ndarray, multipliers: Either) -> None:
        """Centre the next round on how this one ended, or see that none is needed."""
        if ending == Ending.INFEASIBLE:
            self._widen(multipliers)
            return
        atoms = self.curves.atoms
        places = atoms.places
        is_broken = self._are_broken(point)
        counts = atoms.weights(multipliers[: len(is_broken)]) != 0
        is_in_broken_row = np.bincount(places.atoms, is_broken[places.rows], len(counts)) > 0
        has_changed = np.append(self._move_centres(point), self._turn_quotients(point))
        self.is_settled = not np.any(has_changed & (counts | is_in_broken_row))

    def _move_centres(self, point: np.ndarray) -> np.ndarray:
        """Flag those that moved."""
        curves = self.curves
        old = self.centres
        arguments = point[curves.variables]
        least = np.maximum(_SHRINK * old, _LEAST_CENTRE * curves.scale)
        self.centres = np.where(curves.is_positive, np.maximum(arguments, least), arguments)
        self.is_at_zero = curves.is_root & (arguments <= 0)
        return np.abs(self.centres - old) > _SETTLED * np.maximum(curves.units(self.centres), curves.scale)

    def _turn_quotients(self, point: np.ndarray) -> np.ndarray:
        """Flag those that changed. Along a ray of equal ratios a denominator would never settle, so it is held."""
        places = self.curves.places
        old_ratios = self.ratios
        old_denominators = self.denominators
        denominators = point[places.denominators]
        self.denominators = np.where(denominators > _SAME_RATIO * old_denominators, denominators, old_denominators)
        self.ratios = self._ratios_at(point)
        is_same = np.isclose(self.ratios, old_ratios, _SAME_RATIO, _SAME_RATIO * self.task.scale[places.ratios])
        self.is_trusted = self.curves.atoms.floors <= 0
        self.trust = 1.0 if is_same.all() else _TRUST
        return ~is_same | ~np.isclose(self.denominators, old_denominators, _SETTLED, 0)

    def _are_broken(self, point: np.ndarray) -> np.ndarray:
        """Per row, with the atoms' true values."""
        task = self.task
        plan: Either = point[: task.problem.width]
        values = np.asarray(task.functions.rows(plan))
        scale: Either = task.scale
        sizes = task.functions.typical_slopes(plan, scale).map(abs).times(scale)
        return np.abs(values - self.region.rows.clip(values)) > _SAME_RATIO * sizes

    def _widen(self, ray: np.ndarray) -> None:
        """Only at the end of its range does a ratio's linear row cut off no plan."""
        pulls = ray[self.curves.places.ratio_rows]
        ends = np.where(pulls < 0, self.ranges.lower, self.ranges.upper)
        ratios = np.where((pulls != 0) & np.isfinite(ends), ends, self.ratios)
        self.is_settled = np.array_equal(ratios, self.ratios) and not self.is_trusted.any()
        self.is_trusted = self.is_trusted & (not np.array_equal(ratios, self.ratios))
        self.ratios = ratios

    def at_centres(self, point: np.ndarray) -> np.ndarray:
        """With no plan, a point at which a ray can be judged."""
        point = point.copy()
        point[self.curves.variables] = self.centres
        point[self.curves.places.denominators] = self.denominators
        return point


# Tangent cuts for the search. More are added where its plans lie.


_FIRST_OFFSETS = np.array([0, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4])
_NEIGHBOURS = np.array([0, 2.0**-3, 2.0**-5, 2.0**-7, 2.0**-10])
_NEAREST = 1e-6  # of the unit: samples that are closer are one
_OVERRATED = 1e-9  # of the height's unit


class AtomCuts:
    def __init__(self, task: Task, region: Domain) -> None:
        self.task = task
        self.region = region
        self.curves = curves = _Curves(task)
        self.ends = Bounds(*(region.variables.clip(bound)[curves.variables] for bound in task.implied))
        self.centres = curves.first_centres(task.origin, task.implied)
        self.samples = self.centres[None]  # [samples, curves], with NaN for none
        self._add_samples(self.centres, _FIRST_OFFSETS, is_wanted=True)
        self.earned: np.ndarray | None = None  # the least that the variables can be in a better plan

    def _add_samples(self, centres: np.ndarray, offsets: np.ndarray, is_wanted: np.ndarray | bool) -> bool:
        curves = self.curves
        count = len(self.samples)
        least = np.where(curves.is_positive, _LEAST_CENTRE * curves.scale, -np.inf)
        centres = np.maximum(centres, least)
        offsets = np.append(offsets, -offsets[1:])
        samples = np.maximum(self.ends.clip(curves.around(centres, offsets)), least)
        for offset, sample in zip(offsets, samples, strict=True):
            distances = np.nanmin(np.abs(self.samples - sample), axis=0)
            is_apart = distances > max(_NEAREST, abs(offset) / 4) * curves.units(sample)
            if np.any(is_new := is_wanted & is_apart & ~curves.is_straight):
                self.samples = np.vstack([self.samples, np.where(is_new, sample, np.nan)])
        return len(self.samples) > count

    def add_to(self, lp: LinearProgram) -> np.ndarray:
        """Return the heights' columns."""
        curves = self.curves
        heights = curves.add_heights(lp, self.centres)
        at_ends = np.where(
            np.isfinite(self.ends), curves.at(np.array(self.ends)).value * curves.curvature_signs, np.inf
        )
        far = curves.curvature_signs * at_ends.max(axis=0)  # which gives a big M to a row that a choice switches on
        lp.implied.upper[heights[curves.curvature_signs > 0]] = far[curves.curvature_signs > 0]
        lp.implied.lower[heights[curves.curvature_signs < 0]] = far[curves.curvature_signs < 0]

        is_sample = ~np.isnan(self.samples)
        own = np.nonzero(is_sample)[1]
        values, slopes, _ = (each[is_sample] for each in curves.at(self.samples))
        intercepts = values - slopes * self.samples[is_sample]
        sides = np.where(curves.is_straight, 0, curves.curvature_signs)[own]
        rows = lp.add_rows(np.where(sides < 0, -np.inf, intercepts), np.where(sides > 0, np.inf, intercepts))
        lp.add_entries(rows, heights[own], 1.0)
        lp.add_entries(rows, curves.variables[own], -slopes)
        self._add_ratios(lp)
        return heights

    def _add_ratios(self, lp: LinearProgram) -> None:
        """A ratio that must be `r` or more is at most `r + (numerator - r denominator) / floor`."""
        atoms = self.curves.atoms
        places = atoms.places
        variables = Bounds(*(bound[: self.task.problem.width] for bound in lp.variables))
        if self.earned is not None:
            variables = variables._replace(lower=variables.clip(self.earned))
        rows = Bounds(*(bound[: self.task.problem.height] for bound in lp.rows))
        ranges = _ranges(self.task, Domain(variables, rows, None))
        floors = np.where(atoms.floors > 0, atoms.floors, _SHRINK * self.task.scale[places.denominators])
        lp.rows = Bounds(*(bound.copy() for bound in lp.rows))
        lp.rows.lower[places.ratio_rows] = -np.inf
        lp.rows.upper[places.ratio_rows] = np.inf
        for side, ends in ((1, ranges.lower), (-1, ranges.upper)):
            bound = np.where(np.isfinite(ends), -ends, -side * np.inf)
            own = lp.add_rows(bound, np.inf) if side > 0 else lp.add_rows(-np.inf, bound)
            _add_quotients(lp, self.task, own, np.where(np.isfinite(ends), ends, 0), floors)
            lp.add_entries(own, places.ratios, -1.0)

    @property
    def lacks_a_ratio(self) -> bool:
        """Whether a ratio may have no limit, and no plan to beat. Nothing then bounds it."""
        ranges = _ranges(self.task, self.region)
        return self.earned is None and bool(np.any(np.isinf(ranges.lower) & np.isinf(ranges.upper)))

    def must_beat(self, point: np.ndarray, level: int) -> None:
        """Note the best plan so far, which on the levels up to this one has earned what a better one must."""
        counts = np.asarray(self.task.problem.weights)[: level + 1].any(axis=0)
        self.earned = np.where(counts, point, -np.inf)

    def are_overrated(self, point: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Per curve."""
        curves = self.curves
        excess = curves.curvature_signs * (curves.at(point[curves.variables]).value - heights)
        return excess > _OVERRATED * curves.height_units(self.centres)

    def refine(self, point: np.ndarray, is_wanted: np.ndarray | bool, *, with_neighbours: bool) -> bool:
        """Add some curves' tangents at a plan. Return whether any was new."""
        return self._add_samples(point[self.curves.variables], _NEIGHBOURS[: None if with_neighbours else 1], is_wanted)
