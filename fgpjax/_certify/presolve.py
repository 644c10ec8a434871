"""Check what presolve derived against the problem's own rows, before any engine or bound relies on it.

Each reduction is a claim that is easier to check than to find. If any check fails, all the reductions are dropped. The
caps on kinks come after them, and are checked and dropped by themselves.

Four small steps are shared with presolve, and so trusted: `linear_only`, `without_own_kinks`, `WholeEntries.of` and
`divisors_of_the_others`.
"""

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag, PerRow, PerVariable, finite_or_zero
from .._base.backend import stop_gradient, xp
from .._base.indexing import at, segment_sum
from .._base.loops import in_turn
from .._base.trees import choose, replace, take
from .._problem.gcd import WholeEntries, divisors_of_the_others
from .._problem.matrices import Matrix
from .._problem.presolve import (
    Derivation,
    Reductions,
    capped,
    kink_caps,
    linear_only,
    presolve,
    reduced,
    without_own_kinks,
)
from .._problem.record import Problem
from .._problem.stage import Congruence, Interval
from .tolerances import ARITHMETIC


def with_presolve(problem: Problem) -> Problem:
    reductions, derivation = presolve(problem)
    is_sound = _reductions_follow(problem, stop_gradient(reductions), derivation)
    presolved = reduced(problem, choose(is_sound, reductions, Reductions.none(problem)))
    if (kinks := problem.kinks) is not None:
        caps = kink_caps(presolved, kinks)
        presolved = capped(presolved, kinks, xp.where(_caps_hold(problem, presolved.implied, caps), caps, xp.inf))
    return replace(problem, presolved=presolved)


def _reductions_follow(problem: Problem, reductions: Reductions, derivation: Derivation) -> Flag:
    matrix, box = stop_gradient((problem.functions.linear, problem.box))
    congruence = reductions.congruence or Congruence.plain(problem.integer)
    rows = linear_only(problem, derivation.rounded)

    def follows(before: Interval, after: Interval, signs: PerRow) -> Flag:
        limits = xp.where(signs > 0, rows.upper, -rows.lower)
        return _bounds_follow(matrix.scaled(signs, xp.ones(problem.width)), limits, before, after, congruence)

    passes = derivation.passes
    each_pass = take(passes, slice(-1)), take(passes, slice(1, None)), derivation.signs
    multiples = Congruence(derivation.divisors, xp.zeros(problem.height))
    checks = [
        _loses_nothing(Interval(box.lower, box.upper), take(passes, 0), congruence),
        in_turn(lambda each: follows(*each), each_pass),
        _loses_nothing(take(passes, -1), reductions.implied, congruence),
        _loses_nothing(box.rows, derivation.rounded, multiples),
        _shrinking_holds(problem, matrix, derivation.rounded, reductions),
    ]
    if problem.integer.any():
        checks += [
            _divisors_hold(problem, matrix, derivation.divisors),
            _strides_hold(problem, matrix, derivation, congruence),
        ]
    return xp.all(xp.concatenate([xp.ravel(check) for check in checks]))


def _first_outside(bounds: Interval, congruence: Congruence) -> Interval:
    """The nearest whole values under and over some bounds. A continuous variable keeps the bounds themselves."""
    step = xp.maximum(congruence.stride, 1)
    under = congruence.residue + step * (xp.ceil((bounds.lower - congruence.residue) / step) - 1)
    over = congruence.residue + step * (xp.floor((bounds.upper - congruence.residue) / step) + 1)
    return choose(congruence.stride > 0, Interval(under, over), bounds)


def _sides_kept(old: Interval, new: Interval, congruence: Congruence) -> tuple[Array, Array]:
    """Whether the new lower bounds, and the new upper ones, cut off no value that the old ones allow."""
    outside = _first_outside(new, congruence)
    keeps_lower = (new.lower <= old.lower) | (outside.lower < old.lower)
    return keeps_lower, (new.upper >= old.upper) | (outside.upper > old.upper)


def _loses_nothing(old: Interval, new: Interval, congruence: Congruence) -> Array:
    return xp.logical_and(*_sides_kept(old, new, congruence))


def _least_term(entry: Array, lower: Array, upper: Array) -> Array:
    return xp.where(entry > 0, entry * lower, xp.where(entry < 0, entry * upper, 0))


def _bounds_follow(matrix: Matrix, limits: PerRow, before: Interval, after: Interval, congruence: Congruence) -> Flag:
    """Whether the first value past each new bound breaks a row of `matrix @ x <= limits`, whatever the others are."""
    ones = xp.ones_like(before.lower)
    terms = matrix.entrywise(_least_term, columns=(before.lower, before.upper))
    room = limits - terms.map(finite_or_zero).times(ones)
    endless_terms = terms.map(lambda term: 1.0 * xp.isinf(term)).times(ones)
    outside = _first_outside(after, congruence)

    def broken_side(entry: Array, room: Array, endless_terms: Array, *column: Array) -> Array:
        lower, upper, under, over, stride = column
        term = _least_term(entry, lower, upper)
        excess = entry * xp.where(entry > 0, over, under) - finite_or_zero(term) - room
        is_broken = (excess > 0) | ((excess == 0) & (stride == 0))
        return xp.where(is_broken & (endless_terms == 1.0 * xp.isinf(term)), xp.sign(entry), 0)

    columns = before.lower, before.upper, outside.lower, outside.upper, congruence.stride
    sides = matrix.entrywise(broken_side, rows=(room, endless_terms), columns=columns)
    keeps_lower, keeps_upper = _sides_kept(before, after, congruence)
    return xp.all(
        (keeps_lower | (sides.least(axis=0) < 0)) & (keeps_upper | (sides.map(xp.negative).least(axis=0) < 0))
    )


