"""The weighted sum of Tiwari, Dharmar and Rao."""

from jax import Array

from .._base.arrays import PerGoal, PerLevel
from .._base.backend import xp
from .._base.trees import pytree
from .._formulation.lifting import Lifting
from .._model.table import Table
from .method import BuiltIn


@pytree
class Additive(BuiltIn):
    """Maximise the sum of `weight * achievement`, whatever the priorities.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 4, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, fgp.Additive()).x.tolist()
        [6.0, 4.0]
    """

    _accepts_crisp = True

    def _lift(self, lifting: Lifting) -> None:
        lifting.maximise(lifting.weighted_sum())

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        return xp.sum(table.weight * score, keepdims=True)
