"""Where the pivots of each level begin."""

import functools

import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import Flag, PerVariable, Scalar
from .._base.backend import xp
from .._base.trees import replace
from .._solver.pivoting.basis import Basis, PerMember
from .._solver.pivoting.bends import NO_VARIABLE
from .._solver.pivoting.ladder import Ladder, Top, climb
from .._solver.pivoting.stage import Departure, pivot
from .._solver.problem import Effort, Result
from .forms import OVER
from .programme import Programme
from .stages import Stage, Stages
from .yardstick import ARITHMETIC

_NEXT_LEVELS_SHARE = 0.01  # in the guide, so that dual pivots break a level's ties as the next would
_MOST_NOISE = 1e-8  # a larger price is worth a level's gap


def pivot_level(
    stages: Stages,
    level: Scalar,
    problem: Stage,
    basis: Basis,
    point: PerVariable,
    effort: Effort,
    *,
    is_feasible: Flag | bool,
    skip: ArrayLike,
) -> tuple[Result, Basis]:
    """Solve a level by pivots. A point that `is_feasible` is only ever improved on."""
    guide = xp.where(is_feasible, 0, _guide(stages, level, problem, point))
    curved = xp.asarray(_curved_variables(stages.programme))[level]
    start = Departure(basis, point, guide, curved, price_noise(stages.programme))
    return pivot(problem, start, effort, most_steps=stages.programme.settings.max_steps, skip=skip)


def climb_levels(stages: Stages, basis: Basis, values: PerMember, *, is_near: bool) -> Top:
    """Solve every level on one tableau. A start that `is_near` is a like scenario's end."""
    programme = stages.programme
    problem = functools.partial(stages.problem, region=stages.root)
    first = xp.int32(0)
    guide = _guide(stages, first, problem(first), values[: programme.width])
    ladder = Ladder(problem, xp.asarray(_curved_variables(programme)), guide, price_noise(programme))
    most_steps = programme.settings.max_steps
    return climb(ladder, basis, values, is_near=is_near, most_steps=most_steps, skip=programme.is_invalid)


def _guide(stages: Stages, level: Scalar, problem: Stage, point: PerVariable) -> PerVariable:
    """The gradient of this level and, ever more faintly, of those after it."""
    numbers = np.arange(stages.programme.levels)
    shares = xp.asarray(np.triu(_NEXT_LEVELS_SHARE ** np.abs(numbers - numbers[:, None])))[level]
    blend = replace(problem.functions, gain=shares @ stages.gains, curve_gain=shares @ stages.curve_gains)
    return blend.gradient(xp.clip(point, problem.box.lower, problem.box.upper))


def price_noise(programme: Programme) -> Scalar:
    """A narrow span between a large limit and its target has lost digits, and their rounding must not break a tie."""
    given = programme.given
    limits = xp.abs(given.box.row_lower) + xp.abs(given.offset)
    has_span = (given.spans > 0) & xp.isfinite(limits)
    errors = xp.where(has_span, ARITHMETIC * limits / given.spans, 0)
    return xp.minimum(xp.max(errors), _MOST_NOISE)


def _curved_variables(programme: Programme) -> np.ndarray:
    """`[levels, most curves in a level]`: the variables that count through a curve."""
    own = [programme.count + each.variables[each.has_term(OVER)] for each in programme.lifting.objectives]
    most = max(map(len, own))
    return np.array([np.pad(each, (0, most - len(each)), constant_values=NO_VARIABLE) for each in own], np.int32)