def _shrinking_holds(problem: Problem, matrix: Matrix, rounded: Interval, reductions: Reductions) -> PerRow | bool:
    """Whether each changed row is no tighter at its whole numbers' worst ends, and is idle one step from them."""
    ones = xp.ones(problem.width)
    rows = reductions.rows
    changes = jax.tree.map(xp.subtract, matrix, reductions.matrix)
    is_same = (changes.map(xp.abs).times(ones) == 0) & (rows.lower <= rounded.lower) & (rows.upper >= rounded.upper)
    if not problem.integer.any():
        return is_same
    signs = xp.where(xp.isfinite(rows.upper), 1.0, -1.0)
    ends = reductions.implied.lower, reductions.implied.upper

    def worst_terms(matrix: Matrix) -> Matrix:
        return matrix.scaled(-signs, ones).entrywise(_least_term, columns=ends).map(xp.negative)

    old_limit, limit = (xp.where(signs > 0, each.upper, -each.lower) for each in (rounded, rows))
    old_excess = worst_terms(matrix).times(ones) - old_limit
    excess = worst_terms(reductions.matrix).times(ones) - limit
    rounding = ARITHMETIC * (worst_terms(matrix).map(xp.abs).times(ones) + xp.abs(old_limit))

    def step(old: Array, new: Array) -> Array:
        return xp.where(old == new, xp.inf, xp.where(old * new > 0, xp.abs(new), 0))

    steps = jax.tree.map(step, matrix, reductions.matrix).least(axis=1)
    is_on_whole_numbers = changes.map(xp.abs).times(1.0 * ~problem.integer) == 0
    is_one_sided = xp.isinf(rows.lower) | xp.isinf(rows.upper)
    is_valid = (excess <= old_excess + rounding) & (steps >= excess) & xp.isfinite(old_excess)
    return is_same | (is_valid & is_on_whole_numbers & is_one_sided & problem.is_linear)


def _divisors_hold(problem: Problem, matrix: Matrix, divisors: PerRow) -> PerRow:
    def is_no_multiple(entry: Array, divisor: Array, is_whole: Array) -> Array:
        return 1.0 * ((entry != 0) & ~(is_whole & (entry % divisor == 0)))

    flaws = matrix.entrywise(is_no_multiple, rows=(xp.maximum(divisors, 1),), columns=(problem.integer,))
    return (divisors == 0) | ((flaws.times(xp.ones(problem.width)) == 0) & problem.is_linear)


def _strides_hold(problem: Problem, matrix: Matrix, derivation: Derivation, congruence: Congruence) -> PerVariable:
    """Whether each stride is 1, or solves some equality modulo the divisor of its other entries."""
    is_plain = (congruence.stride == problem.integer) & (congruence.residue == 0)
    rounded = derivation.rounded
    is_equality = (derivation.divisors > 0) & (rounded.lower == rounded.upper)
    row, column, entries = WholeEntries.of(problem, matrix, is_equality)
    if not len(row):
        return is_plain
    others = divisors_of_the_others(entries, row)
    divisor = xp.maximum(xp.gcd(others, entries), 1)
    totals = xp.where(is_equality, rounded.upper, 0)[row].astype(np.int64) // divisor
    stride = xp.maximum(congruence.stride, 1)[column].astype(np.int64)
    residue = congruence.residue[column].astype(np.int64)
    solves = (others // divisor == stride) & ((entries // divisor % stride * residue - totals) % stride == 0)
    return is_plain | (segment_sum(1.0 * solves, column, problem.width) > 0)


def _caps_hold(problem: Problem, implied: Interval, caps: Array) -> Flag:
    """Whether no term can pass its kink's cap, while the kinks within it keep under their own."""
    kinks = problem.kinks
    assert kinks is not None
    matrix, box = stop_gradient((problem.functions.linear, problem.box))
    ones = xp.ones(problem.width)
    upper = at(implied.upper)[kinks.variables].set(caps)
    least = without_own_kinks(matrix, kinks, box).entrywise(_least_term, columns=(implied.lower, upper)).times(ones)
    is_absent = matrix.map(xp.abs).times(ones) == 0
    return xp.all(
        is_absent[kinks.epigraph_rows] | ((box.row_lower - least)[kinks.epigraph_rows] <= caps[kinks.kink_of_row])
    )
