"""The origin and the units in which an engine sees a problem.

A scaling only has to be good enough: no claim is judged in it. The first comes from the model's own numbers, and
from a start only if it is nonlinear. If the certificate rejects a plan, the next is fitted to that plan.
"""

import functools

import jax
import numpy as np

from .._base.arrays import PerLevel, PerRow, PerVariable, Scalar, finite_or_zero, finite_size, inverse
from .._base.backend import xp
from .._base.indexing import at
from .._base.loops import fori_loop, only_if
from .._base.trees import pytree
from .._jax.atoms import Atom
from .matrices import Matrix, least_moves, row_norms
from .record import ABSENT, Problem
from .stage import Box, Interval
from .starting_point import guess_start_and_scale, off_the_corner

# An objective is scaled so that its least term is at least the first of these, if its greatest stays under the second.
_LEAST_TERM = 1e-2
_GREATEST_TERM = 1e4

_HEADROOM = 10.0  # a variable's scale is cut to this many times what it can be seen to move
_FAR_OFF = 1e3  # an origin is moved to where the rows put a variable, if that is this many scales away
_LEAST_SHRINK = 1e-3  # of a nonlinear variable's scale, when it is near 0 at the plan
_EDGE = 1e-12  # of its scale: an argument that starts nearer to 0 is on the edge of its domain
_TAME_EXPONENT = 5.0


@pytree
class Scaling:
    """A variable is `origin + scale * scaled`, a scaled row `row_scale` times the row, and a level `unit * scaled`."""

    origin: PerVariable
    scale: PerVariable
    row_scale: PerRow
    unit: PerLevel
    start: PerVariable  # in the user's units
    spare: PerRow  # and so is the room that each row is given for the rounding in its numbers


def first_scaling(problem: Problem) -> Scaling:
    """A scaling in which each variable moves by about 1, whatever units and origin the user chose."""
    return _first_affine_scaling(problem) if problem.is_explicit else _first_nonlinear_scaling(problem)


def _first_affine_scaling(problem: Problem) -> Scaling:
    presolved = problem.presolved
    hint = _hinted_scales(problem)
    widths = _widths(problem)[: problem.count]
    scale = xp.where(hint > 0, hint, xp.minimum(1, xp.where(widths > 0, widths, 1)))
    if problem.definitions is not None or problem.box.cones is not None:
        scale = xp.where(hint > 0, hint, _scales_by_atoms(problem, scale))

    origin = xp.where(problem.is_lifted, 0, presolved.sizes.anchor)
    confined = presolved.implied.clip(0)
    is_far = xp.abs(confined - origin) > _FAR_OFF * xp.pad(
        scale, (0, problem.width - problem.count), constant_values=np.inf
    )
    origin = xp.where(is_far, confined, origin)

    start = own_start(problem)
    if problem.definitions is not None:
        start = _start_with_atoms(problem, start, scale)
        scale = _with_defined_scales(problem, start, scale)
    slopes = _slopes(problem, start, scale)
    scale = _with_lifted_scales(problem, slopes, scale, origin)
    credits = _credits(problem, presolved.functions.linear.times(origin))
    origin = xp.where(xp.abs(credits) > _FAR_OFF * scale, credits, origin)
    return _fitted(problem, slopes, origin, scale, start)


def _first_nonlinear_scaling(problem: Problem) -> Scaling:
    guessed = guess_start_and_scale(problem, _hinted_scales(problem))
    origin = xp.zeros(problem.width)
    start = _with_lifted_starts(problem, guessed.start)
    scale = guessed.scale
    if problem.definitions is not None:
        start = problem.with_true_arguments(start)
        scale = _with_defined_scales(problem, start, scale)
    slopes = _slopes(problem, start, scale)
    return _fitted(problem, slopes, origin, _with_lifted_scales(problem, slopes, scale, origin), start)


