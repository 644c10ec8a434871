"""The origin and the units in which an engine sees a programme.

A frame only has to be good enough: no claim is judged in it. The first comes from the model's own numbers, never
from a start. If the verdict rejects a plan, the next is fitted to that plan.
"""

import jax
import numpy as np

from .._base.arrays import PerLevel, PerRow, PerVariable
from .._base.backend import xp
from .._base.finite import finite_or_zero
from .._base.indexing import at
from .._base.trees import pytree
from .._solver.matrices import Matrix, row_norms
from .forms import ABSENT
from .guessing import guess_start_and_scale
from .programme import Programme
from .scaling import inverse, scale_from_rows

# An objective is scaled so that its least term is at least the first of these, if its greatest stays under the second.
_LEAST_TERM = 1e-2
_GREATEST_TERM = 1e4

_HEADROOM = 10.0  # a variable's scale is cut to this many times what it can be seen to move
_FAR_OFF = 1e3  # an origin is moved to where the rows put a variable, if that is this many scales away
_LEAST_SHRINK = 1e-3  # of a nonlinear variable's scale, when it is near 0 at the plan


@pytree
class Frame:
    """A variable is `origin + scale * scaled`, a scaled row `row_scale` times the row, and a level `unit * scaled`."""

    origin: PerVariable
    scale: PerVariable
    row_scale: PerRow
    unit: PerLevel
    start: PerVariable  # in the user's units
    spare: PerRow  # and so is the room that each row is given for the rounding in its numbers


def first_frame(programme: Programme) -> Frame:
    """A frame in which each variable moves by about 1, whatever units and origin the user chose."""
    return _first_affine_frame(programme) if programme.table.is_affine else _first_nonlinear_frame(programme)


def _first_affine_frame(programme: Programme) -> Frame:
    presolved = programme.presolved
    hint = _hinted_scales(programme)
    widths = _widths(programme)[: programme.count]
    scale = xp.where(hint > 0, hint, xp.minimum(1, xp.where(widths > 0, widths, 1)))

    origin = xp.where(programme.is_lifted, 0, presolved.sizes.anchor)
    confined = presolved.implied.clip(0)
    is_far = xp.abs(confined - origin) > _FAR_OFF * xp.pad(scale, (0, programme.lifting.size), constant_values=np.inf)
    origin = xp.where(is_far, confined, origin)

    start = own_start(programme)
    slopes = _slopes(programme, start, scale)
    scale = _with_lifted_scales(programme, slopes, scale, origin)
    credits = _credits(programme, presolved.functions.linear.times(origin))
    origin = xp.where(xp.abs(credits) > _FAR_OFF * scale, credits, origin)
    return _fitted(programme, slopes, origin, scale, start)


def _first_nonlinear_frame(programme: Programme) -> Frame:
    guessed = guess_start_and_scale(programme.table, _hinted_scales(programme))
    origin = xp.zeros(programme.width)
    start = _with_lifted_starts(programme, guessed.start)
    slopes = _slopes(programme, start, guessed.scale)
    return _fitted(programme, slopes, origin, _with_lifted_scales(programme, slopes, guessed.scale, origin), start)


def _widths(programme: Programme) -> PerVariable:
    box = programme.presolved.box
    return xp.minimum(box.upper - box.lower, _HEADROOM * programme.presolved.sizes.widths)


def _hinted_scales(programme: Programme) -> jax.Array:
    """The scale that the affine rows give each of the user's variables, or 0. A crisp goal spans its shortfall."""
    sides = programme.lifting.sides
    room = programme.presolved.sizes.room
    spans = xp.where(programme.table.structure.crisp[sides.goal], xp.abs(room.lower[: len(sides.goal)]), sides.span)
    spans = xp.pad(spans, (0, programme.height - len(spans)))
    on_plan = programme.presolved.functions.linear.scaled(xp.ones(programme.height), 1.0 * ~programme.is_lifted)
    hints = scale_from_rows(on_plan, spans, room, _widths(programme))
    return _within_spreads(programme, on_plan, hints)[: programme.count]


def _within_spreads(programme: Programme, matrix: Matrix, hints: PerVariable) -> PerVariable:
    """No variable's move should change a standard deviation by more than that may change."""
    cones = programme.given.box.cones
    if cones is None:
        return hints
    by_cones = matrix.column_maxima(cones.rows.put_each(xp.zeros(programme.height), inverse(hints[cones.rows.spreads])))
    return inverse(xp.maximum(inverse(hints), by_cones))


def own_start(programme: Programme) -> PerVariable:
    """The model's start, or else the point of the box that is nearest to 0."""
    table = programme.table
    return _with_lifted_starts(programme, xp.clip(xp.nan_to_num(table.start), table.lower, table.upper))


def _with_lifted_starts(programme: Programme, start: jax.Array) -> PerVariable:
    box = programme.presolved.box
    return xp.concatenate([start, xp.clip(0, box.lower, box.upper)[programme.count :]])


