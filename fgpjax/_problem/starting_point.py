"""A start and a scale for the variables of a nonlinear model, found by trying its expressions at many sizes."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import Flag, PerRow, Scalar, finite_size, inverse
from .._base.backend import xp
from .._base.loops import fori_loop, scan, vmap
from .matrices import row_norms
from .record import Problem
from .stage import Interval

_DECADES = np.array(sorted(range(-9, 10), key=abs), float)  # the sizes that are tried, nearest first
_COST_PER_DECADE = 0.05  # a size far from the first guess must be this much better
_MOST_PROBED = 40  # variables up to which each gets a size of its own

_GROWTHS = 10.0 ** np.arange(1, 11)  # tried where the expressions are flat
_NOTICEABLE = 1e-2  # of a row's size

_MOST_WIDTHS = 1.5  # of its bounds: with the irregular fractions, a start then stays inside them
_DESCENTS = 12
_MOST_OF_THE_WAY = 0.5  # to a bound, in one of those
_NUDGE = 1e-6  # of the way to the guessed start, from a given one where some expression is undefined
_SHOVE = 0.05  # and from one where none has a slope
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
        self.first_sizes = xp.where(hint > 0, hint, xp.minimum(1, self.widths))
        self.reference = self.values(self.place(self.first_sizes))
        self.wanted = _wanted(problem, self.reference)

    def values(self, x: Array) -> PerRow:
        """Each row's expression."""
        functions = self.problem.functions
        assert functions.nonlinear is not None
        point = xp.pad(x, (0, self.problem.width - len(x)))
        if self.problem.definitions is not None:
            point = self.problem.with_true_arguments(point)
        values = functions.linear.times(point) + self.problem.offset + functions.nonlinear.rows(x)
        return values if functions.atoms is None else values + functions.atoms.rows(point, len(values))

    def is_flat(self, start: Array, near: Array, far: Array) -> Flag:
        """Whether no nonlinear row has a slope at the start, as at a saddle. `near` is a nudge towards `far`."""
        here = self.values(start)
        is_slight = xp.abs(self.values(near) - here) <= _NUDGE**1.5 * xp.abs(self.values(far) - here)
        return xp.all(is_slight | self.problem.is_linear)

    def place(self, sizes: Array) -> Array:
        return off_the_corner(self.bounds, sizes)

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
    inside = _onto_linear_rows(problem, guessed, scale)
    nudged = prober.bounds.clip(start + _NUDGE * (inside - start))
    start = xp.where(prober.is_flat(start, nudged, inside), start + _SHOVE * (inside - start), start)
    fallbacks = [prober.place(sizes * factor) for factor in _FALLBACK_SIZES]
    starts = xp.stack([xp.where(is_given, start, inside), xp.where(is_given, nudged, inside), *fallbacks])
    is_defined = vmap(lambda x: xp.all(xp.isfinite(prober.values(x))))(starts)
    return Guessed(starts[xp.argmax(is_defined)], scale)


def _onto_linear_rows(problem: Problem, x: Array, scale: Array) -> Array:
    """A point that keeps the linear constraints, or nearly, and is still off its bounds, where much is undefined.

    It is steepest descent on their squared misses, in which a variable slows as it nears a bound (Dikin, 1967).
    """
    matrix = problem.functions.linear
    bounds = problem.start_bounds
    lifted = 0, problem.width - problem.count
    is_kept = problem.is_linear & problem.is_constraint
    if not is_kept.any():
        return x

    def descend(_: Scalar, x: Array) -> Array:
        units = xp.pad(xp.minimum(scale, xp.minimum(x - bounds.lower, bounds.upper - x)), lifted)
        weights = xp.where(is_kept, inverse(row_norms(matrix, units)) ** 2, 0)
        values = matrix.times(xp.pad(x, lifted))
        misses = problem.box.rows.clip(values) - values
        direction = units**2 * matrix.transposed_times(weights * misses)
        change = xp.where(misses != 0, matrix.times(direction), 0)
        moved = x + (weights @ (misses * change)) * inverse(weights @ change**2) * direction[: len(x)]
        return xp.clip(moved, x - _MOST_OF_THE_WAY * (x - bounds.lower), x + _MOST_OF_THE_WAY * (bounds.upper - x))

    return fori_loop(0, _DESCENTS, descend, x)


def off_the_corner(bounds: Interval, sizes: Array) -> Array:
    """A point about half of some sizes away from the corner that is nearest to 0."""
    base = bounds.clip(0)
    heading = xp.where(bounds.upper - base >= base - bounds.lower, 1, -1) * _irregular(len(sizes))
    return bounds.clip(base + heading * xp.minimum(sizes, _MOST_WIDTHS * (bounds.upper - bounds.lower)))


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
