"""The preemptive goal hierarchy: Iskander's model (8)."""

import numpy as np
from jax import Array

from .._base.arrays import PerGoal, PerLevel
from .._base.backend import xp
from .._base.trees import pytree, static
from .._formulation.lifting import Lifting
from .._formulation.scheme import Orderings
from .._model.structure import Structure
from .._model.table import Table
from .lexicographic import level_sums
from .method import BuiltIn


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
