"""The certificate's own bound on each level, from the `Evidence` that an engine hands over.

A later level's bound holds on the face that the earlier levels' multipliers mark out, where all their optima lie.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import pick
from .._base.loops import cond, in_turn, scan, vmap
from .._base.status import Status
from .._base.trees import choose, pytree, replace
from .._problem.cones import Cones
from .._problem.functions import StageFunctions
from .._problem.record import Problem
from .._problem.stage import Box, Interval, Stage
from .duality import Tangent, tangent
from .tolerances import Tolerances


@pytree
class Searched:
    """What a search found. Each of its nodes was closed by a bound from `duality`."""

    bounds: PerLevel  # no plan is better, among those that tie on the levels before
    points: jax.Array  # [levels, variables]: its plan


@pytree
class Evidence:
    """A proposal."""

    status: Scalar  # how the engine thinks that it ended
    point: PerVariable
    points: jax.Array | None  # [levels, variables]: where each was solved, or None if all were at `point`
    multipliers: jax.Array  # [levels, rows]. For an infeasible first level, a ray.
    searched: Searched | None


_BINDING = 1e-9  # a slope this large beside its terms holds a variable on its bound
NO_SLOPE = 1e-14  # and one this small is none
UNCLEAR = 2.0  # in place of a side, for a slope between those
_DRIFT_MARGIN = 2.0  # for the curvature that a first-order account of a level's drift leaves out


class LevelBounds(NamedTuple):
    upper: PerLevel  # the level's value cannot be higher
    conflict: PerLevel  # for a ray: by how much its Farkas combination of the rows is broken, at least
    error: PerLevel  # what rounding in its rows is worth
    terms: Scalar  # the size of the first level's combination of the rows, anywhere near the plan


class _Level(NamedTuple):
    """What one level's multipliers say, whatever variables the earlier levels hold."""

    line: Tangent
    holds: PerVariable  # which its optima all keep where they are
    drift: Scalar  # by the fixed rows: see `_with_search`
    doubt: PerVariable | None  # how far each atom's argument is from where the multipliers would have it


class _EarlierFace(NamedTuple):
    """What the earlier levels' multipliers hold, beside variables."""

    rows: PerRow
    cones: Cones | None


def bound_levels(
    problem: Problem, evidence: Evidence, tolerances: Tolerances, optima: PerLevel, strict: Flag | bool
) -> LevelBounds:
    """Bound each level. `optima` are the values that the engine found for them."""
    numbers = xp.arange(problem.levels)
    is_idle = cond(strict, lambda: xp.zeros(problem.levels, bool), lambda: _are_idle(problem, evidence, tolerances))
    evidence = replace(evidence, multipliers=xp.where(is_idle[:, None], 0, evidence.multipliers))
    is_ray = evidence.status == Status.INFEASIBLE
    if not problem.provable:  # a conflict can be proved only among the other rows
        evidence = replace(evidence, multipliers=xp.where(is_ray & _is_opaque(problem), 0, evidence.multipliers))
    fixed_rows = _fixed_before(problem, evidence.multipliers != 0)
    read = functools.partial(_level, problem, evidence, optima, strict)
    points, axis = (evidence.point, None) if evidence.points is None else (evidence.points, 0)
    functions = problem.functions
    face = _EarlierFace(fixed_rows, _cones_before(problem, evidence, tolerances))
    if functions.linear_rows and functions.layout.dense:
        levels = vmap(read, (0, axis, 0, 0))(numbers, points, evidence.multipliers, face)
    else:  # where the levels' Jacobians would be too large side by side
        each_point = xp.broadcast_to(points, (problem.levels, problem.width))
        levels = in_turn(lambda item: read(*item), (numbers, each_point, evidence.multipliers, face))
    fixed = _fixed_before(problem, levels.holds)

    def bound(line: Tangent, point: PerVariable, fixed: PerVariable, doubt: PerVariable | None) -> Scalar:
        return line.least(point, _reach(problem, fixed, point, doubt, tolerances, is_ray), tolerances.radius)

    doubts = None if levels.doubt is None else _before(xp.where(levels.holds & ~fixed, levels.doubt, 0))
    least = vmap(bound, (0, axis, 0, 0))(levels.line, points, fixed, doubts)
    upper = -least  # a stage minimises what its level maximises
    if evidence.searched is not None and problem.provable:
        upper = _with_search(evidence.searched, points, levels, fixed, optima)
    # A level with no weights is allowed no gap, and its multipliers are noise.
    upper = xp.where(xp.any(problem.weights > 0, axis=1), upper, optima)
    sizes = xp.abs(evidence.multipliers)
    terms = sizes[0] @ tolerances.sizes + levels.line.slope_terms[0] @ tolerances.radius
    return LevelBounds(upper, conflict=least, error=sizes @ tolerances.rounding, terms=terms)


