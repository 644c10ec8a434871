"""The verdict's own bound on each level, from the multipliers that an engine hands over.

A later level's bound holds on the face that the earlier levels' multipliers mark out, where all their optima lie.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import PerLevel, PerRow, PerVariable, Scalar
from .._base.status import Status
from .._base.trees import replace
from .._formulation.programme import Programme
from .._formulation.stages import Stage
from .._formulation.yardstick import Yardstick
from .._solver.duality import Tangent, tangent
from .._solver.problem import Box, Interval, Problem
from .evidence import Evidence

_BINDING = 1e-9  # a slope this large beside its terms holds a variable on its bound
_DRIFT_MARGIN = 2.0  # for the curvature that a first-order account of a level's drift leaves out


class LevelBounds(NamedTuple):
    most: PerLevel  # the level's value cannot be higher
    conflict: PerLevel  # for a ray: by how much its blend of the rows is broken, at least
    error: PerLevel  # what rounding in its rows is worth


class _Held(NamedTuple):
    """The rows and the variables that earlier levels hold."""

    rows: PerRow
    variables: PerVariable


class _Level(NamedTuple):
    """One level as the engine left it."""

    problem: Stage
    point: PerVariable
    multipliers: PerRow
    line: Tangent


def bound_levels(programme: Programme, evidence: Evidence, measure: Yardstick, optima: PerLevel) -> LevelBounds:
    """Bound each level in turn. `optima` are the values that the engine found for them."""

    def bound_level(held: _Held, number: Scalar) -> tuple[_Held, LevelBounds]:
        level = _level(programme, evidence, held, optima, number)
        least = level.line.least(level.point, _reach(programme, held, level.point, measure), measure.near)
        most = -least
        if evidence.searched is not None and programme.provable:
            most = evidence.searched.bounds[number]
            explained = jnp.minimum(_drift(level, held, evidence.searched.points[number]), most - optima[number])
            most -= jnp.maximum(explained, 0)
        bounds = LevelBounds(most, conflict=least, error=jnp.abs(level.multipliers) @ measure.rounding)
        return _also_held(programme, held, level, number), bounds

    nothing = _Held(jnp.zeros(programme.height, bool), jnp.zeros(programme.width, bool))
    _, bounds = lax.scan(bound_level, nothing, jnp.arange(programme.levels))
    return bounds


def _level(programme: Programme, evidence: Evidence, held: _Held, optima: PerLevel, number: Scalar) -> _Level:
    point = evidence.points[number]
    multipliers = evidence.multipliers[number]
    functions = replace(
        programme.presolved.functions, gain=programme.gains[number], curve_gain=programme.curve_gains[number]
    )
    values = functions.rows(point)
    box = _keeping_earlier_values(programme, optima, number)
    row_lower = jnp.where(held.rows, values, box.row_lower)
    row_upper = jnp.where(held.rows, values, box.row_upper)
    problem = Problem(functions, replace(box, row_lower=row_lower, row_upper=row_upper), convex=True)
    line = tangent(problem, point, multipliers, is_ray=evidence.status == Status.INFEASIBLE)
    return _Level(problem, point, multipliers, line)


def _keeping_earlier_values(programme: Programme, optima: PerLevel, number: Scalar) -> Box:
    """The bounds, with each earlier level's value kept to within its slack."""
    box = programme.presolved.box
    if programme.first_value_row is None:
        return box
    floors = optima if programme.slack is None else optima - programme.slack
    floors = jnp.where(number > np.arange(programme.levels), floors, -jnp.inf)
    return replace(box, row_lower=jnp.concatenate([box.row_lower[: programme.first_value_row], floors[:-1]]))


def _reach(programme: Programme, held: _Held, point: PerVariable, measure: Yardstick) -> Interval:
    """Where the variables may go. With no proof to be had, only the plan's surroundings count."""
    lower = programme.presolved.implied.lower
    upper = programme.presolved.implied.upper
    is_fixed = held.variables
    if not programme.provable:
        lower = jnp.maximum(lower, point - measure.near)
        upper = jnp.minimum(upper, point + measure.near)
        is_fixed |= programme.integer
    return Interval(jnp.where(is_fixed, point, lower), jnp.where(is_fixed, point, upper))


def _also_held(programme: Programme, held: _Held, level: _Level, number: Scalar) -> _Held:
    """A level's optima keep its priced rows and bounds, and do not move along a curve that counts and bends."""
    functions = level.problem.functions
    box = level.problem.box
    slope = level.line.slope
    is_pressed = jnp.where(slope > 0, level.point <= box.lower, level.point >= box.upper)
    variables = is_pressed & (jnp.abs(slope) > _BINDING * level.line.slope_terms)
    if functions.curves.size:
        weights = functions.curve_weights(level.multipliers).values()
        counts = functools.reduce(jnp.add, map(jnp.abs, weights)) > 0
        variables |= functions.on_variables(counts & functions.curves_at(level.point).bends)
    is_strict = True if programme.slack is None else programme.slack[number] == 0
    return _Held(held.rows | (is_strict & (level.multipliers != 0)), held.variables | (is_strict & variables))


def _drift(level: _Level, held: _Held, found: PerVariable) -> Scalar:
    """What a search's plan gained on a level by lying off the face of the earlier ones, at this level's prices.

    A search ends within a tie of a curved level's optimum, and so within the root of a tie of its place. The exact
    solve that follows gives that gain back, and is the better plan for it.
    """
    rows = level.problem.functions.rows
    by_variables = jnp.where(held.variables, level.line.slope * (level.point - found), 0)
    by_rows = jnp.where(held.rows, level.multipliers * (rows(found) - rows(level.point)), 0)
    return _DRIFT_MARGIN * (jnp.sum(by_variables) + jnp.sum(by_rows))
