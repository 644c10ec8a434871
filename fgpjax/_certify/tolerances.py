"""The tolerances of every claim, from the model's numbers and the plan alone.

None depends on the user's units, as each is a small share of a goal's span or weight, or of these sizes:

| size | of | what it is |
| --- | --- | --- |
| distance | a variable | how far the plan has taken it from its nearer bound, or from its anchor |
| typical move | a variable | the least change in it that the model's numbers speak of, which presolve finds |
| move | a variable | the larger of those two |
| doubling move | a variable | the least change that doubles some row's terms, which needs no presolve |
| reach | a lifted variable | how far it changes when each of the user's variables makes its move |
| terms | a row | the sum of the sizes of its terms, which says how much rounding it holds |
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, finite_or_zero, inverse
from .._base.backend import xp
from .._base.indexing import at
from .._base.loops import cond
from .._base.trees import pytree
from .._problem.matrices import Matrix, least_moves, row_norms
from .._problem.presolve import smallest_terms
from .._problem.record import Problem
from .._problem.scaling import least_bound, lifted_reach

# Rows.
ROW_TOLERANCE = 1e-8  # of the terms by which a row's continuous variables have moved it
ARITHMETIC = 4e-15  # of all a row's terms: the rounding of their sum. A row of whole numbers gets no more.
_MOST_SPANS = 10.0  # a goal's row is measured against at most this many of its spans, however large its terms

# Levels.
_OPTIMALITY = 1e-7  # of the most that one of a level's goals can gain
_STRICT_OPTIMALITY = 1e-9  # with no presolve
_LEAST_OPTIMALITY = 1e-11  # which no smaller gain can ask to go under
_SMALLEST_GAIN = 1e-3  # the share of its smallest gain that a level may lose, so that no goal is ignored
_GAIN_MARGIN = 30.0  # a goal can gain 1, or this many times what it is seen to be able to, if that is less
_MOST_OWN_TERMS = 10.0  # what a crisp goal can gain is at most this many times the terms that have moved it

_LEAST_ARGUMENT = 1e-3  # of its terms: an atom's argument that they cancel in is still taken to move by this
_CLEAR_OF_ZERO = 1e-9  # of its terms: a smaller denominator may be 0

_RADIUS = 10.0  # the plan's own size, in moves


@pytree
class Tolerances:
    """A plan's rows, and what a small error is there."""

    values: PerRow
    sizes: PerRow  # what each is measured against
    feasibility_tol: PerRow  # the violation that counts as none
    rounding: PerRow  # the part of that which the arithmetic and the user's digits explain
    radius: PerVariable  # the plan's own size
    optimality_tol: PerLevel  # the loss that counts as none
    is_defined: Flag  # every denominator is positive, and so is the argument of every logarithm


class _Rows(NamedTuple):
    """The rows at a point."""

    values: PerRow
    slopes: Matrix  # the sizes of their Jacobian's entries
    terms: PerRow  # the sum of the sizes of each one's terms
    rounding: PerRow


def tolerances_at(problem: Problem, point: PerVariable, *, strict: Flag | bool = False) -> Tolerances:
    """Measure the model as given, at a point in the user's units. `strict` ones need no presolve."""
    point = problem.with_true_arguments(point)
    rows = rows_at(problem, point)
    return cond(strict, lambda: _rounding_alone(problem, point, rows), lambda: _by_moves(problem, point, rows))


def _is_defined(problem: Problem, point: PerVariable, rows: _Rows) -> Flag:
    if (defined := problem.definitions) is None:
        return xp.array(True)
    denominators = defined.denominators
    is_defined = xp.all(point[denominators] > _CLEAR_OF_ZERO * rows.terms[defined.rows_of(denominators)])
    if (atoms := problem.functions.atoms) is None:
        return is_defined
    return is_defined & atoms.are_in_range(point)


def rows_at(problem: Problem, point: PerVariable) -> _Rows:
    values = problem.functions.rows(point)
    slopes = problem.functions.jacobian(point).map(xp.abs)
    slopes = slopes if problem.functions.linear_rows else slopes.map(finite_or_zero)
    terms = slopes.times(xp.abs(point)) + xp.abs(problem.offset) + xp.abs(values)
    return _Rows(values, slopes, terms, rounding=(ARITHMETIC + problem.presolved.rounding) * terms)


