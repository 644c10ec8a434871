"""Targets and limits from the model itself: the payoff table, and Werners' bounds."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._base.showing import Shown, as_frame
from .._base.trees import replace
from .._engines.settings import Solver
from .._model.goals import WANT_MORE, Constraint, Goal
from .._model.model import Model
from .._solve.inputs import DEFAULT_SOLVER
from .extremes import optimise_each

if TYPE_CHECKING:
    import pandas as pd

# Shares of a goal's natural size.
_SAME = 1e-7  # by which its best and worst values may differ through the solver's error alone
_NO_CONFLICT = 1e-3  # its tolerance if they are the same


@dataclasses.dataclass(frozen=True, eq=False)
class Payoff(Shown):
    """Each goal optimised alone.

    Attributes:
        goal_names: the goals, in flat order.
        values: every goal's value (columns) when one goal (rows) is optimised.
        best: each goal's own optimum.
        worst: each goal's worst value in the table.
        model: the model with `best` as its targets and `worst` as its limits, as Zimmermann's method needs.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.payoff(model).values.round(6).tolist()
        [[10.0, 0.0], [0.0, 10.0]]
    """

    goal_names: tuple[str, ...]
    values: np.ndarray
    best: np.ndarray
    worst: np.ndarray
    model: Model

    def to_frame(self) -> "pd.DataFrame":
        """`values` as a DataFrame."""
        return as_frame(self)


def payoff(model: Model, *, solver: Solver = DEFAULT_SOLVER) -> Payoff:
    """Optimise each goal alone under the constraints, breaking ties in favour of the other goals.

    The targets and limits of `at_least` and `at_most` goals are ignored, so `maximize` and `minimize`
    will do as well. An `about` goal is brought as near its target as it can be, and keeps its numbers.

    Args:
        model: the model, with known numbers.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Raises:
        ValueError: if a goal is unbounded. The message names it.
        SolveError: if the constraints cannot be met.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(fgp.payoff(model).model, fgp.MaxMin()).objective.tolist()
        [0.5]
    """
    values, sign, sizes = optimise_each(model, solver)
    best = np.diagonal(values).copy()
    merit = np.where(sign == 0, -np.abs(values - best), sign * values)
    worst = values[np.argmin(merit, axis=0), np.arange(len(best))]
    with_extremes = _with_numbers(model, sign != 0, best, worst, sign * sizes)
    return Payoff(model._legend.goal_names, values, best, worst, with_extremes)


def werners(model: Model, goal: str, *, solver: Solver = DEFAULT_SOLVER) -> Model:
    """The model with one goal's target and limit set by Werners' rule. Solve it with `MaxMin`.

    The target is the goal's optimum when the other goals only keep their limits, and the limit is its optimum
    when they all meet their targets.

    Args:
        model: the model, with known numbers.
        goal: the name of a single `at_least` or `at_most` goal.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> chairs = fgp.werners(model, "chairs").goals[1]
        >>> round(float(chairs.limit), 6), round(float(chairs.target), 6)
        (2.0, 10.0)
    """
    legend = model._legend
    index = legend.goal_index(goal)
    blocks = np.repeat(np.arange(len(model.goals)), [len(names) for names in legend.goals])
    chosen = model.goals[np.ravel(blocks[index])[0]]
    if chosen._shape or chosen.kind == "about":
        raise ValueError(f"Goal {goal!r} must be a single `at_least` or `at_most` goal for Werners' rule.")

    def alone(*, tight: bool) -> Model:
        others = [
            _as_constraint(other, tight=tight)
            for other in model.goals
            if other is not chosen and other.target is not None
        ]
        return Model(model.variables, [replace(chosen, name=goal)], [*model.constraints, *others])

    loose = optimise_each(alone(tight=False), solver)
    tight = optimise_each(alone(tight=True), solver)
    targets = np.full(len(blocks), loose.values.item())
    limits = np.full(len(blocks), tight.values.item())
    return _with_numbers(model, np.arange(len(blocks)) == index, targets, limits, loose.sign * loose.sizes)


def _as_constraint(goal: Goal, *, tight: bool) -> Constraint:
    lower, upper = (goal.target if tight or limit is None else limit for limit in (goal.lower, goal.upper))
    rule = Constraint(goal.expr, None if goal.kind == "at_most" else lower, None if goal.kind == "at_least" else upper)
    return replace(rule, _shape=goal._shape, _rounded=goal._rounded, confidence=goal.confidence)


def _with_numbers(
    model: Model, changed: np.ndarray, targets: np.ndarray, limits: np.ndarray, sizes: np.ndarray
) -> Model:
    """The model with new numbers for some one-sided goals. `sizes` carry each goal's direction as their sign."""
    has_conflict = (targets - limits) * sizes > _SAME * sizes**2
    limits = np.where(has_conflict, limits, targets - _NO_CONFLICT * sizes)
    parts = zip(model.goals, *map(model._legend.by_goal, (changed, targets, limits)), strict=True)
    goals = []
    for goal, marks, target, limit in parts:
        kind, side = ("at_least", "lower") if goal.kind in WANT_MORE else ("at_most", "upper")
        goals.append(replace(goal, kind=kind, target=target, **{side: limit}) if marks.any() else goal)
    return Model(model.variables, goals, model.constraints)
