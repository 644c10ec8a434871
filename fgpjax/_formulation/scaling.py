"""Units for the variables in which each moves by about 1, whatever units the user chose."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.table import Table
from .._numbers import Array
from .._solver.matrices import Matrix, row_norms

_DECADES = np.array(sorted(range(-9, 10), key=abs), float)  # the sizes that a nonlinear start is tried at
_COST_PER_DECADE = 0.05  # a start far from 1 must be this much better
_MOST_CORRECTION = 100.0  # since a bound can also be tiny by chance
_NOTICEABLE = 1e-2  # of a row's size
_MOST_PROBED = 40  # variables up to which each gets a size of its own


def _inverse(value: Array) -> Array:
    return jnp.where(value > 0, 1 / value, 0)


def _finite_size(lower: Array, upper: Array) -> Array:
    return jnp.maximum(*(jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0) for bound in (lower, upper)))


def scale_from_rows(matrix: Matrix, spans: Array, lower: Array, upper: Array, widths: Array) -> Array:
    """A scale for each column of the affine rows, or 0 where they give no hint.

    A variable's scale is the move that takes some goal from its limit to its target (`spans` is 0 for
    other rows), unless its bounds or a capacity allow less. Rows then pass scales on to variables
    that are in no goal.
    """
    ones = jnp.ones_like(widths)
    total, absolute = matrix.times(ones), matrix.map(jnp.abs).times(ones)
    capacity = jnp.where(total >= absolute, upper, jnp.where(-total >= absolute, -lower, 0))
    tightest = jnp.maximum(matrix.column_maxima(_inverse(jnp.where(spans > 0, 0, capacity))), _inverse(widths))
    sizes = _finite_size(lower, upper)

    def fill(scale: Array, row_sizes: Array) -> Array:
        reach = matrix.column_maxima(_inverse(row_sizes))
        return jnp.where((scale == 0) & (reach > 0), 1 / jnp.maximum(reach, tightest), scale)

    def spread_once(turn: int, scale: Array) -> Array:
        # A row's bound alone is a poor hint, as it may be tiny. It gets its say on the third turn.
        known = row_norms(matrix, scale)
        return fill(scale, jnp.where((known > 0) | (turn == 2), jnp.maximum(known, sizes), 0))

    scale = lax.fori_loop(0, 4, spread_once, fill(jnp.zeros_like(widths), spans))
    # A goal that sums many variables overstates each one's range. The constraints' bounds correct that.
    return scale / jnp.clip(scale * matrix.column_maxima(_inverse(jnp.where(spans > 0, 0, sizes))), 1, _MOST_CORRECTION)


def _irregular(count: int) -> np.ndarray:
    """Fractions near a half, all different, so that a start is on no line of symmetry."""
    return 0.4 + 0.2 * (np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1)


def start_and_scale(table: Table, hint: Array) -> tuple[Array, Array]:
    """The starting point and the scale of each variable, given the affine rows' hints."""
    lower, upper = table.lower, table.upper
    base, widths = jnp.clip(0, lower, upper), jnp.where(upper > lower, upper - lower, jnp.inf)
    given = ~jnp.isnan(table.start)
    start = jnp.where(given, jnp.clip(table.start, lower, upper), base)
    if table.is_affine:
        return start, jnp.where(hint > 0, hint, jnp.minimum(jnp.maximum(jnp.abs(start), 1), widths))

    heading = jnp.where(upper - base >= base - lower, 1, -1) * _irregular(len(base))

    def place(sizes: Array) -> Array:
        return jnp.clip(base + heading * jnp.minimum(sizes, 1.5 * widths), lower, upper)

    def resize(sizes: Array, which: Array) -> tuple[Array, None]:
        trials = jnp.where(which, sizes * 10 ** _DECADES[:, None], sizes)
        misses = jax.vmap(lambda trial: _miss(table, place(trial), reference))(trials)
        return trials[jnp.argmin(misses + _COST_PER_DECADE * np.abs(_DECADES))], None

    guessed = jnp.where(hint > 0, hint, jnp.minimum(1, widths))
    reference, groups = table.values(place(guessed)), (hint == 0)[None]
    if len(base) <= _MOST_PROBED:
        groups = jnp.concatenate([groups, groups & np.eye(len(base), dtype=bool)])

    # Where a tenfold move changes no row noticeably, the slopes would pass for zero. Grow until one responds.
    grown = jnp.where(hint == 0, guessed * 10.0 ** np.arange(1, 11)[:, None], guessed)
    responses = jnp.abs(jax.vmap(lambda trial: table.values(place(trial)))(grown) - reference)
    responds = jnp.any(responses > _NOTICEABLE * _row_sizes(table, reference)[2], axis=1)
    guessed = jnp.where(hint == 0, guessed * 10.0 ** jnp.argmax(responds), guessed)
    sizes = lax.scan(resize, guessed, groups)[0]
    sizes = jnp.where(given & (start != 0), jnp.minimum(sizes, jnp.maximum(1, jnp.abs(start))), sizes)
    scale = jnp.where(hint > 0, hint, jnp.minimum(jnp.maximum(sizes, jnp.abs(start)), widths))

    inside = jnp.clip(start + 1e-6 * (place(sizes) - start), lower, upper)
    starts = jnp.stack([jnp.where(given, start, place(sizes)), inside, *(place(sizes * 10**k) for k in (0, 1, -2, 3))])
    defined = jax.vmap(lambda x: jnp.all(jnp.isfinite(table.values(x))))(starts)
    return starts[jnp.argmax(defined)], scale


def _row_sizes(table: Table, reference: Array) -> tuple[Array, Array, Array]:
    """Each row's wanted range, and its size. A row whose bounds are 0 is measured against its `reference` value."""
    structure = table.structure
    lower = jnp.concatenate([jnp.where(structure.guards_below, table.target, -jnp.inf), table.constraint_lower])
    upper = jnp.concatenate([jnp.where(structure.guards_above, table.target, jnp.inf), table.constraint_upper])
    spans = jnp.pad(table.upper_limit - table.lower_limit, (0, len(table.constraint_lower)))
    sizes = jnp.where(spans > 0, spans, _finite_size(lower, upper))
    return lower, upper, jnp.where(sizes > 0, sizes, _finite_size(reference, reference))


def _miss(table: Table, x: Array, reference: Array) -> Array:
    """How far a point is from the targets and the constraints, on a scale that no single row can dominate."""
    (lower, upper, sizes), values = _row_sizes(table, reference), table.values(x)
    miss = jnp.sum(jnp.log1p(jnp.abs(values - jnp.clip(values, lower, upper)) * _inverse(sizes)))
    return jnp.where(jnp.isfinite(miss), miss, jnp.inf)
