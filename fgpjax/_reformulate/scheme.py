"""A method in the form that the solver takes."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import PerGoal, PerLevel
from .._base.backend import xp
from .._model.structure import Structure
from .._model.table import Table
from .._model.validation import Rule
from .epigraph import epigraph_form
from .lifting import Lifting


class Orderings(NamedTuple):
    """Pairs of goals whose first must achieve at least what the second does."""

    pairs: tuple[tuple[int, int], ...] = ()
    is_strict: bool = True  # in true achievements, not credited ones


class Slack(NamedTuple):
    """How much of each level later ones may give up: the larger of an amount, and a share of its optimum."""

    absolute: PerLevel
    relative: PerLevel

    def with_last_held(self, further: int = 0) -> "Slack":
        """With none for the last level, nor for so many further ones."""
        return Slack(*(xp.pad(each[:-1], (0, 1 + further)) for each in self))


class Scheme(abc.ABC):
    """A pytree that adds levels to the lifted goals, in either backend.

    A scheme owes three things that nothing checks. Its objectives have no negative coefficient. It scales a form by
    no negative factor. And if it can gain when a goal does worse, it calls `credit_fully` on that goal.
    `_methods/formulation.py` keeps them for the methods that users write.
    """

    @abc.abstractmethod
    def _lift(self, lifting: Lifting) -> None:
        """Add the method's variables, rows and levels."""

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> jax.Array:
        """`Solution.objective`, from each goal's score and each level's value in the lifted problem.

        A goal's score is its achievement, minus its shortfall if it is crisp, and plus or minus its value if it
        has no target.
        """
        return self._level_values(table, credited)

    def _level_values(self, table: Table, credited: PerLevel) -> PerLevel:
        """The lifted problem's level values in the units of `Solution.objective`."""
        return credited

    def _slack(self, levels: int) -> Slack | None:
        """None if later levels may give up nothing."""
        return None

    def _may_gain_without_end(self, structure: Structure) -> bool:
        """Whether a ray should be sought, if no bound is found. The next method says what that takes."""
        return False

    def _goal_levels(self, structure: Structure) -> np.ndarray:
        """The level of each goal. In one that has goals with no target, the objective is the goals' weighted sum."""
        return np.zeros_like(structure.level)

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        """Per goal: no plan is better for being worse on it. Such a goal may be a ratio, and still be proved."""
        return np.zeros(len(structure.level), bool)

    def _orderings(self, structure: Structure) -> Orderings:
        return Orderings()

    def _rules(self) -> Iterator[Rule]:
        yield from ()


def lift(table: Table, scheme: Scheme, kind: type[Lifting] = Lifting) -> Lifting:
    """Lift a table's epigraph form under a scheme, and again if that credits fully a goal that has helpers."""
    lifting = kind(epigraph_form(table))
    scheme._lift(lifting)
    if lifting.lacks_true_value.any():
        lifting = kind(epigraph_form(table, lifting.lacks_true_value))
        scheme._lift(lifting)
    return lifting