def _is_opaque(problem: Problem) -> np.ndarray:
    """The rows whose tangents bound nothing."""
    return replace(problem.functions, atoms=None).varying_rows


def _before(by_level: Array) -> Array:
    """For each level, the sum over those before it."""
    return xp.cumsum(xp.concatenate([xp.zeros_like(by_level[:1]), by_level[:-1]]), axis=0)


def binding_bounds(problem: Problem, multipliers: Array) -> Array:
    """The bounds on which a linear programme's plan must lie, for `[levels, rows]` multipliers to prove it.

    For each variable and then each row, it is -1 for the lower, 1 for the upper, 0 for neither, or `UNCLEAR`. The first
    level that presses on one decides, as all that level's optima have it there.
    """
    matrix = problem.functions.linear
    pressures = problem.gains - vmap(matrix.transposed_times)(multipliers)
    terms = xp.abs(problem.gains) + vmap(matrix.map(xp.abs).transposed_times)(xp.abs(multipliers))
    sides = xp.where(xp.abs(pressures) > _BINDING * terms, xp.sign(pressures), UNCLEAR)
    sides = xp.where(xp.abs(pressures) <= NO_SLOPE * terms, 0, sides)
    by_level = xp.concatenate([sides, xp.sign(multipliers)], axis=1)
    return functools.reduce(lambda first, later: xp.where(first == 0, later, first), by_level)


def _are_idle(problem: Problem, evidence: Evidence, tolerances: Tolerances) -> PerLevel:
    """A level that is fully met needs no multipliers. Their noise would ruin its bound along a free variable."""
    is_met = xp.all((problem.weights == 0) | (evidence.point >= problem.presolved.box.upper), axis=1)
    is_noise = xp.abs(evidence.multipliers) @ tolerances.sizes <= tolerances.optimality_tol
    return is_met & is_noise & (evidence.status == Status.SOLVED)


def _fixed_before(problem: Problem, holds: Array) -> Array:
    """From what each level holds, `[levels, any]`, what those before it do. A level with slack holds nothing."""
    numbers = np.arange(problem.levels, dtype=np.int32)[:, None]
    is_strict = True if problem.slack is None else (problem.slack == 0)[:, None]
    return xp.min(xp.where(holds & is_strict, numbers, problem.levels), axis=0) < numbers


def _cones_before(problem: Problem, evidence: Evidence, tolerances: Tolerances) -> Cones | None:
    """The cones that each level meets, stacked."""
    first = problem.box.cones
    if first is None:
        return None
    assert evidence.points is not None
    sizes = first.rows.split(tolerances.sizes).heads
    is_strict = xp.ones(problem.levels, bool) if problem.slack is None else problem.slack == 0

    def after(cones: Cones, level: tuple[PerVariable, PerRow, Flag]) -> tuple[Cones, Cones]:
        point, multipliers, is_fixed = level
        values = problem.functions.linear.times(point)
        return choose(is_fixed, cones.on_optimal_face(values, multipliers, noise=0.0, sizes=sizes), cones), cones

    return scan(after, first, (evidence.points, evidence.multipliers, is_strict))[1]


