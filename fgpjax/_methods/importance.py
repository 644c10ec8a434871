"""Akoz and Petrovic's imprecise importance relations between goals."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._formulation.lifting import Lifting
from .._formulation.stages import Method
from .._model.model import Model
from .._model.table import Structure, Table
from .._numbers import Array, Rule, as_numbers, enforce
from .._tangents import with_slope_of
from .._trees import pytree, replace, static
from .blend import share_rule

# With d the first goal's achievement minus the second's, a relation holds to the degree min(1, (d + shift) / width).
_SHIFT_AND_WIDTH = {"slightly": (1.0, 1.0), "moderately": (1.0, 2.0), "significantly": (0.0, 1.0)}


@pytree
class Importance(Method):
    """Maximise `alpha * sum(weight * achievement) + (1 - alpha) * sum(degree of each relation)`.

    With `d` the first goal's true achievement minus the second's, "slightly" holds to the degree
    `min(1, 1 + d)`, "moderately" to `(1 + d) / 2`, and "significantly" to `d`, which may not be negative.

    Args:
        relations: triples such as `("profit", "moderately", "overtime")`, read "profit is moderately more
            important than overtime". A goal is given by its name or its place in the flat order.
        alpha: the share of the achievements, from 0 to 1.
    """

    alpha: Array
    relations: tuple[tuple[Any, str, Any], ...] = static()

    def __init__(self, relations: Iterable[tuple[str | int, str, str | int]], alpha: Any = 0.5) -> None:
        relations = tuple(tuple(relation) for relation in relations)  # type: ignore[misc]
        for relation in relations:
            if len(relation) != 3 or relation[1] not in _SHIFT_AND_WIDTH:
                raise ValueError(
                    f"The relation {relation!r} is malformed. Give (goal, word, goal), "
                    "where the word is 'slightly', 'moderately' or 'significantly'."
                )
        self.__dict__.update(relations=relations, alpha=as_numbers(alpha, "Importance's alpha"))
        enforce(self._rules(), "Method", "Importance")

    def _bind(self, model: Model) -> Method:
        super()._bind(model)
        names = model._legend.goal_names

        def index(goal: Any) -> int:
            if goal not in names and goal not in range(len(names)):
                raise ValueError(f"A relation names {goal!r}, which is not one goal. Choose among {names[:20]}.")
            return names.index(goal) if goal in names else int(goal)

        relations = tuple((index(first), word, index(second)) for first, word, second in self.relations)
        for first, _, second in relations:
            if first == second:
                raise ValueError(f"A relation compares goal {names[first]!r} with itself. Name two different goals.")
        return replace(self, relations=relations)

    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        first, second = (np.array([relation[side] for relation in self.relations], int) for side in (0, 2))
        shift, width = np.reshape([_SHIFT_AND_WIDTH[relation[1]] for relation in self.relations], (-1, 2)).T
        return first, second, shift, width

    def _formulate(self, lifting: Lifting) -> None:
        first, second, shift, width = self._columns()
        holds = lifting.variables(len(first))
        lifting.require(lifting.degree[first] - lifting.degree[second] - holds * width, -shift)
        lifting.credit_fully(second)
        lifting.maximise(lifting.weighted_sum() * self.alpha + holds.sum() * (1 - self.alpha))

    def _orderings(self, structure: Structure) -> tuple[list[tuple[int, int]], bool]:
        return [(first, second) for first, word, second in self.relations if word == "significantly"], True

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        first, second, shift, width = self._columns()
        holds = jnp.minimum(1, (score[first] - score[second] + shift) / width)
        return with_slope_of(
            self.alpha * table.weight @ score + (1 - self.alpha) * jnp.sum(holds, keepdims=True), credited
        )

    def _rules(self) -> Iterator[Rule]:
        yield share_rule("alpha", self.alpha)
