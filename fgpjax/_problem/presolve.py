"""What the linear rows imply before any solve: tighter bounds and smaller big-M coefficients.

It all works on tracers. Implied bounds are rounded outward, and serve to scale, to prove and to start a search.
A continuous variable keeps its own bounds in the solver, and a shrunk row is slack wherever the user's is, so
derivatives stay in the user's numbers. After Savelsbergh (1994).
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import PerRow, PerVariable, Scalar, finite_or_zero
from .._base.backend import stop_gradient, xp
from .._base.indexing import at, segment_max
from .._base.loops import fori_loop, scan
from .._base.trees import choose, replace, take
from .functions import StageFunctions
from .gcd import tighten_by_gcd
from .matrices import Matrix, least_moves
from .record import ABSENT, HAIR, KinkRows, Presolved, Problem, Sizes
from .stage import Box, Congruence, Interval

# Each pass carries bounds one row further.
_PASSES = 3
_PASSES_WITH_INTEGERS = 8  # where a tighter bound also shortens the search

_OUTWARD = 1e-14  # of a row's terms: more than their sum can be rounded by

_BIG = 4.0  # a coefficient this many times what it needs to be is a big M
_SPARE = 1e-3  # a shrunk coefficient keeps this share in hand, so that its row never binds where the user's did not


class Reductions(NamedTuple):
    """What presolve claims. The rows have the same whole-number plans as the problem's own."""

    matrix: Matrix
    rows: Interval
    implied: Interval  # no feasible plan lies outside it
    congruence: Congruence | None
    is_exact: PerRow  # its numbers are whole, and so were never rounded

    @staticmethod
    def none(problem: Problem) -> "Reductions":
        box = problem.box
        congruence = Congruence.plain(problem.integer) if problem.integer.any() else None
        implied = stop_gradient(Interval(box.lower, box.upper))
        return Reductions(problem.functions.linear, box.rows, implied, congruence, xp.zeros(problem.height, bool))


class Derivation(NamedTuple):
    """How presolve got there, for the certificate to check."""

    divisors: PerRow  # each row's value is a multiple of its own, unless that is 0
    rounded: Interval  # the rows' bounds, rounded to those
    passes: Interval  # [passes + 1, variables]: the bounds before each pass, and after the last
    signs: Array  # [passes, rows]: 1 where a pass read the row's upper bound, and -1 for its lower


def presolve(problem: Problem) -> tuple[Reductions, Derivation]:
    """Only constraints are changed, since a goal's row may gain a bound in the search."""
    matrix = problem.functions.linear
    known, box = stop_gradient((matrix, problem.box))
    rows = problem.box.rows
    divisors = xp.zeros(problem.height)
    congruence = None
    if problem.integer.any():
        rounded, divisors, congruence = tighten_by_gcd(problem, known, box.rows)
        rows = choose(divisors > 0, rounded, rows)

    linear = linear_only(problem, stop_gradient(rows))
    error = _OUTWARD + xp.where(divisors > 0, 0, problem.rounding)
    passes, signs = _propagate_bounds(known, linear, Interval(box.lower, box.upper), congruence, error)
    derivation = Derivation(divisors, stop_gradient(rows), passes, signs)
    implied = take(passes, -1)
    if problem.integer.any():
        matrix, rows = _shrink_big_coefficients(problem, rows, linear, implied)
    return Reductions(matrix, rows, implied, congruence, is_exact=divisors > 0), derivation


def linear_only(problem: Problem, rows: Interval) -> Interval:
    """The bounds of the linear rows. Every other row has lost its own."""
    return Interval(xp.where(problem.is_linear, rows.lower, -xp.inf), xp.where(problem.is_linear, rows.upper, xp.inf))


def reduced(problem: Problem, reductions: Reductions) -> Presolved:
    box = replace(problem.box, row_lower=reductions.rows.lower, row_upper=reductions.rows.upper)
    rounding = xp.where(reductions.is_exact, 0, problem.rounding)
    matrix, known_box, spans = stop_gradient((problem.functions.linear, box, problem.spans))
    sizes = find_sizes(matrix, known_box, reductions.implied, spans, rounding, problem.integer)
    functions = replace(problem.functions, linear=reductions.matrix)
    return Presolved(functions, box, reductions.implied, sizes, rounding, reductions.congruence)