def _scales_by_atoms(problem: Problem, otherwise: jax.Array) -> jax.Array:
    """For variables of which the linear rows say nothing.

    It comes from what squares and norms measure them against, or else from the start, or from a range that begins at 0.
    """
    box = problem.box
    atoms = problem.functions.atoms
    rows = [] if box.cones is None else [box.cones.rows.tails]
    if atoms is not None:
        rows.append(atoms.places.definitions[atoms.places.kinds == Atom.SQUARE])
    is_measured = xp.asarray(np.isin(np.arange(problem.height), np.concatenate([np.zeros(0, int), *rows])), float)
    sizes = problem.functions.linear.map(xp.abs)
    by_offsets = sizes.transposed_times(is_measured * xp.abs(problem.offset))
    by_offsets = by_offsets * inverse(sizes.map(xp.square).transposed_times(is_measured))
    widths = box.upper - box.lower
    by_range = xp.where((box.lower >= 0) | (box.upper <= 0), finite_or_zero(widths), 0)
    own = slice(problem.count)
    hints = [xp.minimum(each, widths[own]) for each in (by_offsets[own], xp.abs(finite_or_zero(problem.start)))]
    hints.append(by_range[own])
    return xp.select([each > 0 for each in hints], hints, otherwise)


def _start_with_atoms(problem: Problem, start: PerVariable, scale: jax.Array) -> PerVariable:
    """Every argument starts well inside its domain. What is not convex starts off the corner, which may be a saddle."""
    atoms = problem.functions.atoms
    if atoms is None:
        return problem.with_true_arguments(start)
    if not problem.is_surely_convex:
        moved = off_the_corner(problem.start_bounds, scale)
        start = _with_lifted_starts(
            problem, xp.where(xp.isnan(problem.start) & ~atoms.is_convex, moved, start[: problem.count])
        )
    start = problem.with_true_arguments(start)
    places = atoms.places
    inside = xp.pad(_with_defined_scales(problem, start, scale) / 2, (0, problem.width - problem.count))
    is_positive = at(atoms.on_variables(atoms.is_one_sided))[places.denominators].set(True)
    start = xp.where(is_positive & (start <= _EDGE * inside), inside, start)
    is_exponent = np.isin(np.arange(problem.width), places.variables[places.kinds == Atom.EXP])
    tame = problem.presolved.implied.clip(xp.clip(start, -_TAME_EXPONENT, _TAME_EXPONENT))
    start = xp.where(is_exponent, tame, start)
    return at(start)[places.ratios].set(atoms.jet_at(start).value[places.curves :])


def _with_defined_scales(problem: Problem, point: PerVariable, scale: jax.Array) -> jax.Array:
    """A variable that follows from others moves as far as they move it."""
    defined = problem.definitions
    assert defined is not None
    is_own = np.full(problem.height, ABSENT)
    is_own[defined.rows] = defined.variables

    def follow(_: Scalar, scale: jax.Array) -> jax.Array:
        slopes = _slopes(problem, point, scale).entrywise(
            lambda slope, own, column: xp.where(own == column, 0, slope), (is_own,), (np.arange(problem.width),)
        )
        lengths = row_norms(slopes, xp.pad(scale, (0, problem.width - problem.count)))[defined.rows]
        return at(scale)[defined.variables].set(xp.where((lengths > 0) & xp.isfinite(lengths), lengths, 1))

    return fori_loop(0, defined.depth, follow, scale)


def _widths(problem: Problem) -> PerVariable:
    box = problem.presolved.box
    return xp.minimum(box.upper - box.lower, _HEADROOM * problem.presolved.sizes.widths)