def _rounding_alone(problem: Problem, point: PerVariable, rows: _Rows) -> Tolerances:
    values, slopes, terms, rounding = rows
    bounds = least_bound(problem.box)
    sizes = terms + bounds
    distances = distances_at(problem, point)
    optimality_tol = _strict_optimality_tol(problem, point, distances, _doubling_moves(slopes, terms))
    # A row whose bound is 0 has no size but the plan's, which may be rounding alone.
    radius = _RADIUS * xp.maximum(xp.abs(point), _doubling_moves(slopes, xp.where(bounds > 0, sizes, 0)))
    return Tolerances(values, sizes, rounding, rounding, radius, optimality_tol, _is_defined(problem, point, rows))


def _by_moves(problem: Problem, point: PerVariable, rows: _Rows) -> Tolerances:
    values, slopes, terms, rounding = rows
    distances = distances_at(problem, point)
    continuous_terms = xp.where(problem.is_linear, slopes.times(xp.where(problem.integer, 0, distances)), terms)
    # A row whose terms vanish is measured by its variables' typical moves, unless those dwarf the whole plan.
    floor = xp.minimum(_least_terms(problem), xp.max(terms, initial=1.0))
    most = xp.where(problem.spans > 0, _MOST_SPANS * problem.spans, xp.inf)

    radius = own_size(problem, distances)
    moves = radius[: problem.count] / _RADIUS
    if (cones := problem.box.cones) is not None:  # a length of 0 would leave nothing to measure its goal by
        moves = at(moves)[cones.rows.spreads].max(_LEAST_ARGUMENT * cones.rows.norms(cones.rows.split(terms).tails))
    chords = slopes
    if problem.functions.curved:  # where a curve is flat, its tangent would say that nothing can be gained through it
        chords = _chords(problem, point, xp.ones_like(moves))
    longest = _crisp_lengths(problem, rows, moves, distances)
    reach = lifted_reach(problem, chords, moves, xp.zeros_like(terms), longest)
    if problem.definitions is not None:
        floor, reach = _with_atoms(problem, point, rows, distances, floor, reach)
    return Tolerances(
        values=values,
        sizes=slopes.times(distances) + floor,
        feasibility_tol=ROW_TOLERANCE * xp.minimum(continuous_terms + floor, most) + rounding,
        rounding=rounding,
        radius=radius,
        optimality_tol=_optimality_tol(problem, point, reach, distances),
        is_defined=_is_defined(problem, point, rows),
    )


def _crisp_lengths(problem: Problem, rows: _Rows, moves: Array, distances: PerVariable) -> PerRow | float:
    """A cap on the norm of each linear crisp goal's row, from the terms by which the plan has moved it. Others get inf.

    A large penalty that the plan does not pay would otherwise hide every other cost.
    """
    is_crisp = problem.goals.is_crisp
    if not is_crisp.any():
        return np.inf
    own_terms = rows.slopes.times(xp.where(problem.is_lifted, 0, distances))
    is_known = ~problem.is_lifted & xp.isfinite(problem.presolved.sizes.typical)
    moves = xp.where(is_known, xp.pad(moves, (0, problem.width - problem.count)), xp.inf)
    least_term = smallest_terms(problem.functions.linear, moves)
    floor = _LEAST_OPTIMALITY / _OPTIMALITY * rows.terms  # a search resolves no less
    is_capped = np.pad(is_crisp, (0, problem.height - len(is_crisp))) & problem.is_linear
    return xp.where(is_capped, _MOST_OWN_TERMS * (own_terms + least_term) + floor, xp.inf)


def _chords(problem: Problem, point: PerVariable, moves: Array) -> Matrix:
    return problem.functions.typical_slopes(point, moves).map(xp.abs).map(finite_or_zero)