def kink_caps(presolved: Presolved, kinks: KinkRows) -> Array:
    """For each kink, a value that none of its terms can reach. No row says so, until a gap is closed."""
    matrix, box = stop_gradient((presolved.functions.linear, presolved.box))
    others = without_own_kinks(matrix, kinks, box)
    ones = xp.ones_like(box.lower)
    is_absent = (matrix.map(xp.abs).times(ones) == 0)[kinks.epigraph_rows]

    def cap(_: Scalar, bounds: Interval) -> Interval:
        terms = least_terms(others, bounds)
        most = (box.row_lower - terms.times(ones))[kinks.epigraph_rows]
        size = (xp.abs(box.row_lower) + terms.map(xp.abs).times(ones))[kinks.epigraph_rows]
        most = xp.where(is_absent, -xp.inf, most + _SPARE * xp.where(size > 0, size, 1))
        upper = xp.maximum(segment_max(most, kinks.kink_of_row, len(kinks.variables)), bounds.lower[kinks.variables])
        return Interval(bounds.lower, at(bounds.upper)[kinks.variables].set(upper))

    return fori_loop(0, kinks.depth, cap, presolved.implied).upper[kinks.variables]


def without_own_kinks(matrix: Matrix, kinks: KinkRows, box: Box) -> Matrix:
    """With each gap's row reduced to minus its term."""
    own_column = np.full(len(box.row_lower), ABSENT)
    own_column[kinks.epigraph_rows] = kinks.variables[kinks.kink_of_row]
    columns = np.arange(len(box.lower))
    return matrix.entrywise(lambda a, own, at: xp.where(own == at, 0, a), rows=(own_column,), columns=(columns,))


def capped(presolved: Presolved, kinks: KinkRows, caps: Array) -> Presolved:
    """With the exact kinks under their caps."""
    box = presolved.box
    upper = at(xp.full(len(box.upper), xp.inf))[kinks.variables].set(xp.where(kinks.is_exact, caps, xp.inf))
    implied = Interval(presolved.implied.lower, xp.minimum(presolved.implied.upper, upper))
    return replace(presolved, box=replace(box, upper=xp.where(upper < box.upper, upper, box.upper)), implied=implied)


def least_terms(matrix: Matrix, bounds: Interval) -> Matrix:
    """The least that each entry can add to its row."""

    def least(entry: Array, lower: Array, upper: Array) -> Array:
        return xp.where(entry == 0, 0, entry * xp.where(entry > 0, lower, upper))

    return matrix.entrywise(least, columns=(bounds.lower, bounds.upper))


def _propagate_bounds(
    matrix: Matrix, rows: Interval, bounds: Interval, congruence: Congruence | None, error: PerRow
) -> tuple[Interval, Array]:
    """Tighten the variables' bounds by the rows, a few times over. Return every pass's bounds and signs."""

    def tighten(bounds: Interval, turn: Scalar) -> tuple[Interval, tuple[Interval, PerRow]]:
        # Each row is read as an upper bound. One with two sides gives them in turn.
        takes_upper = xp.isfinite(rows.upper) & ((turn % 2 == 0) | ~xp.isfinite(rows.lower))
        signs = xp.where(takes_upper, 1.0, -1.0)
        oriented = matrix.scaled(signs, xp.ones_like(bounds.lower))
        new = _left_by_rows(oriented, xp.where(takes_upper, rows.upper, -rows.lower), bounds, error)
        new = new if congruence is None else congruence.inward(new)
        # Bounds that cross show that no plan exists, and then any interval is valid. The solver finds the proof.
        lower = bounds.clip(new.lower)
        return Interval(lower, xp.clip(new.upper, lower, bounds.upper)), (bounds, signs)

    first = bounds if congruence is None else congruence.inward(bounds)
    turns = np.arange(_PASSES if congruence is None else _PASSES_WITH_INTEGERS)
    last, passes = scan(tighten, Interval(first.lower, xp.maximum(first.lower, first.upper)), turns)
    earlier, signs = passes
    return jax.tree.map(lambda *parts: xp.vstack(parts), earlier, last), signs