def _hinted_scales(problem: Problem) -> jax.Array:
    """The scale that the affine rows give each of the user's variables, or 0. A crisp goal spans its shortfall."""
    goals = problem.goals
    room = problem.presolved.sizes.room
    spans = xp.where(goals.is_crisp, xp.abs(room.lower[: len(goals.goal)]), goals.span)
    spans = xp.pad(spans, (0, problem.height - len(spans)))
    # The constant in an atom's argument, as in `log(x + 1e-9)`, is no hint.
    is_heard = ~np.isin(np.arange(problem.height), [] if problem.definitions is None else problem.definitions.rows)
    on_plan = problem.presolved.functions.linear.scaled(xp.asarray(1.0 * is_heard), 1.0 * ~problem.is_lifted)
    hints = scale_from_rows(on_plan, spans, room, _widths(problem))
    return _within_spreads(problem, on_plan, hints)[: problem.count]


def _within_spreads(problem: Problem, matrix: Matrix, hints: PerVariable) -> PerVariable:
    """No variable's move should change a standard deviation by more than that may change."""
    cones = problem.box.cones
    if cones is None:
        return hints
    by_cones = matrix.column_maxima(cones.rows.put_each(xp.zeros(problem.height), inverse(hints[cones.rows.spreads])))
    return inverse(xp.maximum(inverse(hints), by_cones))


def own_start(problem: Problem) -> PerVariable:
    """The model's start, or else the point of the box that is nearest to 0."""
    return _with_lifted_starts(problem, problem.start_bounds.clip(xp.nan_to_num(problem.start)))


def _with_lifted_starts(problem: Problem, start: jax.Array) -> PerVariable:
    box = problem.presolved.box
    return xp.concatenate([start, xp.clip(0, box.lower, box.upper)[problem.count :]])


def scaling_at(problem: Problem, old: Scaling, point: PerVariable, row_sizes: PerRow) -> Scaling:
    """A scaling fitted to a plan. `row_sizes` are the sizes that the rows have there."""
    count = problem.count
    slopes = _slopes(problem, point, old.scale[:count])
    if problem.is_explicit:
        origin = point
        widths = problem.presolved.sizes.widths
        scale = xp.minimum(least_moves(slopes, row_sizes), xp.where(widths > 0, widths, xp.inf))
        scale = xp.where(xp.isfinite(scale), scale, old.scale)
    else:
        origin = old.origin
        least = xp.minimum(_LEAST_SHRINK * old.scale, 1)
        scale = xp.minimum(old.scale, xp.maximum(xp.abs(point), least))
    scale = scale[:count]
    if problem.definitions is not None:
        scale = _with_defined_scales(problem, point, scale)
        slopes = _slopes(problem, point, scale)
    return _fitted(problem, slopes, origin, _with_lifted_scales(problem, slopes, scale, origin), point)


def _slopes(problem: Problem, point: PerVariable, scale: jax.Array) -> Matrix:
    """The rows' slopes at a point, with every curve taken as straight."""
    return problem.presolved.functions.typical_slopes(point, scale).map(finite_or_zero)


def lifted_reach(
    problem: Problem, slopes: Matrix, moves: jax.Array, slacks: PerRow, longest: PerRow | float = np.inf
) -> PerVariable:
    """How far each lifted variable changes when the user's make their `moves`, or inf if no row says.

    A goal's variable follows its own row, whose norm is capped at `longest`. A method's follows the goals', and rows
    that are `slacks` short of binding.
    """
    known = xp.pad(moves, (0, problem.width - problem.count))
    direct = least_moves(slopes, xp.minimum(row_norms(slopes, known), longest))
    if problem.width - problem.count == np.count_nonzero(problem.goals.pieces != ABSENT):
        return direct
    lifted = xp.where(problem.has_users_units, direct, xp.minimum(direct, 1))
    known = xp.where(problem.is_lifted & xp.isfinite(direct), lifted, known)
    return xp.where(xp.isfinite(direct), direct, least_moves(slopes, row_norms(slopes, known) + slacks))