def _level(
    problem: Problem,
    evidence: Evidence,
    optima: PerLevel,
    strict: Flag | bool,
    number: Scalar,
    point: PerVariable,
    multipliers: PerRow,
    face: _EarlierFace,
) -> _Level:
    fixed_rows = face.rows
    gain = pick(problem.gains, number)
    functions = replace(problem.presolved.functions, gain=gain, curve_gain=pick(problem.curve_gains, number))
    values = functions.rows(point)
    box = _keeping_earlier_values(problem, optima, number)
    row_lower = xp.where(fixed_rows, values, box.row_lower)
    row_upper = xp.where(fixed_rows, values, box.row_upper)
    stage = Stage(functions, Box(box.lower, box.upper, row_lower, row_upper, face.cones), convex=True)
    is_ray = evidence.status == Status.INFEASIBLE
    line = tangent(stage, point, multipliers, is_ray, strict=strict)
    drift = xp.zeros(())
    if evidence.searched is not None:
        moves = functions.rows(evidence.searched.points[number]) - values
        drift = xp.sum(xp.where(fixed_rows, multipliers * moves, 0))
    doubt = None
    if (terms := line.terms) is not None:
        distances = xp.abs(terms.least_at(problem.presolved.implied) - terms.atoms.arguments(point))
        doubt = terms.atoms.on_variables(xp.where(terms.weights * terms.atoms.curvature_signs > 0, distances, 0))
    return _Level(line, _holds(stage, point, multipliers, line), drift, doubt)


def _keeping_earlier_values(problem: Problem, optima: PerLevel, number: Scalar) -> Box:
    """The bounds, with each earlier level's value kept to within its slack."""
    box = problem.presolved.box
    if problem.first_value_row is None:
        return box
    floors = optima if problem.slack is None else optima - problem.slack
    floors = xp.where(number > np.arange(problem.levels), floors, -xp.inf)
    return replace(box, row_lower=xp.concatenate([box.row_lower[: problem.first_value_row], floors[:-1]]))


def _reach(
    problem: Problem,
    fixed: PerVariable,
    point: PerVariable,
    doubt: PerVariable | None,
    tolerances: Tolerances,
    is_ray: Flag,
) -> Interval:
    """Where the variables may go. With no proof to be had, only the plan's surroundings count."""
    bounds = problem.presolved.implied
    is_fixed = fixed
    if problem.may_prove is not True:
        is_global = is_ray | problem.may_prove
        near = Interval(bounds.clip(point - tolerances.radius), bounds.clip(point + tolerances.radius))
        bounds = choose(is_global, bounds, near)
        is_fixed = is_fixed | (problem.integer & ~is_global)
    held = Interval(point, point) if doubt is None else Interval(point - doubt, point + doubt)
    return choose(is_fixed, held, bounds)


def _holds(stage: Stage[StageFunctions], point: PerVariable, multipliers: PerRow, line: Tangent) -> PerVariable:
    """A level's optima keep the bounds that have a reduced cost, and the position on each curve that counts."""
    functions = stage.functions
    is_pressed = xp.where(line.slope > 0, point <= stage.box.lower, point >= stage.box.upper)
    variables = is_pressed & (xp.abs(line.slope) > _BINDING * line.slope_terms)
    if functions.curves.size:
        weights = functions.curve_weights(multipliers).values()
        counts = functools.reduce(xp.add, map(xp.abs, weights)) > 0
        variables = variables | functions.on_variables(counts & functions.curves_at(point).is_curved)
    return variables if functions.atoms is None else variables | functions.atoms.held_by(multipliers)


def _with_search(searched: Searched, points: Array, levels: _Level, fixed: Array, optima: PerLevel) -> PerLevel:
    """A search's bounds, less what its plan gained by lying off the optimal face of the earlier levels.

    A search solves a curved level to 3e-8 in value, which fixes the plan only to about the square root of that. Later
    levels gain from the freedom, at the rate of their multipliers. The exact solve that follows gives the gain back.
    """
    by_variables = xp.sum(xp.where(fixed, levels.line.slope * (points - searched.points), 0), axis=1)
    explained = xp.minimum(_DRIFT_MARGIN * (by_variables + levels.drift), searched.bounds - optima)
    return searched.bounds - xp.maximum(explained, 0)