def _left_by_rows(matrix: Matrix, limit: PerRow, bounds: Interval, error: PerRow) -> Interval:
    """What the rows `matrix @ x <= limit` leave each variable when their other terms are least."""
    ones = xp.ones_like(bounds.lower)
    terms = least_terms(matrix, bounds)
    endless_terms = terms.map(lambda term: 1.0 * xp.isinf(term)).times(ones)
    size = terms.map(lambda term: xp.abs(finite_or_zero(term))).times(ones) + xp.abs(limit)
    room = limit - terms.map(finite_or_zero).times(ones) + xp.where(xp.isfinite(limit), error * size, 0)

    def most(entry: Array, room: Array, endless_terms: Array, lower: Array, upper: Array) -> Array:
        """The most that `sign(entry) * variable` can be."""
        term = entry * xp.where(entry > 0, lower, upper)
        is_usable = (entry != 0) & (endless_terms == 1.0 * xp.isinf(term))
        return xp.where(is_usable, (room + finite_or_zero(term)) / xp.abs(entry), xp.inf)

    mosts = matrix.entrywise(most, rows=(room, endless_terms), columns=(bounds.lower, bounds.upper))
    rises = jax.tree.map(lambda entry, most: xp.where(entry > 0, most, xp.inf), matrix, mosts)
    falls = jax.tree.map(lambda entry, most: xp.where(entry < 0, most, xp.inf), matrix, mosts)
    return Interval(-falls.least(axis=0), rises.least(axis=0))


def ratio_ranges(functions: StageFunctions, box: Box) -> Interval:
    """What the linear rows of its goal, and of the method, leave each quotient. It is in the user's units."""
    atoms = functions.atoms
    assert atoms is not None
    ratios = atoms.places.ratios
    bounds = Interval(box.lower, box.upper)
    height = functions.layout.shape[0]
    limits = xp.where(functions.varying_rows, xp.inf, -box.row_lower[:height])
    for _ in range(2 if len(ratios) else 0):
        new = _left_by_rows(functions.linear.map(xp.negative), limits, bounds, xp.zeros(height))
        bounds = Interval(xp.maximum(bounds.lower, new.lower), xp.minimum(bounds.upper, new.upper))
    return Interval(atoms.located(bounds.lower, ratios), atoms.located(bounds.upper, ratios))


def _shrink_big_coefficients(
    problem: Problem, rows: Interval, linear: Interval, implied: Interval
) -> tuple[Matrix, Interval]:
    """Shrink a whole number's coefficient to what it takes to switch its row off.

    If a row can pass its bound by `excess` at most, one step of a variable with a larger coefficient than that makes
    the row idle. So does a step with the coefficient `excess`, and the relaxation is then far tighter.
    """
    given = problem.functions.linear
    ones = xp.ones(problem.width)
    takes_upper = xp.isfinite(linear.upper)
    sign = xp.where(takes_upper, 1.0, -1.0)
    limit = xp.where(takes_upper, linear.upper, -linear.lower)
    terms = least_terms(stop_gradient(given).scaled(-sign, ones), implied)
    excess = -terms.times(ones) - limit
    excess = excess + _OUTWARD * (terms.map(xp.abs).times(ones) + xp.abs(limit))
    is_one_sided = takes_upper != xp.isfinite(linear.lower)
    enough = xp.where(is_one_sided & problem.is_constraint & (excess > 0), (1 + _SPARE) * excess, xp.inf)

    def shrunk(entry: Array, enough: Array, whole: Array) -> Array:
        is_big = whole & (xp.abs(entry) > _BIG * enough)
        return xp.where(is_big, xp.copysign(enough, stop_gradient(entry)), entry)

    matrix = given.entrywise(shrunk, rows=(enough,), columns=(problem.integer,))

    def term_while_on(entry: Array, sign: Array, lower: Array, upper: Array) -> Array:
        return entry * finite_or_zero(xp.where(sign * entry > 0, upper, lower))

    def while_on(chosen: Matrix) -> PerRow:
        """What the shrunk entries add to each row at the end of their range where the row is not idle."""
        changed = jax.tree.map(lambda a, old, new: xp.where(old != new, a, 0), chosen, given, matrix)
        return changed.entrywise(term_while_on, rows=(sign,), columns=(implied.lower, implied.upper)).times(ones)

    old = while_on(given)
    new = while_on(matrix)
    return matrix, Interval((rows.lower - old) + new, (rows.upper - old) + new)