def _with_lifted_scales(problem: Problem, slopes: Matrix, scale: jax.Array, origin: PerVariable) -> PerVariable:
    """Lifted variables run from 0 to 1, unless a far-off number leaves them less. A crisp goal's has its row's size."""
    slacks = xp.abs(problem.box.row_lower - problem.functions.linear.times(origin))
    reach = lifted_reach(problem, slopes, scale, finite_or_zero(slacks))
    lifted = xp.where(problem.has_users_units & xp.isfinite(reach), reach, xp.minimum(_HEADROOM * reach, 1))
    return xp.concatenate([scale, lifted[problem.count :]])


def _credits(problem: Problem, values: PerRow) -> PerVariable:
    """The goals' variables that the values of their rows would earn, and 0 for every other variable."""
    goals = problem.goals
    box = problem.box
    by_side = ((values + problem.offset)[: len(goals.goal)] - goals.bound) / goals.span
    numbers = np.arange(len(goals.pieces))
    first = np.searchsorted(goals.goal, numbers)
    last = np.searchsorted(goals.goal, numbers, side="right") - 1
    positions = xp.minimum(by_side[first], by_side[last])
    widths = goals.widths
    filled = (positions[:, None] - (xp.cumsum(widths, axis=1) - widths)) / widths
    sources = np.full(problem.width, filled.size)
    pieces = goals.pieces.reshape(-1)
    sources[problem.count + pieces[pieces != ABSENT]] = np.flatnonzero(pieces != ABSENT)
    credits = xp.clip(xp.append(filled, 0.0)[sources], box.lower, box.upper)
    return xp.where(sources < filled.size, credits, 0)


def _with_balanced_excesses(problem: Problem, scale: PerVariable) -> PerVariable:
    """A threshold's draws are measured so that, in their mean, all together count as much as it does."""
    if not len(problem.excesses):
        return scale
    draws = np.bincount(problem.thresholds)[problem.thresholds]
    return at(scale)[problem.excesses].set(np.sqrt(draws) * scale[problem.thresholds])


def _fitted(problem: Problem, slopes: Matrix, origin: PerVariable, scale: PerVariable, start: PerVariable) -> Scaling:
    """Give every row unit length, and each objective terms of a usable size. A cone's tails share theirs."""
    scale = _with_balanced_excesses(problem, scale)
    lengths = row_norms(slopes, scale)
    cones = problem.box.cones
    if cones is not None:
        spreads = cones.rows.spreads
        together = cones.rows.norms(cones.rows.split(lengths).tails)
        scale = at(scale)[spreads].set(xp.where(together > 0, together, scale[spreads]))
        origin = problem.with_true_spreads(origin)
        lengths = cones.rows.put_each(row_norms(slopes, scale), scale[spreads])
    terms = (problem.weights * scale)[:, problem.count :]
    greatest = xp.max(terms, axis=1)
    least = xp.min(xp.where(terms > 0, terms, xp.inf), axis=1)
    unit = xp.clip(least * (1 / _LEAST_TERM), greatest / _GREATEST_TERM, greatest)
    row_scale = 1 / xp.where(lengths > 0, lengths, 1)
    return Scaling(origin, scale, row_scale, xp.where(greatest > 0, unit, 1), start, spare=xp.zeros_like(lengths))


# Units for the variables in which each moves by about 1, from the affine rows.
# A variable's scale is the move that takes some goal from its limit to its target, unless its bounds or a capacity
# allow less. Rows then pass scales on to variables that are in no goal.


_TURNS = 4  # each passes scales one row further
_TURN_FOR_BOUNDS = 2  # a row's bound alone is a poor hint, as it may be tiny, so it waits for this turn
_MOST_CORRECTION = 100.0  # by the constraints' bounds, for the same reason


