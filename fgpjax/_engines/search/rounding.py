"""Whole numbers under a solver that is only nearly exact.

A large coefficient turns a tiny error into a real one: with `make <= 1e11 * open`, a plant that is open by 1e-10
makes 10. So a row is always measured by the variables that can still move, and a plan counts only if it holds its
rows and its value after rounding.
"""

from jax import Array

from ..._base.arrays import Flag, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.status import Status
from ..._base.trees import replace
from ..._certify.tolerances import ARITHMETIC
from ..._problem.functions import StageFunctions
from ..._problem.levels import Stages
from ..._problem.matrices import Matrix, row_norms
from ..._problem.scaling import least_bound
from ..._problem.stage import Box, Result, Stage
from ..attempt import Effort, Start
from ..lagrangian.engine import minimise
from .nodes import Space

# Rounding a point.
FRACTIONAL = 1e-6  # a variable that is off by more is split, whatever its rows say
_ROUNDED_ROW_HOLDS = 3e-9  # of a row's continuous part: a violation that the solver's own error can explain

# Stretching a row.
_SHORT = 0.1  # a row whose free part is shorter than this is stretched to it
_ABOVE_ROUNDING = 1e-5  # but never so far that the rounding of its fixed terms would pass the solver's tolerance


def row_terms(stages: Stages, point: PerVariable) -> PerRow:
    """The sum of the sizes of each row's linear terms as the user wrote them, scaled."""
    sizes = xp.abs(stages.scaling.origin / stages.scale + point)
    offsets = xp.abs(stages.problem.offset) * stages.scaling.row_scale
    return stages.functions.linear.map(xp.abs).times(sizes) + offsets


def solve_stage(
    stages: Stages,
    stage: Stage[StageFunctions],
    start: Start,
    effort: Effort,
    *,
    skip: Flag,
    cutoff: Scalar | None = None,
) -> Result:
    """`minimise`, with each row stretched so that the whole numbers that are fixed cannot hide the rest."""
    problem = stages.problem
    if not (problem.integer.any() and problem.is_explicit):
        return minimise(stage, start, effort, skip=skip, cutoff=cutoff)
    factors = _stretches(stages, stage)
    box = replace(stage.box, row_lower=stage.box.row_lower * factors, row_upper=stage.box.row_upper * factors)
    stretched = Stage(stage.functions.with_rows_scaled(factors), box, stage.convex)
    start = replace(start, multipliers=start.multipliers / factors)
    result = minimise(stretched, start, effort, skip=skip, cutoff=cutoff)
    is_noise = (factors > 1) & (xp.abs(result.multipliers) <= result.noise) & (result.status == Status.SOLVED)
    return replace(result, multipliers=xp.where(is_noise, 0, result.multipliers * factors))


def _stretches(stages: Stages, stage: Stage[StageFunctions]) -> PerRow:
    problem = stages.problem
    box = stage.box
    matrix = stage.functions.linear
    is_fixed = (box.lower >= box.upper) & problem.integer
    fixed_sizes = xp.where(is_fixed, xp.abs(stages.scaling.origin / stages.scale + box.lower), 0)
    fixed_terms = matrix.map(xp.abs).times(fixed_sizes) + least_bound(box)
    lengths = xp.maximum(row_norms(matrix, 1.0 * ~is_fixed), _ABOVE_ROUNDING * fixed_terms)
    may_stretch = problem.is_linear if box.cones is None else problem.is_linear & ~box.cones.rows.mask(len(lengths))
    return xp.where((lengths > 0) & may_stretch, xp.maximum(_SHORT / lengths, 1), 1)


def rounding_violations(
    space: Space, box: Box, stage: Stage[StageFunctions], result: Result, worth: Scalar
) -> tuple[Array, Flag]:
    """How much each whole number needs splitting, from 0 to 1, and whether the point is a plan once rounded.

    It is one if rounding breaks no row of the node's `box`, and moves the binding rows by less than `worth` in all.
    """
    if not len(space.integers):
        return xp.zeros(0), xp.array(True)
    stages = space.stages
    integer = stages.problem.integer
    functions = stage.functions
    at = stages.located(result.point)
    off = xp.where(integer, xp.abs(at - xp.round(at)), 0)
    rounded = xp.where(integer, stages.scaled(xp.round(at)), result.point)

    slopes = functions.jacobian(result.point).map(xp.abs)
    after = functions.rows(rounded)
    is_broken = box.miss(after) > _feasibility_tol(stages, slopes, rounded)
    costs = xp.abs(result.multipliers * (after - functions.rows(result.point)))
    is_costly = (xp.sum(costs) > worth) & (costs * len(costs) > worth)

    # Blame what moved those rows most or, if nothing moved, what could.
    blame = slopes.transposed_times(1.0 * (is_broken | is_costly)) / stages.scale * (off + ARITHMETIC)
    is_spoilt = xp.any((blame > 0) & integer)
    blame = xp.where((box.lower < box.upper) & integer, blame, 0)
    share = FRACTIONAL * blame / xp.maximum(xp.max(blame), xp.finfo(float).tiny)
    is_fractional = off > FRACTIONAL
    return xp.where(is_fractional, off, share)[space.integers], ~(xp.any(is_fractional) | is_spoilt)


def _feasibility_tol(stages: Stages, slopes: Matrix, rounded: PerVariable) -> PerRow:
    """The violation of each row that is not the rounding's doing."""
    problem = stages.problem
    has_curve = stages.per_row(1.0 * ~problem.is_linear, on_pins=1.0)
    by_solver = _ROUNDED_ROW_HOLDS * (row_norms(slopes, 1.0 * ~problem.integer) + has_curve)
    by_arithmetic = (ARITHMETIC + problem.presolved.rounding) * row_terms(stages, rounded)
    return by_solver + stages.per_row(by_arithmetic, on_pins=0.0)
