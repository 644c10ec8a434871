"""What a user's method is handed and records itself in, and the scheme that comes of that.

That scheme keeps what a scheme owes, whatever the signs in the user's sums.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers, PerLevel
from .._base.backend import xp
from .._base.trees import pytree, static
from .._jax.precision import numpy_promotion
from .._jax.tracing import is_traced
from .._model.model import Model
from .._model.numbers import as_numbers, join
from .._model.table import Table
from .._model.validation import Doubt, Rule, any_broken, enforce, not_finite
from .._reformulate.forms import Forms
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Scheme
from .sums import Inequality, Sums


@pytree
class Signed:
    """Sums over the unknowns: the goals' achievements, then the method's variables, all from 0 to 1."""

    coefficients: jax.Array  # [sums, 1 + unknowns], with the constants first
    may_be_positive: np.ndarray = static()  # [sums, unknowns], as is the next
    may_be_negative: np.ndarray = static()

    def constants(self, is_turned: np.ndarray) -> jax.Array:
        """The constants, once the negative terms in some unknowns have been turned round."""
        factors = self.coefficients[:, 1:]
        return self.coefficients[:, 0] + xp.sum(xp.where((factors < 0) & is_turned, factors, 0), axis=1)

    def forms(self, plain: Forms, complements: Forms, has_complement: np.ndarray, is_turned: np.ndarray) -> Forms:
        """The sums less their constants, with the negative terms in some unknowns on their complements."""
        factors = self.coefficients[:, 1:]
        moves = (factors < 0) & is_turned
        may_stay = self.may_be_positive | (self.may_be_negative & ~is_turned)
        may_move = self.may_be_negative & is_turned
        staying = plain.combined(xp.where(moves, 0, factors), may_stay)
        moved = complements.combined(xp.where(moves, -factors, 0)[:, has_complement], may_move[:, has_complement])
        return staying + moved


@pytree
class Formulated(Scheme):
    requirements: Signed  # each at least 0
    levels: Signed
    has_bad_bounds: Numbers  # which were traced

    def _lift(self, lifting: Lifting) -> None:
        goals = len(lifting.degree)
        is_goal = np.arange(self.levels.may_be_negative.shape[1]) < goals
        in_requirements = self.requirements.may_be_negative.any(axis=0) & is_goal
        has_complement = in_requirements | self.levels.may_be_negative.any(axis=0)

        plain = Forms.stack([lifting.degree, lifting.variables(int(np.sum(~is_goal)))])
        complements = lifting.variables(int(has_complement.sum()))  # each at or under 1 minus its unknown
        lifting.require(-plain[np.flatnonzero(has_complement)] - complements, at_least=-1.0)
        if has_complement[:goals].any():
            lifting.credit_fully(np.flatnonzero(has_complement[:goals]))

        requirements = self.requirements.forms(plain, complements, has_complement, is_turned=is_goal)
        lifting.require(requirements, at_least=-self.requirements.constants(is_goal))
        objectives = self.levels.forms(plain, complements, has_complement, is_turned=np.ones_like(is_goal))
        for level in range(len(objectives)):
            lifting.maximise(objectives[np.array([level])])

    def _level_values(self, table: Table, credited: PerLevel) -> PerLevel:
        return credited + self.levels.constants(np.array(True))

    def _rules(self) -> Iterator[Rule]:
        message = "it has a NaN or infinite number in a sum. Mend its `formulate`."
        for part in jax.tree.leaves((self.requirements, self.levels)):
            yield Rule(not_finite(part), message)
        yield Rule(self.has_bad_bounds, message)


_BAD_BOUNDS = "a variable of its own runs from {} to {}. Give finite bounds, the lower first."


class Formulation:
    """The problem that `Method.formulate` is given. The model's own hard rules always hold.

    `problem["profit"]` is one goal's achievement, by name.

    Attributes:
        achievement: each goal's true achievement, as `Sums`, flat in goal order.
        weighted: each achievement times its goal's weight.
        weights: the goals' weights.
        priorities: their priorities.
        goal_names: their names.

    Examples:
        >>> class LastLevelFirst(fgp.Method):
        ...     def formulate(self, problem):
        ...         for priority in sorted(set(problem.priorities), reverse=True):
        ...             problem.maximise(problem.weighted[problem.priorities == priority].sum())
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, LastLevelFirst()).x.tolist()
        [2.0, 8.0]
    """

    def __init__(self, model: Model, name: str) -> None:
        self._name = name
        self._legend = model._legend
        self.goal_names: tuple[str, ...] = self._legend.goal_names
        self.priorities: np.ndarray = self._legend.goal_priorities.copy()
        self.weights: Numbers = model._weights
        self.achievement: Sums = Sums._unknowns(0, len(self.goal_names))
        weighted = self.achievement * self.weights
        self.weighted: Sums = Sums(weighted._coefficients, weighted._may_be_positive, self.achievement._may_be_negative)
        self._unknowns = len(self.goal_names)
        self._requirements: list[Sums] = []
        self._levels: list[Sums] = []
        self._doubts: list[Doubt] = []  # about traced bounds

    def __getitem__(self, name: str) -> Sums:
        return self.achievement[self._legend.goal_index(name)]

    def places(self, name: str) -> np.ndarray:
        """Where a goal's elements are in the flat order.

        Args:
            name: that of a goal, or of one element.
        """
        return self._legend.goal_places(name)

    def variables(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> Sums:
        """Add continuous variables of the method's own.

        Args:
            count: how many.
            lower: their lower bounds, which must be finite.
            upper: their upper bounds, which must be finite.
        """
        low = as_numbers(lower, "A method's lower bound")
        high = as_numbers(upper, "A method's upper bound")
        width = high - low
        is_bad = not_finite(width) | (width < 0)
        rule = Rule(is_bad, _BAD_BOUNDS, () if is_traced(width) else (low, high))
        self._doubts.extend(enforce([rule], "Method", self._name))
        shares = Sums._unknowns(self._unknowns, count)
        self._unknowns = self._unknowns + count
        return shares * width + low

    def require(self, inequality: Inequality) -> None:
        """Add a hard rule.

        Args:
            inequality: sums compared by `>=` or `<=`, element by element.
        """
        if not isinstance(inequality, Inequality):
            raise TypeError(f"`require` was given a {type(inequality).__name__}. Compare sums with `>=` or `<=`.")
        self._requirements.append(inequality.excess)

    def maximise(self, objective: Sums) -> None:
        """Add a level, which is maximised among the best plans of those before it.

        Args:
            objective: one sum.
        """
        if not isinstance(objective, Sums) or len(objective) != 1:
            raise TypeError("`maximise` takes one sum of achievements and variables. Add several up with `.sum()`.")
        self._levels.append(objective)


def record(formulate: Callable[[Formulation], None], model: Model, name: str) -> Formulated:
    """Run a method's `formulate`, with whatever numbers are known, and keep what it asks for."""
    with numpy_promotion():
        problem = Formulation(model, name)
        formulate(problem)
    if not problem._levels:
        raise ValueError(f"Method {name!r} maximises nothing. Call `problem.maximise` in its `formulate`.")
    width = 1 + problem._unknowns
    requirements = _stacked(problem._requirements, width)
    return Formulated(requirements, _stacked(problem._levels, width), any_broken(problem._doubts))


def _stacked(blocks: list[Sums], width: int) -> Signed:
    blocks = [Sums._of(np.zeros((0, width))), *(block._widened(width) for block in blocks)]
    return Signed(
        coefficients=join([block._coefficients for block in blocks]),
        may_be_positive=np.concatenate([block._may_be_positive[:, 1:] for block in blocks]),
        may_be_negative=np.concatenate([block._may_be_negative[:, 1:] for block in blocks]),
    )
