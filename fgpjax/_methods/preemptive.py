"""Methods that rank goals by priority: Iskander's models (7) and (8)."""

from collections.abc import Iterator

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Numbers, PerGoal, PerLevel
from .._base.backend import xp
from .._base.messages import warn
from .._base.trees import pytree, static
from .._jax.tracing import is_traced
from .._model.model import Model
from .._model.numbers import as_numbers
from .._model.structure import Structure
from .._model.table import Table
from .._model.validation import Rule, enforce, not_finite
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Orderings, Scheme, Slack
from .method import BuiltIn

_SLACKS = "slack", "relative_slack"


def level_sums(table: Table, values: PerGoal) -> PerLevel:
    """The sum of a vector over each level's goals."""
    structure = table.structure
    return xp.sum(xp.where(structure.level == np.arange(structure.levels)[:, None], values, 0), axis=1)


@pytree
class Lexicographic(BuiltIn):
    """Maximise each level's sum of `weight * achievement` in turn. `objective` has one value per level.

    Args:
        slack: how much of a level's best value later levels may give up: a number, or one per level.
        relative_slack: the same as a share of that value's size, such as 0.2. If both are given, the larger counts.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, fgp.Lexicographic()).x.tolist()
        [8.0, 2.0]
    """

    slack: Numbers
    _has_slack: bool = static()
    relative_slack: Numbers = np.float64(0)  # type: ignore[assignment]  # for older pickles
    _accepts_crisp = True

    def __init__(self, slack: ArrayLike = 0.0, *, relative_slack: ArrayLike = 0.0) -> None:
        given = {"slack": slack, "relative_slack": relative_slack}
        numbers = {name: as_numbers(value, f"Lexicographic's {name}") for name, value in given.items()}
        self.__dict__.update(numbers, _has_slack=is_traced(numbers) or any(map(np.any, numbers.values())))
        enforce(self._rules(), "Method", "Lexicographic")
        if not is_traced(self.relative_slack) and np.any(self.relative_slack > 1):
            warn(f"relative_slack is {relative_slack!r}, which is more than a level's whole value. For 20%, give 0.2.")

    def _lift(self, lifting: Lifting) -> None:
        for level in range(lifting.structure.levels):
            lifting.maximise(lifting.weighted_sum(lifting.goals_at(level)))

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        return level_sums(table, table.weight * score)

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        return np.bincount(structure.level)[structure.level] == 1

    def _slack(self, levels: int) -> Slack | None:
        if not self._has_slack:
            return None
        return Slack(xp.resize(self.slack, (levels,)), xp.resize(self.relative_slack, (levels,)))

    def _may_gain_without_end(self, structure: Structure) -> bool:
        return bool(structure.is_open.any())

    def _goal_levels(self, structure: Structure) -> np.ndarray:
        return structure.level

    def _fitted_to(self, model: Model) -> Scheme:
        levels = len(np.unique(model._legend.goal_priorities))
        for name in _SLACKS:
            if (shape := getattr(self, name).shape) not in ((), (levels,), (levels - 1,)):
                raise ValueError(
                    f"Lexicographic's {name} has shape {shape}, but the model has {levels} levels. "
                    "Give one number, or one per level."
                )
        return self

    def _rules(self) -> Iterator[Rule]:
        for name in _SLACKS:
            slack = getattr(self, name)
            yield Rule((slack < 0) | not_finite(slack), f"its {name} is {{}}. Give 0 or more.", (slack,))


@pytree
class Hierarchy(BuiltIn):
    """Maximise the sum of the levels' weighted mean achievements, with no goal ahead of one of a higher level.

    Attributes:
        average: if false, maximise the plain weighted sum.
        strict: order the true achievements, which can make a model infeasible. If false, a goal may be
            credited with less than it achieves, and `objective` counts the credited degrees. A `minimum` binds
            the credited degree, so every goal of a higher level must reach it too.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 12, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, fgp.Hierarchy(strict=False)).x.tolist()
        [6.0, 4.0]
    """

    average: bool = static(default=True)
    strict: bool = static(default=True)

    def _weights(self, table: Table) -> PerGoal:
        if not self.average:
            return table.weight
        totals = level_sums(table, table.weight)
        return table.weight / xp.where(totals > 0, totals, 1)[table.structure.level]

    def _lift(self, lifting: Lifting) -> None:
        for level in range(1, lifting.structure.levels):
            threshold = lifting.variables(1)
            lifting.require(lifting.rank[lifting.goals_at(level - 1)] - threshold)
            lifting.require(threshold - lifting.rank[lifting.goals_at(level)])
        if self.strict:
            lifting.credit_fully(np.flatnonzero(lifting.structure.level > 0))
        lifting.maximise((lifting.degree * self._weights(lifting.table)).sum())

    def _orderings(self, structure: Structure) -> Orderings:
        behind = structure.level - structure.level[:, None]
        pairs = np.argwhere(behind == 1 if self.strict else behind > 0)
        return Orderings(tuple((int(first), int(second)) for first, second in pairs), self.strict)

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        return xp.sum(self._weights(table) * score, keepdims=True) if self.strict else credited
