"""Targets and limits from the model itself: the payoff table, and Werners' bounds."""

import dataclasses
from typing import Any

import numpy as np

from .._core import prepare
from .._display import Grid, Report, optional
from .._formulation.lifting import Lifting
from .._formulation.stages import Method
from .._model.goals import Constraint, Goal
from .._model.model import Model
from .._model.table import Table
from .._numbers import Array
from .._solve import DEFAULT_METHOD, DEFAULT_SOLVER
from .._solver.settings import AugmentedLagrangian
from .._status import SolveError, Status
from .._trees import pytree, replace
from .auxiliary import natural_sizes, require_known, solve_table, without_limits

_UNBOUNDED = 1e7  # a goal or a variable that can go this many of its natural sizes has no bound
_NO_CONFLICT = 1e-3  # of its natural size: the tolerance of a goal whose best and worst values are the same


@pytree
class _Extreme(Method):
    """Push crisp goals past their targets, as far as `caps`, with a row of weights per level."""

    weights: Array
    caps: Array

    def _formulate(self, lifting: Lifting) -> None:
        lifting.upper[0] = self.caps
        for weights in self.weights:
            lifting.maximise((lifting.degree * weights).sum())

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        return credited


@dataclasses.dataclass(frozen=True, eq=False)
class Payoff(Report):
    """Each goal optimised alone.

    Attributes:
        goal_names: the goals, in flat order.
        values: every goal's value (columns) when one goal (rows) is optimised.
        best: each goal's own optimum.
        worst: each goal's worst value in the table.
        model: the model with `best` as its targets and `worst` as its limits, as Zimmermann's method needs.
    """

    goal_names: tuple[str, ...]
    values: np.ndarray
    best: np.ndarray
    worst: np.ndarray
    model: Model

    def _table(self) -> np.ndarray:
        return np.vstack([self.values, self.best, self.worst])

    def to_frame(self) -> Any:
        """`values` as a DataFrame."""
        pandas = optional("pandas", "pandas")
        return pandas.DataFrame(self.values, pandas.Index(self.goal_names, name="optimised"), list(self.goal_names))

    def _sections(self) -> list[str | Grid]:
        columns = dict(zip(self.goal_names, self._table().T, strict=True))
        return [
            "Each goal's value when one goal is optimised alone.",
            Grid({"": [*self.goal_names, "best", "worst"], **columns}),
        ]


def payoff(model: Model, *, solver: AugmentedLagrangian = DEFAULT_SOLVER) -> Payoff:
    """Optimise each goal alone under the constraints, breaking ties in favour of the other goals.

    The targets and limits of `at_least` and `at_most` goals are ignored, so a placeholder such as
    `at_least(expr, 0)` will do. An `about` goal is brought as near its target as it can be, and keeps its numbers.

    Raises:
        ValueError: if a goal is unbounded. The message names it.
        SolveError: if the constraints cannot be met.
    """
    values, sign, sizes = _optimise_each(model, solver)
    best = np.diagonal(values).copy()
    worst = values[np.argmin(np.where(sign == 0, -np.abs(values - best), sign * values), axis=0), np.arange(len(best))]
    return Payoff(
        model._legend.goal_names, values, best, worst, _with_numbers(model, sign != 0, best, worst, sign * sizes)
    )


def werners(model: Model, goal: str, *, solver: AugmentedLagrangian = DEFAULT_SOLVER) -> Model:
    """The model with one goal's target and limit set by Werners' rule. Solve it with `MaxMin`.

    The target is the goal's optimum when the other goals only keep their limits, and the limit is its optimum
    when they all meet their targets.
    """
    legend, index = model._legend, model._legend.goal_index(goal)
    blocks = np.repeat(np.arange(len(model.goals)), [len(names) for names in legend.goals])
    chosen = model.goals[np.ravel(blocks[index])[0]]
    if chosen._shape or chosen.kind == "about":
        raise ValueError(f"Goal {goal!r} must be a single `at_least` or `at_most` goal for Werners' rule.")

    def optimum(tight: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        others = [_as_constraint(other, tight) for other in model.goals if other is not chosen]
        alone = Model(model.variables, [replace(chosen, name=goal)], [*model.constraints, *others])
        return _optimise_each(alone, solver)

    (loose, sign, size), (tight, _, _) = optimum(False), optimum(True)
    is_goal = np.arange(len(blocks)) == index
    return _with_numbers(model, is_goal, *(np.full(len(blocks), each.item()) for each in (loose, tight, sign * size)))


def _as_constraint(goal: Goal, tight: bool) -> Constraint:
    lower, upper = (goal.target if tight or limit is None else limit for limit in (goal.lower, goal.upper))
    bounds = (None if goal.kind == "at_most" else lower), (None if goal.kind == "at_least" else upper)
    return replace(Constraint(goal.expr, *bounds), _shape=goal._shape)


def _optimise_each(model: Model, solver: AugmentedLagrangian) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The payoff table, each goal's direction (1, -1, or 0 for `about`), and its natural size."""
    table = prepare(model, DEFAULT_METHOD, solver)[0]
    require_known(table, "payoff")
    count, structure = len(table.target), table.structure
    sign = 1.0 * structure.guards_below - structure.guards_above
    table = without_limits(replace(table, target=np.where(sign == 0, table.target, 0)))
    sizes, scale = natural_sizes(table, _Extreme(np.ones((1, count)), np.zeros(count)), solver)
    sizes, base = sizes[:count], np.clip(0, table.lower, table.upper)
    caps = np.abs(sign) * sizes * _UNBOUNDED * max(1, np.max(np.abs(base) / scale))

    def optimise(goal: int, tie_break: float) -> tuple[Status, np.ndarray, bool]:
        first = np.arange(count) == goal
        status, _, x, values = solve_table(table, _Extreme(np.stack([first, tie_break * ~first]) / sizes, caps), solver)
        runs_off = sign[goal] * values[goal] > caps[goal] / 2 > 0 or np.max(np.abs(x - base) / scale) > _UNBOUNDED
        return status, values[:count], bool(runs_off)

    for goal, name in enumerate(model._legend.goal_names):
        status, _, runs_off = optimise(goal, 0.0)
        if runs_off and status != Status.INFEASIBLE:
            raise ValueError(f"Goal {name!r} is unbounded when it is optimised alone. Add a bound or a constraint.")
    rows = []
    for goal, name in enumerate(model._legend.goal_names):
        status, values, _ = optimise(goal, 1.0)
        if status != Status.SOLVED:
            raise SolveError(f"Optimising goal {name!r} alone ended as {status.name}. {status.message}", status)
        rows.append(values)
    return np.array(rows), sign, sizes


def _with_numbers(
    model: Model, changed: np.ndarray, targets: np.ndarray, limits: np.ndarray, sizes: np.ndarray
) -> Model:
    """The model with new numbers for some one-sided goals. `sizes` carry each goal's direction as their sign."""
    limits = np.where((targets - limits) * sizes > 1e-7 * sizes**2, limits, targets - _NO_CONFLICT * sizes)
    goals, first = [], 0
    for goal, names in zip(model.goals, model._legend.goals, strict=True):
        part, first = slice(first, first + len(names)), first + len(names)
        side = "lower" if goal.kind == "at_least" else "upper"
        numbers = {"target": targets[part].reshape(names.shape), side: limits[part].reshape(names.shape)}
        goals.append(replace(goal, **numbers) if changed[part].any() else goal)
    return Model(model.variables, goals, model.constraints)
