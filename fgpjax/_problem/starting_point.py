"""A start and a scale for the variables of a nonlinear model, found by trying its expressions at many sizes."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import PerRow, finite_size, inverse
from .._base.backend import xp
from .._base.loops import scan, vmap
from .record import Problem

_DECADES = np.array(sorted(range(-9, 10), key=abs), float)  # the sizes that are tried, nearest first
_COST_PER_DECADE = 0.05  # a size far from the first guess must be this much better
_MOST_PROBED = 40  # variables up to which each gets a size of its own

_GROWTHS = 10.0 ** np.arange(1, 11)  # tried where the expressions are flat
_NOTICEABLE = 1e-2  # of a row's size

_MOST_WIDTHS = 1.5  # of its bounds: with the irregular fractions, a start then stays inside them
_NUDGE = 1e-6  # of the way to the guessed start, from a given one where some expression is undefined
_FALLBACK_SIZES = 1, 10, 0.01, 1000  # tried in turn if it is undefined there too


class Guessed(NamedTuple):
    """Each is `[the user's variables]`."""

    start: Array
    scale: Array


class _Wanted(NamedTuple):
    """The range that each row would like its expression in, and its size."""

    lower: Array
    upper: Array
    size: Array


class _Prober:
    """Tries points at some distance from the corner of the bounds that is nearest to 0."""

    def __init__(self, problem: Problem, hint: Array) -> None:
        self.problem = problem
        self.bounds = bounds = problem.start_bounds
        self.is_unknown = hint == 0
        self.base = bounds.clip(0)
        self.widths = xp.where(bounds.upper > bounds.lower, bounds.upper - bounds.lower, xp.inf)
        has_room_above = bounds.upper - self.base >= self.base - bounds.lower
        self.heading = xp.where(has_room_above, 1, -1) * _irregular(len(hint))
        self.first_sizes = xp.where(hint > 0, hint, xp.minimum(1, self.widths))
        self.reference = self.values(self.place(self.first_sizes))
        self.wanted = _wanted(problem, self.reference)

    def values(self, x: Array) -> PerRow:
        """Each row's expression."""
        functions = self.problem.functions
        assert functions.nonlinear is not None
        point = xp.pad(x, (0, self.problem.width - len(x)))
        return functions.linear.times(point) + self.problem.offset + functions.nonlinear.rows(x)

    def place(self, sizes: Array) -> Array:
        point = self.base + self.heading * xp.minimum(sizes, _MOST_WIDTHS * self.widths)
        return self.bounds.clip(point)

    def responsive_sizes(self) -> Array:
        """Where a tenfold move changes no row noticeably, the slopes would pass for zero. Grow until one responds."""
        trials = xp.where(self.is_unknown, self.first_sizes * _GROWTHS[:, None], self.first_sizes)
        values = vmap(lambda sizes: self.values(self.place(sizes)))(trials)
        responds = xp.any(xp.abs(values - self.reference) > _NOTICEABLE * self.wanted.size, axis=1)
        return xp.where(self.is_unknown, self.first_sizes * 10.0 ** xp.argmax(responds), self.first_sizes)

    def best_sizes(self, sizes: Array) -> Array:
        """Resize the unknown variables together and then, if they are few, one by one."""

        def resize(sizes: Array, which: Array) -> tuple[Array, None]:
            trials = xp.where(which, sizes * 10 ** _DECADES[:, None], sizes)
            misses = vmap(lambda trial: self.miss(self.place(trial)))(trials)
            return trials[xp.argmin(misses + _COST_PER_DECADE * np.abs(_DECADES))], None

        groups = self.is_unknown[None]
        if len(sizes) <= _MOST_PROBED:
            groups = xp.concatenate([groups, groups & np.eye(len(sizes), dtype=bool)])
        sizes, _ = scan(resize, sizes, groups)
        return sizes

    def miss(self, x: Array) -> Array:
        """How far a point is from the targets and the constraints, on a scale that no single row can dominate."""
        values = self.values(x)
        outside = xp.abs(values - xp.clip(values, self.wanted.lower, self.wanted.upper))
        miss = xp.sum(xp.log1p(outside * inverse(self.wanted.size)))
        return xp.where(xp.isfinite(miss), miss, xp.inf)


def guess_start_and_scale(problem: Problem, hint: Array) -> Guessed:
    """`hint` is the scale that the affine rows give each variable, or 0."""
    prober = _Prober(problem, hint)
    is_given = ~xp.isnan(problem.start)
    start = xp.where(is_given, prober.bounds.clip(problem.start), prober.base)
    sizes = prober.best_sizes(prober.responsive_sizes())
    sizes = xp.where(is_given & (start != 0), xp.minimum(sizes, xp.maximum(1, xp.abs(start))), sizes)
    scale = xp.where(hint > 0, hint, xp.minimum(xp.maximum(sizes, xp.abs(start)), prober.widths))

    guessed = prober.place(sizes)
    nudged = prober.bounds.clip(start + _NUDGE * (guessed - start))
    fallbacks = [prober.place(sizes * factor) for factor in _FALLBACK_SIZES]
    starts = xp.stack([xp.where(is_given, start, guessed), nudged, *fallbacks])
    is_defined = vmap(lambda x: xp.all(xp.isfinite(prober.values(x))))(starts)
    return Guessed(starts[xp.argmax(is_defined)], scale)


def _irregular(count: int) -> np.ndarray:
    """Fractions from 0.4 to 0.6, all different, so that a start is on no line of symmetry."""
    golden = (np.sqrt(5) - 1) / 2
    return 0.4 + 0.2 * (np.arange(1, count + 1) * golden % 1)


def _wanted(problem: Problem, reference: PerRow) -> _Wanted:
    """A goal's row would like its target. A row whose bounds are 0 is measured against its `reference` value."""
    goals = problem.goals
    count = len(goals.goal)
    targets = xp.where(goals.has_target, goals.bound + problem.spans[:count], -xp.inf)
    is_methods = np.arange(problem.height) > np.max(np.flatnonzero(problem.is_constraint), initial=count - 1)
    lower = xp.append(targets, xp.where(is_methods, -xp.inf, problem.box.row_lower + problem.offset)[count:])
    upper = xp.where(is_methods, xp.inf, problem.box.row_upper + problem.offset)
    sizes = xp.where(problem.spans > 0, problem.spans, finite_size(lower, upper))
    return _Wanted(lower, upper, xp.where(sizes > 0, sizes, finite_size(reference, reference)))
