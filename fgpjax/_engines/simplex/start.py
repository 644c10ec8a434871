"""The simplex start: from a point and its basis, or from the warm-start basis that another scenario ended at."""

from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._base.arrays import Flag, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.indexing import pick
from ..._base.status import Status
from ..._base.trees import pytree, replace, take
from ..._certify.tolerances import ARITHMETIC
from ..._problem.functions import StageFunctions
from ..._problem.levels import Objectives, Stages
from ..._problem.record import Problem
from ..._problem.stage import Result, Stage
from ..attempt import Effort
from .engine import SimplexStart, Vertex, simplex
from .sequential import pivot_in_sequence
from .tableau import Basis, StandardForm, WithSlacks

_NEXT_LEVELS_SHARE = 0.01  # in the dual costs, so that dual pivots break a level's ties as the next would
_MOST_NOISE = 1e-8  # a larger reduced cost is worth a level's gap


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
        is_basic=basis.is_basic,
        values=xp.append(point, stage.functions.rows(point)),
        dual_costs=xp.where(is_feasible, 0, _dual_costs(stages, level, stage, point)),
        curved=pick(xp.asarray(problem.curved_by_level), level)[None],
        cost_noise=cost_noise(problem),
    )
    if stage.functions.has_atoms:
        return pivot_in_sequence(stage, start, effort, xp.asarray(skip))
    end = simplex(Objectives.only(stage), start, effort, skip=skip)
    return take(end.results, 0), end.basis


def pivot_all_levels(
    stages: Stages,
    basis: Basis,
    is_basic: WithSlacks,
    values: WithSlacks,
    effort: Effort,
    *,
    skip: Flag,
    strict: Flag | bool,
    is_warm: bool,
) -> Vertex:
    """Solve every level on one tableau."""
    problem = stages.problem
    objectives = stages.objectives
    dual_costs = _dual_costs(stages, xp.int32(0), objectives.stage, values[: problem.width])
    curved = xp.asarray(problem.curved_by_level)
    start = SimplexStart(basis, is_basic, values, dual_costs, curved, cost_noise(problem), is_warm)
    end = simplex(objectives, start, effort, skip=skip, strict=strict)
    status = xp.where(skip, xp.int32(Status.INVALID_INPUT), end.results.status)
    return end._replace(results=replace(end.results, status=status))


def _dual_costs(stages: Stages, level: Scalar, stage: Stage[StageFunctions], point: PerVariable) -> PerVariable:
    """The gradient of this level and, ever more faintly, of those after it."""
    numbers = np.arange(stages.problem.levels)
    shares = xp.asarray(np.triu(_NEXT_LEVELS_SHARE ** np.abs(numbers - numbers[:, None])))[level]
    blend = replace(stage.functions, gain=shares @ stages.gains, curve_gain=shares @ stages.curve_gains)
    return blend.gradient(xp.clip(point, stage.box.lower, stage.box.upper))


def cost_noise(problem: Problem) -> Scalar:
    """A narrow span between a large limit and its target has lost digits, and their rounding must not break a tie."""
    limits = xp.abs(problem.box.row_lower) + xp.abs(problem.offset)
    has_span = (problem.spans > 0) & xp.isfinite(limits)
    errors = xp.where(has_span, ARITHMETIC * limits / problem.spans, 0)
    return xp.minimum(xp.max(errors), _MOST_NOISE)


_SAME_ENTRY = 1e-16  # scaled entries that differ by less, in the mean, were only rounded differently


@pytree
class WarmBasis:
    """Where one scenario's pivots ended, for others to start from. NaN stands for no such scenario."""

    row_scale: PerRow
    matrix: jax.Array  # [rows, variables], scaled
    basis: Basis
    values: WithSlacks  # scaled, and infinite for a variable on a bound, so that it follows that bound
    multipliers: jax.Array  # [levels, rows], in the user's units

    @staticmethod
    def blank(levels: int, rows: int, variables: int) -> "WarmBasis":
        """In NumPy."""
        numbers = np.arange(variables + rows, dtype=np.int32)
        matrix = np.full((rows, variables), np.nan)
        basis = Basis(*cast(tuple[jax.Array, ...], (matrix, numbers, numbers, np.int32(0))))
        row_scale, values = cast(tuple[jax.Array, ...], (np.full(rows, np.nan), np.full(len(numbers), np.nan)))
        return WarmBasis(row_scale, basis.tableau, basis, values, cast(jax.Array, np.full((levels, rows), np.nan)))

    @staticmethod
    def at(stages: Stages, end: Vertex) -> "WarmBasis":
        form = StandardForm(stages.stage(xp.int32(0), stages.root))
        values = xp.where(end.values >= form.upper, xp.inf, end.values)
        values = xp.where(end.values <= form.lower, -xp.inf, values)
        multipliers = end.results.multipliers * stages.multiplier_units
        return WarmBasis(stages.scaling.row_scale, stages.functions.linear.whole(), end.basis, values, multipliers)

    def has_matrix(self, matrix: jax.Array) -> Flag:
        """Whether a scaled matrix, or each of a stack, is the same but for rounding."""
        difference = xp.square(matrix - self.matrix).reshape(*matrix.shape[:-2], self.matrix.size)
        return xp.sum(difference, axis=-1) <= self.matrix.size * _SAME_ENTRY**2

    def basis_for(self, stages: Stages) -> Basis:
        """The same basis, to be factorised again if another scenario's matrix differs."""
        return self.basis.outdated(~self.has_matrix(stages.functions.linear.whole()))

    def values_for(self, stages: Stages, point: PerVariable) -> WithSlacks:
        """The same values, or a point's where there are none of any use."""
        is_usable = xp.isinf(self.values) | stages.is_in_sight(self.values)
        return xp.where(is_usable, self.values, xp.pad(point, (0, stages.problem.height)))
