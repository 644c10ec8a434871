"""Methods that set goals against each other: weighted sum, max-min, their blend, and importance relations."""

from collections.abc import Iterable, Iterator

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Numbers, PerGoal, PerLevel
from .._base.backend import xp
from .._base.indexing import at
from .._base.trees import pytree, replace, static, take
from .._jax.derivatives import with_slope_of
from .._model.model import Model
from .._model.naming import own_name
from .._model.numbers import as_numbers
from .._model.structure import Structure
from .._model.table import Table
from .._model.validation import Rule, enforce
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Orderings, Scheme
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

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        return np.full(len(structure.level), len(structure.level) == 1)

    def _may_gain_without_end(self, structure: Structure) -> bool:
        return bool(structure.is_open.any())


@pytree
class MaxMin(BuiltIn):
    """Maximise the smallest achievement and then, holding it, the weighted sum, so the plan is not dominated.

    `objective` is the smallest achievement. Priorities play no part. If all the goals are crisp, this is Chebyshev's
    method: it minimises the largest `weight * shortfall`, and `objective` is minus that.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, fgp.MaxMin()).x.tolist()
        [5.0, 5.0]
    """

    _accepts_crisp = True

    def _fitted_to(self, model: Model) -> Scheme:
        legend = model._legend
        is_crisp = np.repeat([goal._is_crisp for goal in model.goals], list(map(len, legend.goals)))
        if legend.is_open.any():
            raise ValueError(
                f"Goal {legend.goal_names[legend.is_open.argmax()]!r} has no target, and MaxMin compares how near "
                "goals come to theirs. Give it a target, or use Lexicographic or Additive."
            )
        if is_crisp.any() and not is_crisp.all():
            crisp, fuzzy = (legend.goal_names[place] for place in (is_crisp.argmax(), is_crisp.argmin()))
            raise ValueError(
                f"Goal {crisp!r} is crisp and {fuzzy!r} has a limit, and MaxMin cannot compare a shortfall with an "
                "achievement. Give every goal a limit, or none, or use Lexicographic or Additive."
            )
        return self

    def _lift(self, lifting: Lifting) -> None:
        if lifting.structure.crisp.all():
            least = lifting.amounts(1, upper=0.0)
            lifting.require(lifting.degree * lifting.table.weight - least)
        else:
            least = lifting.variables(1)
            lifting.require(lifting.rank - least)
        lifting.maximise(least)
        lifting.maximise(lifting.weighted_sum())

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        score = score * table.weight if table.structure.crisp.all() else score
        # A goal that only happens to tie for the least must not lend the minimum its slope.
        return with_slope_of(xp.min(score), self._level_values(table, credited)[:1])

    def _level_values(self, table: Table, credited: PerLevel) -> PerLevel:
        if not table.structure.one_curve or table.structure.crisp.all():
            return credited
        return at(credited)[0].set(take(table.curves[0], 0)(credited[0]))

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        """So it is for the smallest achievement. The sum that follows is then proved only not to be dominated."""
        return np.ones(len(structure.level), bool)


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


# With d the first goal's achievement minus the second's, a relation holds to the degree min(1, (d + shift) / width).
_SHIFT_AND_WIDTH = {"slightly": (1.0, 1.0), "moderately": (1.0, 2.0), "significantly": (0.0, 1.0)}

RankedPair = tuple[str | int, str, str | int]


@pytree
class Importance(BuiltIn):
    """Maximise `alpha * sum(weight * achievement) + (1 - alpha) * sum(degree of each relation)`.

    With `d` the first goal's true achievement minus the second's, "slightly" holds to the degree
    `min(1, 1 + d)`, "moderately" to `(1 + d) / 2`, and "significantly" to `d`, which may not be negative.

    Args:
        relations: triples such as `("profit", "moderately", "overtime")`, read "profit is moderately more
            important than overtime". A goal is given by its name or its place in the flat order.
        alpha: the share of the achievements, from 0 to 1.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> method = fgp.Importance([("chairs", "significantly", "tables")], alpha=0.6)
        >>> fgp.solve(model, method).x.tolist()
        [2.0, 8.0]
    """

    alpha: Numbers
    relations: tuple[RankedPair, ...] = static()

    def __init__(self, relations: Iterable[RankedPair], alpha: ArrayLike = 0.5) -> None:
        relations = tuple(tuple(relation) for relation in relations)  # type: ignore[misc]
        for relation in relations:
            if len(relation) != 3 or relation[1] not in _SHIFT_AND_WIDTH:
                raise ValueError(
                    f"The relation {relation!r} is malformed. Give (goal, word, goal), "
                    "where the word is 'slightly', 'moderately' or 'significantly'."
                )
        self.__dict__.update(relations=relations, alpha=as_numbers(alpha, "Importance's alpha"))
        enforce(self._rules(), "Method", "Importance")

    def _fitted_to(self, model: Model) -> Scheme:
        names = model._legend.goal_names

        def index(goal: str | int) -> int:
            goal = own_name(model._legend.goals, goal) if isinstance(goal, str) else goal
            if goal not in names and goal not in range(len(names)):
                raise ValueError(f"A relation names {goal!r}, which is not one goal. Choose among {names[:20]}.")
            return names.index(goal) if isinstance(goal, str) else int(goal)

        relations = tuple((index(first), word, index(second)) for first, word, second in self.relations)
        for first, _, second in relations:
            if first == second:
                raise ValueError(f"A relation compares goal {names[first]!r} with itself. Name two different goals.")
        return replace(self, relations=relations)

    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each has one entry per relation."""
        first, second = (np.array([relation[side] for relation in self.relations], int) for side in (0, 2))
        shift, width = np.reshape([_SHIFT_AND_WIDTH[relation[1]] for relation in self.relations], (-1, 2)).T
        return first, second, shift, width

    def _lift(self, lifting: Lifting) -> None:
        first, second, shift, width = self._columns()
        holds = lifting.variables(len(first))
        lifting.require(lifting.degree[first] - lifting.degree[second] - holds * width, -shift)
        lifting.credit_fully(second)
        lifting.maximise(lifting.weighted_sum() * self.alpha + holds.sum() * (1 - self.alpha))

    def _orderings(self, structure: Structure) -> Orderings:
        required = [relation for relation in self.relations if relation[1] == "significantly"]
        return Orderings(tuple((int(first), int(second)) for first, _, second in required))

    def _objective(self, table: Table, score: PerGoal, credited: PerLevel) -> Array:
        first, second, shift, width = self._columns()
        holds = xp.minimum(1, (score[first] - score[second] + shift) / width)
        total = self.alpha * table.weight @ score + (1 - self.alpha) * xp.sum(holds, keepdims=True)
        return with_slope_of(total, credited)

    def _rules(self) -> Iterator[Rule]:
        yield share_rule("alpha", self.alpha)
