"""Preemptive priorities: Iskander's model (7)."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._formulation.lifting import Lifting
from .._formulation.stages import Method
from .._model.model import Model
from .._model.table import Table
from .._numbers import Array, Rule, as_numbers, enforce, is_traced, not_finite
from .._trees import pytree, static


def level_sums(table: Table, values: Array) -> Array:
    """The sum of a vector over each level's goals."""
    structure = table.structure
    return jnp.sum(jnp.where(structure.level == np.arange(structure.levels)[:, None], values, 0), axis=1)


@pytree
class Lexicographic(Method):
    """Maximise each level's sum of `weight * achievement` in turn. `objective` has one value per level.

    Args:
        slack: how much of a level's best value later levels may give up: a number, or one per level.
    """

    slack: Array
    _has_slack: bool = static()
    _accepts_crisp = True

    def __init__(self, slack: Any = 0.0) -> None:
        slack = as_numbers(slack, "Lexicographic's slack")
        self.__dict__.update(slack=slack, _has_slack=is_traced(slack) or bool(np.any(slack)))
        enforce(self._rules(), "Method", "Lexicographic")

    def _formulate(self, lifting: Lifting) -> None:
        for level in range(lifting.structure.levels):
            lifting.maximise(lifting.weighted_sum(lifting.goals_at(level)))

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        return level_sums(table, table.weight * score)

    def _slack(self, levels: int) -> Array | None:
        return jnp.resize(self.slack, (levels,)) if self._has_slack else None

    def _bind(self, model: Model) -> Method:
        levels = len(np.unique(model._legend.goal_priorities))
        if self.slack.shape not in ((), (levels,), (levels - 1,)):
            raise ValueError(
                f"Lexicographic's slack has shape {self.slack.shape}, but the model has {levels} levels. "
                "Give one number, or one per level."
            )
        return super()._bind(model)

    def _rules(self) -> Iterator[Rule]:
        yield Rule((self.slack < 0) | not_finite(self.slack), "its slack is {}. Give 0 or more.", (self.slack,))
