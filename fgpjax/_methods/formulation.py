"""What a user's method is handed, and records itself in."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._jax.precision import numpy_promotion
from .._jax.tracing import is_traced
from .._model.model import Model
from .._model.numbers import as_numbers, join
from .._model.rules import Doubt, Rule, any_broken, enforce, not_finite
from .formulated import Formulated, Signed, Signs
from .sums import Inequality, Sums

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
        self._doubts += enforce(
            [Rule(is_bad, _BAD_BOUNDS, () if is_traced(width) else (low, high))], "Method", self._name
        )
        shares = Sums._unknowns(self._unknowns, count)
        self._unknowns += count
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
    signs = Signs(
        may_be_positive=np.concatenate([block._may_be_positive[:, 1:] for block in blocks]),
        may_be_negative=np.concatenate([block._may_be_negative[:, 1:] for block in blocks]),
    )
    return Signed(join([block._coefficients for block in blocks]), signs)
