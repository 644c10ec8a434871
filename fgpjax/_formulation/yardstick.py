"""The tolerances of every claim, from the model's numbers and the plan alone."""

import jax.numpy as jnp

from .._base.arrays import PerLevel, PerRow, PerVariable
from .._base.finite import finite_or_zero
from .._base.trees import pytree
from .._solver.matrices import Matrix
from .frames import lifted_reach
from .programme import Programme
from .scaling import inverse, least_bound
from .sizes import smallest_terms

# Rows.
ROW_TOLERANCE = 1e-8  # of the terms by which a row's continuous variables have moved it
ARITHMETIC = 4e-15  # of all a row's terms: the rounding of their sum. A row of whole numbers gets no more.
_MOST_SPANS = 10.0  # a goal's row is measured against at most this many of its spans, however large its terms

# Levels.
_GAP = 1e-7  # of a level's largest term
_STRICT_GAP = 1e-9  # with no presolve
_LEAST_GAP = 1e-11  # which no smaller term can ask to go under
_SMALLEST_TERM = 1e-3  # the share of its smallest term that a level may lose, so that no goal is ignored
_REACH = 30.0  # a goal's term is its weight, or this many times what it can really gain if that is less

_NEAR = 10.0  # the plan's own size, in multiples of its distance from the anchor


@pytree
class Yardstick:
    """A plan's rows, and what a small error is there."""

    values: PerRow
    sizes: PerRow  # what each is measured against
    allowance: PerRow  # the violation that counts as none
    rounding: PerRow  # the part of that which the arithmetic and the user's digits explain
    near: PerVariable  # the plan's own size
    gaps: PerLevel  # the loss that counts as none


def yardstick(programme: Programme, point: PerVariable) -> Yardstick:
    """Measure the model as given, at a point in the user's units. With no presolve, only rounding is forgiven."""
    given = programme.given
    point = programme.with_true_spreads(point)
    values = given.functions.rows(point)
    slopes = given.functions.jacobian(point).map(jnp.abs)
    slopes = slopes if given.functions.linear_rows else slopes.map(finite_or_zero)
    moved = _distances(programme, point)

    terms = slopes.times(jnp.abs(point)) + jnp.abs(given.offset) + jnp.abs(values)
    rounding = (ARITHMETIC + programme.presolved.rounding) * terms
    if not programme.presolves:
        bounds = least_bound(given.box)
        sizes = terms + bounds
        gaps = _strict_gaps(programme, point, moved, _doubling_moves(slopes, terms))
        # A row whose bound is 0 has no size but the plan's, which may be rounding alone.
        typical = _doubling_moves(slopes, jnp.where(bounds > 0, sizes, 0))
        near = _NEAR * jnp.maximum(jnp.abs(point), typical)
        return Yardstick(values, sizes, allowance=rounding, rounding=rounding, near=near, gaps=gaps)

    moving = jnp.where(given.is_linear, slopes.times(jnp.where(programme.integer, 0, moved)), terms)
    # A row whose terms vanish is measured by its variables' typical moves, unless those dwarf the whole plan.
    floor = jnp.minimum(_least_moves(programme), jnp.max(terms, initial=1.0))
    most = jnp.where(given.spans > 0, _MOST_SPANS * given.spans, jnp.inf)

    near = own_size(programme, point)
    reach = lifted_reach(programme, slopes, near[: programme.count] / _NEAR, jnp.zeros_like(terms))
    return Yardstick(
        values=values,
        sizes=slopes.times(moved) + floor,
        allowance=ROW_TOLERANCE * jnp.minimum(moving + floor, most) + rounding,
        rounding=rounding,
        near=near,
        gaps=_gaps(programme, point, reach, moved),
    )


def own_size(programme: Programme, point: PerVariable) -> PerVariable:
    """A move in each variable that is well beyond both the plan's and the smallest that the model speaks of."""
    typical = programme.presolved.sizes.typical
    return _NEAR * jnp.maximum(_distances(programme, point), finite_or_zero(typical))


def _doubling_moves(slopes: Matrix, sizes: PerRow) -> PerVariable:
    """The least move that would double some row's size, or 0 if no row has any."""
    return inverse(slopes.column_maxima(inverse(sizes)))


def _distances(programme: Programme, point: PerVariable) -> PerVariable:
    """How far each variable is from its nearer bound or, if it is the user's and that is less, from its anchor."""
    box = programme.given.box
    from_bound = jnp.minimum(point - box.lower, box.upper - point)
    nearest = jnp.minimum(jnp.abs(from_bound), jnp.abs(point - programme.presolved.sizes.anchor))
    return jnp.where(programme.is_lifted & jnp.isfinite(from_bound), from_bound, nearest)


def _least_moves(programme: Programme) -> PerRow:
    """Per row, the least that a continuous variable adds by a typical move: inf if unknown, and 0 if there is none."""
    matrix = programme.given.functions.linear
    smallest = smallest_terms(matrix, jnp.where(programme.integer, jnp.inf, programme.presolved.sizes.typical))
    is_continuous = (matrix.map(jnp.abs).times(1.0 * ~programme.integer) > 0) | ~programme.given.is_linear
    # However far its target, a goal that starts out short of its limit must not hide that in its allowance.
    shortfall = programme.presolved.sizes.room.lower
    smallest = jnp.where((programme.given.spans > 0) & (shortfall > 0), jnp.minimum(smallest, shortfall), smallest)
    return jnp.where(is_continuous, smallest, 0)


def _gaps(programme: Programme, point: PerVariable, reach: PerVariable, moved: PerVariable) -> PerLevel:
    """A gap is small beside the level's largest weight, what it can really gain, and each of its goals."""
    reach = jnp.maximum(jnp.where(jnp.isfinite(reach), reach, 1), moved)
    extent = jnp.where(programme.is_crisp, reach, jnp.minimum(_REACH * reach, 1))
    weights = programme.weights[:, programme.count :]
    terms = weights * extent[programme.count :]
    largest = jnp.max(terms, axis=1)
    smallest = jnp.min(jnp.where(terms > 0, terms, jnp.inf), axis=1)
    digits = ARITHMETIC * weights @ jnp.abs(point[programme.count :])
    return jnp.clip(_SMALLEST_TERM * smallest, _LEAST_GAP * largest, _GAP * largest) + digits


def _strict_gaps(programme: Programme, point: PerVariable, moved: PerVariable, reach: PerVariable) -> PerLevel:
    """A gap is small beside what the plan shows that a level can gain, or is what the rows' last digits are worth."""
    weights = programme.weights
    largest = jnp.max(weights * jnp.minimum(_REACH * moved, 1), axis=1)
    smallest = jnp.min(jnp.where(weights > 0, weights * jnp.minimum(reach, 1), jnp.inf), axis=1)
    digits = weights @ (jnp.minimum(ARITHMETIC * reach, _LEAST_GAP) + ARITHMETIC * jnp.abs(point))
    return jnp.clip(_SMALLEST_TERM * smallest, _LEAST_GAP * largest, _STRICT_GAP * largest) + digits
