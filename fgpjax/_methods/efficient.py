"""Restore Pareto efficiency after any method, by further levels (Tamiz and Jones, 1996)."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from .._base.arrays import Numbers, PerGoal, PerLevel
from .._base.backend import stop_gradient, xp
from .._base.trees import pytree
from .._model.model import Model
from .._model.structure import Structure
from .._model.table import Table
from .._model.validation import Rule
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Orderings, Scheme, Slack
from .formulation import Formulation
from .method import Method
from .preemptive import Lexicographic

_LEXICOGRAPHIC = Lexicographic()


class Efficient(Method):
    """Among another method's best plans, find one in which no goal's value can improve unless another's gets worse.

    A goal that has reached its target earns no more, so a best plan can waste what is free. This takes back any `slack`
    that bought nothing, and then pushes every goal as far as it goes. If one could gain without end at no cost to
    the method's levels, the status is `UNBOUNDED`, and the report names it. `objective` is the method's own.

    Args:
        method: the method whose levels come first.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 3, 0, name="tables"), fgp.at_least([0, 1], 4, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model).x.tolist(), fgp.solve(model, fgp.Efficient()).x.tolist()
        ([3.0, 4.0], [6.0, 4.0])
    """

    def __init__(self, method: Method = _LEXICOGRAPHIC) -> None:
        if not isinstance(method, Method):
            raise ValueError(f"Efficient was given {method!r}. Give a method, such as `Lexicographic()` or `MaxMin()`.")
        self.method: Method = method.method if isinstance(method, Efficient) else method

    def formulate(self, problem: Formulation) -> None:
        """This method cannot be extended through this hook. Give it a method of your own."""
        raise TypeError("Efficient has no formulation of its own. Subclass `Method`, and wrap that in `Efficient`.")

    def _scheme_for(self, model: Model) -> Scheme:
        count = len(model._legend.goal_names)
        return Pushed(self.method._scheme_for(model), is_pushed=np.ones(count, bool), ceiling=np.full(count, np.inf))


@pytree
class Pushed(Scheme):
    """A scheme's levels; if they have slack, the same again from last to first; and then the goals' surpluses.

    Going backwards leaves each level what it gained from the slack of those before it.
    """

    scheme: Scheme
    is_pushed: Numbers  # per goal, as is the next
    ceiling: Numbers  # on its surplus

    def gains(self, table: Table) -> PerGoal:
        """What a unit of each goal's surplus counts: as a share of its tolerance, or else of its target."""
        sizes = xp.where(table.structure.crisp, xp.abs(table.target), table.upper_limit - table.lower_limit)
        is_at_its_best = table.structure.is_open & (table.weight > 0)
        return stop_gradient(xp.where(self.is_pushed & ~is_at_its_best, 1 / xp.where(sizes > 0, sizes, 1), 0))

    def _lift(self, lifting: Lifting) -> None:
        self.scheme._lift(lifting)
        if self._takes_back_slack:
            lifting.objectives += [*reversed(lifting.objectives[:-1])]
        surplus = lifting.surpluses(np.arange(len(lifting.degree)), upper=self.ceiling)
        lifting.maximise((surplus * self.gains(lifting.table)).sum())

    @property
    def _takes_back_slack(self) -> bool:
        return isinstance(self.scheme, Lexicographic) and self.scheme._has_slack

    def _own_levels(self, levels: int) -> int:
        """How many of them all are the inner scheme's."""
        return levels // 2 if self._takes_back_slack else levels - 1

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        return self.scheme._objective(table, score, credited[: self._own_levels(len(credited))])

    def _level_values(self, table: Table, credited: PerLevel) -> PerLevel:
        own = self._own_levels(len(credited))
        return xp.append(self.scheme._level_values(table, credited[:own]), credited[own:])

    def _slack(self, levels: int) -> Slack | None:
        own = self._own_levels(levels)
        slack = self.scheme._slack(own)
        return None if slack is None or own == 1 else slack.with_last_held(levels - own)

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        """Like the sum that ends `MaxMin`, a push of ratios is proved only not to be dominated."""
        return self.scheme._ranks_alone(structure)

    def _may_gain_without_end(self, structure: Structure) -> bool:
        return bool(np.any(structure.guards_below != structure.guards_above))

    def _goal_levels(self, structure: Structure) -> np.ndarray:
        return self.scheme._goal_levels(structure)

    def _orderings(self, structure: Structure) -> Orderings:
        return self.scheme._orderings(structure)

    def _rules(self) -> Iterator[Rule]:
        return self.scheme._rules()


def unpushed(scheme: Scheme) -> Scheme:
    return scheme.scheme if isinstance(scheme, Pushed) else scheme