def _with_atoms(
    problem: Problem, point: PerVariable, rows: _Rows, distances: PerVariable, floor: PerRow, reach: PerVariable
) -> tuple[PerRow, PerVariable]:
    """The rows' least sizes and the goals' reach, where atoms make them smaller.

    Bounds say nothing of how far a curve lets a plan move, so its rows are measured by distances alone. A bound
    on a ratio has no least size, as its row's terms shrink with the denominator.
    """
    defined = problem.definitions
    assert defined is not None
    floor = at(floor)[defined.cleared].set(0.0)
    if (atoms := problem.functions.atoms) is None:
        return floor, reach
    places = atoms.places
    distances = xp.where(problem.is_lifted, 0, distances)
    distances = at(distances)[places.variables].add(_LEAST_ARGUMENT * rows.terms[places.definitions])
    has_atoms = np.isin(np.arange(problem.height), places.rows)
    chords = _chords(problem, point, distances[: problem.count])
    chords = chords.scaled(xp.asarray(1.0 * has_atoms), xp.ones_like(distances))
    lengths = row_norms(chords, distances)
    own_reach = least_moves(chords, lengths)
    return xp.where(lengths > 0, xp.minimum(floor, lengths), floor), xp.where(xp.isfinite(own_reach), own_reach, reach)


def own_size(problem: Problem, distances: PerVariable) -> PerVariable:
    """A change in each variable that is well beyond its move."""
    return _RADIUS * xp.maximum(distances, finite_or_zero(problem.presolved.sizes.typical))


def _doubling_moves(slopes: Matrix, sizes: PerRow) -> PerVariable:
    """The least move that would double some row's size, or 0 if no row has any."""
    return inverse(slopes.column_maxima(inverse(sizes)))


def distances_at(problem: Problem, point: PerVariable) -> PerVariable:
    """How far each variable is from its nearer bound or, if it is the user's and that is less, from its anchor."""
    box = problem.box
    from_bound = xp.minimum(point - box.lower, box.upper - point)
    nearest = xp.minimum(xp.abs(from_bound), xp.abs(point - problem.presolved.sizes.anchor))
    return xp.where(problem.is_lifted & xp.isfinite(from_bound), from_bound, nearest)


def _least_terms(problem: Problem) -> PerRow:
    """Per row, the least that a continuous variable adds by a typical move: inf if unknown, and 0 if there is none."""
    matrix = problem.functions.linear
    smallest = smallest_terms(matrix, xp.where(problem.integer, xp.inf, problem.presolved.sizes.typical))
    is_continuous = (matrix.map(xp.abs).times(1.0 * ~problem.integer) > 0) | ~problem.is_linear
    # However far its target, a goal that starts out short of its limit must not hide that in its tolerance.
    shortfall = problem.presolved.sizes.room.lower
    smallest = xp.where((problem.spans > 0) & (shortfall > 0), xp.minimum(smallest, shortfall), smallest)
    return xp.where(is_continuous, smallest, 0)


def _optimality_tol(problem: Problem, point: PerVariable, reach: PerVariable, distances: PerVariable) -> PerLevel:
    """Small beside the level's largest weight, what it can really gain, and each of its goals."""
    reach = xp.maximum(xp.where(xp.isfinite(reach), reach, 1), distances)
    extent = xp.where(problem.has_users_units, reach, xp.minimum(_GAIN_MARGIN * reach, 1))
    weights = problem.weights[:, problem.count :]
    gains = weights * extent[problem.count :]
    largest = xp.max(gains, axis=1)
    smallest = xp.min(xp.where(gains > 0, gains, xp.inf), axis=1)
    digits = ARITHMETIC * weights @ xp.abs(point[problem.count :])
    return xp.clip(_SMALLEST_GAIN * smallest, _LEAST_OPTIMALITY * largest, _OPTIMALITY * largest) + digits


def _strict_optimality_tol(
    problem: Problem, point: PerVariable, distances: PerVariable, doubling_moves: PerVariable
) -> PerLevel:
    """Small beside what the plan shows that a level can gain, or else what the rows' last digits are worth."""
    weights = problem.weights
    largest = xp.max(weights * xp.minimum(_GAIN_MARGIN * distances, 1), axis=1)
    smallest = xp.min(xp.where(weights > 0, weights * xp.minimum(doubling_moves, 1), xp.inf), axis=1)
    digits = weights @ (xp.minimum(ARITHMETIC * doubling_moves, _LEAST_OPTIMALITY) + ARITHMETIC * xp.abs(point))
    return xp.clip(_SMALLEST_GAIN * smallest, _LEAST_OPTIMALITY * largest, _STRICT_OPTIMALITY * largest) + digits