def scale_from_rows(matrix: Matrix, spans: PerRow, room: Interval, widths: PerVariable) -> PerVariable:
    """A scale for each variable, or 0 where the rows give no hint. `spans` is 0 for a row that is no goal's."""
    is_goal = spans > 0
    by_capacities = matrix.column_maxima(inverse(xp.where(is_goal, 0, _capacities(matrix, room, len(widths)))))
    tightest = xp.maximum(by_capacities, inverse(widths))
    sizes = finite_size(room.lower, room.upper)

    def fill(scale: PerVariable, row_sizes: PerRow) -> PerVariable:
        steepest = matrix.column_maxima(inverse(row_sizes))
        return xp.where((scale == 0) & (steepest > 0), 1 / xp.maximum(steepest, tightest), scale)

    def pass_on(turn: Scalar, scale: PerVariable) -> PerVariable:
        known = row_norms(matrix, scale)
        has_say = (known > 0) | (turn == _TURN_FOR_BOUNDS)
        return fill(scale, xp.where(has_say, xp.maximum(known, sizes), 0))

    scale = fori_loop(0, _TURNS, pass_on, fill(xp.zeros_like(widths), spans))
    # A goal that sums many variables overstates each one's range. The constraints' bounds correct that.
    overstated = scale * matrix.column_maxima(inverse(xp.where(is_goal, 0, sizes)))
    return scale / xp.clip(overstated, 1, _MOST_CORRECTION)


def _capacities(matrix: Matrix, room: Interval, width: int) -> PerRow:
    """The room in each row whose entries all have one sign, and 0 in the others."""
    total = matrix.times(xp.ones(width))
    absolute = matrix.map(xp.abs).times(xp.ones(width))
    return xp.where(total >= absolute, room.upper, xp.where(-total >= absolute, -room.lower, 0))


def least_bound(box: Box) -> PerRow:
    """The size of each row's smaller bound, or 0 if it has none."""
    return finite_or_zero(xp.minimum(xp.abs(box.row_lower), xp.abs(box.row_upper)))


_EQUILIBRATION_TURNS = 3  # each passes scales one row further


def equilibrate(problem: Problem, known: PerRow | None) -> Scaling:
    """A scaling from the matrix alone, with the `known` row scales unless those are NaN.

    Each variable's unit is the move that changes some scaled row by 1. A goal's credit is then in its own row's units,
    so if it is in no other row, a new target or limit leaves the scaled matrix as it was, as new bounds do.
    """
    matrix = problem.functions.linear
    balance = functools.partial(_balanced_rows, problem)
    row_scale = (
        balance(xp.full(problem.height, xp.nan)) if known is None else only_if(xp.isnan(known[0]), balance, known)
    )
    scale = _column_scale(matrix, row_scale, unknown=1.0)
    greatest = xp.max(problem.weights * scale, axis=1)
    return Scaling(
        origin=xp.clip(0, problem.box.lower, problem.box.upper),
        scale=scale,
        row_scale=row_scale,
        unit=xp.where(greatest > 0, greatest, 1),
        start=own_start(problem),
        spare=xp.zeros_like(row_scale),
    )


def _balanced_rows(problem: Problem, known: PerRow) -> PerRow:
    """Scales that give the rows and the columns about unit length. Where none is `known`, spans and bounds begin."""
    matrix = problem.functions.linear

    def balance(turn: Scalar, row_scale: PerRow) -> PerRow:
        # What no number has reached by the last turn gets the user's own unit.
        unknown = 1.0 * (turn == _EQUILIBRATION_TURNS - 1)
        lengths = row_norms(matrix, _column_scale(matrix, row_scale, unknown))
        return xp.where(lengths > 0, 1 / lengths, unknown)

    sizes = xp.where(problem.spans > 0, problem.spans, finite_size(problem.box.row_lower, problem.box.row_upper))
    return fori_loop(0, _EQUILIBRATION_TURNS, balance, xp.where(xp.isnan(known), inverse(sizes), known))


def _column_scale(matrix: Matrix, row_scale: PerRow, unknown: Scalar | float) -> PerVariable:
    largest = matrix.column_maxima(row_scale)
    return xp.where(largest > 0, 1 / largest, unknown)
