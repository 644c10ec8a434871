"""Zimmermann's max-min, with a second phase."""

from jax import Array

from .._base.arrays import PerGoal, PerLevel
from .._base.backend import xp
from .._base.indexing import at
from .._base.trees import pytree, take
from .._formulation.lifting import Lifting
from .._jax.tangents import with_slope_of
from .._model.table import Table
from .method import BuiltIn


@pytree
class MaxMin(BuiltIn):
    """Maximise the smallest achievement and then, holding it, the weighted sum, so the plan is not dominated.

    `objective` is the smallest achievement. Priorities play no part.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, fgp.MaxMin()).x.tolist()
        [5.0, 5.0]
    """

    def _lift(self, lifting: Lifting) -> None:
        least = lifting.variables(1)
        lifting.require(lifting.rank - least)
        lifting.maximise(least)
        lifting.maximise(lifting.weighted_sum())

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        # A goal that only happens to tie for the least must not lend the minimum its slope.
        return with_slope_of(xp.min(score), self._level_values(table, credited)[:1])

    def _level_values(self, table: Table, credited: PerLevel) -> PerLevel:
        if not table.structure.one_curve:
            return credited
        return at(credited)[0].set(take(table.curves[0], 0)(credited[0]))
