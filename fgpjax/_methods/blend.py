"""The compensatory blend of the smallest and the mean achievement."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from .._formulation.lifting import Lifting
from .._formulation.stages import Method
from .._model.table import Table
from .._numbers import Array, Rule, as_numbers, enforce
from .._tangents import with_slope_of
from .._trees import pytree


def share_rule(name: str, value: Array) -> Rule:
    """A method's parameter that must be one number from 0 to 1."""
    if value.ndim:
        raise ValueError(f"{name} has shape {value.shape}. Give one number from 0 to 1.")
    return Rule(~((value >= 0) & (value <= 1)), f"its {name} is {{}}. Give a number from 0 to 1.", (value,))


@pytree
class Blend(Method):
    """Maximise `gamma * min(achievement) + (1 - gamma) * weighted mean`. Priorities play no part."""

    gamma: Array

    def __init__(self, gamma: Any = 0.5) -> None:
        self.__dict__["gamma"] = as_numbers(gamma, "Blend's gamma")
        enforce(self._rules(), "Method", "Blend")

    def _weights(self, table: Table) -> Array:
        total = jnp.sum(table.weight)
        return (1 - self.gamma) * table.weight / jnp.where(total > 0, total, 1)

    def _formulate(self, lifting: Lifting) -> None:
        least = lifting.variables(1)
        lifting.require(lifting.degree - least)
        lifting.maximise(least * self.gamma + (lifting.degree * self._weights(lifting.table)).sum())

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        return with_slope_of(self.gamma * jnp.min(score) + self._weights(table) @ score, credited)

    def _rules(self) -> Iterator[Rule]:
        yield share_rule("gamma", self.gamma)