def frame_at(programme: Programme, old: Frame, point: PerVariable, row_sizes: PerRow) -> Frame:
    """A frame fitted to a plan. `row_sizes` are the sizes that the rows have there."""
    count = programme.count
    slopes = _slopes(programme, point, old.scale[:count])
    if programme.table.is_affine:
        origin = point
        widths = programme.presolved.sizes.widths
        scale = xp.minimum(_reach(slopes, row_sizes), xp.where(widths > 0, widths, xp.inf))
        scale = xp.where(xp.isfinite(scale), scale, old.scale)
    else:
        origin = old.origin
        least = xp.minimum(_LEAST_SHRINK * old.scale, 1)
        scale = xp.minimum(old.scale, xp.maximum(xp.abs(point), least))
    return _fitted(programme, slopes, origin, _with_lifted_scales(programme, slopes, scale[:count], origin), point)


def _reach(slopes: Matrix, lengths: PerRow) -> PerVariable:
    """The least move by which each variable changes some row by its length, or inf."""
    return 1 / slopes.column_maxima(inverse(lengths))


def _slopes(programme: Programme, point: PerVariable, scale: jax.Array) -> Matrix:
    """The rows' slopes at a point, with every curve taken as straight."""
    return programme.presolved.functions.typical_slopes(point, scale).map(finite_or_zero)


def lifted_reach(programme: Programme, slopes: Matrix, sizes: jax.Array, distances: PerRow) -> PerVariable:
    """How far each lifted variable moves when the user's move by `sizes`, or inf if no row says.

    A goal's variable follows its own row. A method's follows the goals', and rows that are `distances` from binding.
    """
    known = xp.pad(sizes, (0, programme.width - programme.count))
    direct = _reach(slopes, row_norms(slopes, known))
    if programme.lifting.size == programme.lifting.goal_variables:
        return direct
    known = xp.where(programme.is_lifted & xp.isfinite(direct), xp.minimum(direct, 1), known)
    return xp.where(xp.isfinite(direct), direct, _reach(slopes, row_norms(slopes, known) + distances))


def _with_lifted_scales(programme: Programme, slopes: Matrix, scale: jax.Array, origin: PerVariable) -> PerVariable:
    """Lifted variables run from 0 to 1, unless a far-off number leaves them less. A crisp goal's has its row's size."""
    distances = xp.abs(programme.given.box.row_lower - programme.given.functions.linear.times(origin))
    reach = lifted_reach(programme, slopes, scale, finite_or_zero(distances))
    lifted = xp.where(programme.is_crisp & xp.isfinite(reach), reach, xp.minimum(_HEADROOM * reach, 1))
    return xp.concatenate([scale, lifted[programme.count :]])


def _credits(programme: Programme, values: PerRow) -> PerVariable:
    """The goals' variables that the values of their rows would earn, and 0 for every other variable."""
    lifting = programme.lifting
    box = programme.given.box
    sides = lifting.sides
    by_side = ((values + programme.given.offset)[: len(sides.goal)] - sides.bound) / sides.span
    first = programme.expression_rows[: len(lifting.position)]
    last = np.searchsorted(sides.goal, np.arange(len(lifting.position)), side="right") - 1
    positions = xp.minimum(by_side[first], by_side[last])

    widths = lifting.position.coefficients
    filled = (positions[:, None] - (xp.cumsum(widths, axis=1) - widths)) / widths
    sources = np.full(programme.width, filled.size)
    pieces = lifting.position.variables.reshape(-1)
    sources[programme.count + pieces[pieces != ABSENT]] = np.flatnonzero(pieces != ABSENT)
    credits = xp.clip(xp.append(filled, 0.0)[sources], box.lower, box.upper)
    return xp.where(sources < filled.size, credits, 0)


def _with_balanced_excesses(programme: Programme, scale: PerVariable) -> PerVariable:
    """A threshold's draws are measured so that, in their mean, all together count as much as it does."""
    helpers = programme.table.structure.helpers
    if helpers is None or not len(helpers.excesses):
        return scale
    draws = np.bincount(helpers.thresholds)[helpers.thresholds]
    return at(scale)[helpers.excesses].set(np.sqrt(draws) * scale[helpers.thresholds])


def _fitted(programme: Programme, slopes: Matrix, origin: PerVariable, scale: PerVariable, start: PerVariable) -> Frame:
    """Give every row unit length, and each objective terms of a usable size. A cone's tails share theirs."""
    scale = _with_balanced_excesses(programme, scale)
    lengths = row_norms(slopes, scale)
    cones = programme.given.box.cones
    if cones is not None:
        spreads = cones.rows.spreads
        together = cones.rows.norms(cones.rows.split(lengths).tails)
        scale = at(scale)[spreads].set(xp.where(together > 0, together, scale[spreads]))
        origin = programme.with_true_spreads(origin)
        lengths = cones.rows.put_each(row_norms(slopes, scale), scale[spreads])
    terms = (programme.weights * scale)[:, programme.count :]
    greatest = xp.max(terms, axis=1)
    least = xp.min(xp.where(terms > 0, terms, xp.inf), axis=1)
    unit = xp.clip(least * (1 / _LEAST_TERM), greatest / _GREATEST_TERM, greatest)
    row_scale = 1 / xp.where(lengths > 0, lengths, 1)
    return Frame(origin, scale, row_scale, xp.where(greatest > 0, unit, 1), start, spare=xp.zeros_like(lengths))
