"""The compensatory blend of the smallest and the mean achievement."""

from collections.abc import Iterator

from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Numbers, PerGoal, PerLevel
from .._base.backend import xp
from .._base.trees import pytree
from .._formulation.lifting import Lifting
from .._jax.tangents import with_slope_of
from .._model.numbers import as_numbers
from .._model.rules import Rule, enforce
from .._model.table import Table
from .method import BuiltIn


def share_rule(name: str, value: Numbers) -> Rule:
    """A method's parameter that must be one number from 0 to 1."""
    if value.ndim:
        raise ValueError(f"{name} has shape {value.shape}. Give one number from 0 to 1.")
    return Rule(~((value >= 0) & (value <= 1)), f"its {name} is {{}}. Give a number from 0 to 1.", (value,))


@pytree
class Blend(BuiltIn):
    """Maximise `gamma * min(achievement) + (1 - gamma) * weighted mean`. Priorities play no part.

    Args:
        gamma: the share of the smallest achievement, from 0 to 1.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, fgp.Blend(0.5)).x.tolist()
        [5.0, 5.0]
    """

    gamma: Numbers

    def __init__(self, gamma: ArrayLike = 0.5) -> None:
        self.__dict__["gamma"] = as_numbers(gamma, "Blend's gamma")
        enforce(self._rules(), "Method", "Blend")

    def _weights(self, table: Table) -> PerGoal:
        total = xp.sum(table.weight)
        return (1 - self.gamma) * table.weight / xp.where(total > 0, total, 1)

    def _lift(self, lifting: Lifting) -> None:
        least = lifting.variables(1)
        lifting.require(lifting.degree - least)
        lifting.maximise(least * self.gamma + (lifting.degree * self._weights(lifting.table)).sum())

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        return with_slope_of(self.gamma * xp.min(score) + self._weights(table) @ score, credited)

    def _rules(self) -> Iterator[Rule]:
        yield share_rule("gamma", self.gamma)
