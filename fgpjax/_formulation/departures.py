"""Where the pivots of each level begin."""

import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import Flag, PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import pick
from .._base.status import Status
from .._base.trees import replace, take
from .._solver.pivoting.basis import Basis, PerMember
from .._solver.pivoting.simplex import SimplexStart, Vertex, solve_in_one_round, solve_with_care, step_budget
from .._solver.problem import Effort, Result, Stage
from .functions import StageFunctions
from .record import Problem
from .stages import Objectives, Stages
from .yardstick import ARITHMETIC

_NEXT_LEVELS_SHARE = 0.01  # in the guide, so that dual pivots break a level's ties as the next would
_MOST_NOISE = 1e-8  # a larger price is worth a level's gap


def pivot_level(
    stages: Stages,
    level: Scalar,
    stage: Stage[StageFunctions],
    basis: Basis,
    point: PerVariable,
    effort: Effort,
    *,
    is_feasible: Flag | bool,
    skip: ArrayLike,
) -> tuple[Result, Basis]:
    """Solve a level by pivots. A point that `is_feasible` is only ever improved on."""
    problem = stages.problem
    point = xp.clip(point, stage.box.lower, stage.box.upper)
    start = SimplexStart(
        basis=basis,
        values=xp.append(point, stage.functions.rows(point)),
        guide=xp.where(is_feasible, 0, _guide(stages, level, stage, point)),
        curved=pick(xp.asarray(problem.curved_by_level), level)[None],
        price_noise=price_noise(problem),
    )
    end = solve_with_care(Objectives.only(stage), start, effort, skip=skip)
    return take(end.results, 0), end.basis


def pivot_all_levels(stages: Stages, basis: Basis, values: PerMember, most_steps: int | None) -> Vertex:
    """Solve every level on one tableau, in one round."""
    problem = stages.problem
    objectives = stages.objectives
    guide = _guide(stages, xp.int32(0), objectives.stage, values[: problem.width])
    start = SimplexStart(basis, values, guide, xp.asarray(problem.curved_by_level), price_noise(problem))
    end = solve_in_one_round(objectives, start, step_budget(objectives.stage, most_steps, problem.is_invalid))
    status = xp.where(problem.is_invalid, xp.int32(Status.INVALID_INPUT), end.results.status)
    return end._replace(results=replace(end.results, status=status))


def _guide(stages: Stages, level: Scalar, stage: Stage[StageFunctions], point: PerVariable) -> PerVariable:
    """The gradient of this level and, ever more faintly, of those after it."""
    numbers = np.arange(stages.problem.levels)
    shares = xp.asarray(np.triu(_NEXT_LEVELS_SHARE ** np.abs(numbers - numbers[:, None])))[level]
    blend = replace(stage.functions, gain=shares @ stages.gains, curve_gain=shares @ stages.curve_gains)
    return blend.gradient(xp.clip(point, stage.box.lower, stage.box.upper))


def price_noise(problem: Problem) -> Scalar:
    """A narrow span between a large limit and its target has lost digits, and their rounding must not break a tie."""
    limits = xp.abs(problem.box.row_lower) + xp.abs(problem.offset)
    has_span = (problem.spans > 0) & xp.isfinite(limits)
    errors = xp.where(has_span, ARITHMETIC * limits / problem.spans, 0)
    return xp.minimum(xp.max(errors), _MOST_NOISE)