# What the model's own numbers say of where each variable lives, and how far it typically moves.


_FAR = 30.0  # widths of its implied interval, from 0: such a variable is measured from where it is
_CANCELLED = 1e-12  # a difference this small beside its terms is rounding, and says nothing of sizes
_SLIVER = 1e-5  # an implied interval this narrow beside a variable's other numbers is a point, and gives no size


def find_sizes(
    matrix: Matrix, box: Box, implied: Interval, spans: PerRow, rounding: PerRow, integer: np.ndarray
) -> Sizes:
    """`rounding` is the relative error of each row's numbers."""
    anchor = _anchor(box, implied)
    anchor = xp.where(xp.abs(anchor) <= HAIR, 0, anchor)
    room = _room_at(matrix, box, anchor, _CANCELLED + rounding)
    asked = _smallest_moves(matrix, box, room, spans)
    widths = implied.upper - implied.lower
    is_sliver = widths <= _SLIVER * xp.maximum(asked, _SLIVER * xp.abs(implied.clip(0)))
    widths = xp.where(is_sliver, box.upper - box.lower, widths)
    typical = xp.minimum(asked, xp.where(widths > 0, widths, xp.inf))
    return Sizes(anchor, room, widths, typical=xp.where(integer, xp.maximum(typical, 1), typical))


def _anchor(box: Box, implied: Interval) -> PerVariable:
    """The point of the box that is nearest to 0 or, for a variable that is confined far from that, its nearer bound."""
    plain = xp.clip(0, box.lower, box.upper)
    nearest = implied.clip(plain)
    reach = _FAR * (implied.upper - implied.lower)
    bound = xp.where(nearest - box.lower < box.upper - nearest, box.lower, box.upper)
    confined = xp.where(xp.abs(bound - nearest) <= reach, bound, nearest)
    return xp.where(xp.abs(nearest - plain) > reach, confined, plain)


def _room_at(matrix: Matrix, box: Box, point: PerVariable, error: PerRow) -> Interval:
    """The rows' bounds less their values at a point, and exactly 0 where the difference may be rounding."""
    room = xp.stack([box.row_lower, box.row_upper]) - matrix.times(point)
    noise = error * matrix.map(xp.abs).times(xp.abs(point))
    return Interval(*xp.where(xp.abs(room) > noise, room, 0))


def _smallest_moves(matrix: Matrix, box: Box, room: Interval, spans: PerRow) -> PerVariable:
    """For each variable, the least move that would take a goal across its span, or a row to a bound that it is not on.

    A variable that no constraint's number speaks of takes the least move that would offset another's in a row.
    """
    is_goal = spans > 0
    distances = xp.abs(xp.stack([room.lower, room.upper]))
    nearest = xp.min(xp.where(distances > 0, distances, xp.inf), axis=0)
    by_rows = least_moves(matrix, xp.where(is_goal, 0, nearest))
    by_goals = least_moves(matrix, spans)
    own = xp.minimum(by_rows, by_goals)

    widths = xp.where(box.upper > box.lower, box.upper - box.lower, xp.inf)
    least_terms = smallest_terms(matrix, xp.minimum(own, widths))
    by_others = 1 / matrix.column_maxima(xp.where(is_goal, 0, 1 / least_terms))
    return xp.where(xp.isfinite(by_rows), own, xp.minimum(own, by_others))


def smallest_terms(matrix: Matrix, moves: PerVariable) -> PerRow:
    """For each row, the least that one of its variables adds by its move, or inf if it has none."""

    def term(entry: Array, move: Array) -> Array:
        return xp.where(entry != 0, xp.abs(entry) * move, xp.inf)

    return matrix.entrywise(term, columns=(moves,)).least(axis=1)
