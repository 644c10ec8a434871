"""The preemptive goal hierarchy: Iskander's model (8)."""

import jax.numpy as jnp
import numpy as np

from .._formulation.lifting import Lifting
from .._formulation.stages import Method
from .._model.table import Structure, Table
from .._numbers import Array
from .._trees import pytree, static
from .lexicographic import level_sums


@pytree
class Hierarchy(Method):
    """Maximise the sum of the levels' weighted mean achievements, with no goal ahead of one of a higher level.

    Args:
        average: if false, maximise the plain weighted sum.
        strict: order the true achievements, which can make a model infeasible. If false, a goal may be
            credited with less than it achieves, and `objective` counts the credited degrees.
    """

    average: bool = static(default=True)
    strict: bool = static(default=True)

    def _weights(self, table: Table) -> Array:
        if not self.average:
            return table.weight
        totals = level_sums(table, table.weight)
        return table.weight / jnp.where(totals > 0, totals, 1)[table.structure.level]

    def _formulate(self, lifting: Lifting) -> None:
        for level in range(1, lifting.structure.levels):
            threshold = lifting.variables(1)
            lifting.require(lifting.rank[lifting.goals_at(level - 1)] - threshold)
            lifting.require(threshold - lifting.rank[lifting.goals_at(level)])
        if self.strict:
            lifting.credit_fully(np.flatnonzero(lifting.structure.level > 0))
        lifting.maximise((lifting.degree * self._weights(lifting.table)).sum())

    def _orderings(self, structure: Structure) -> tuple[list[tuple[int, int]], bool]:
        behind = structure.level - structure.level[:, None]
        return [(int(i), int(j)) for i, j in np.argwhere(behind == 1 if self.strict else behind > 0)], self.strict

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        return jnp.sum(self._weights(table) * score, keepdims=True) if self.strict else credited
