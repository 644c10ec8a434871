"""Zimmermann's max-min, with a second phase."""

import jax.numpy as jnp

from .._formulation.lifting import Lifting
from .._formulation.stages import Method
from .._model.table import Table
from .._numbers import Array
from .._tangents import with_slope_of
from .._trees import pytree, take


@pytree
class MaxMin(Method):
    """Maximise the smallest achievement and then, holding it, the weighted sum, so the plan is not dominated.

    `objective` is the smallest achievement. Priorities play no part.
    """

    def _formulate(self, lifting: Lifting) -> None:
        least = lifting.variables(1)
        lifting.require(lifting.rank - least)
        lifting.maximise(least)
        lifting.maximise(lifting.weighted_sum())

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        # A goal that only happens to tie for the least must not lend the minimum its slope.
        return with_slope_of(jnp.min(score), self._level_values(table, credited)[:1])

    def _level_values(self, table: Table, credited: Array) -> Array:
        if not table.structure.one_curve:
            return credited
        return credited.at[0].set(take(table.curves[0], 0)(credited[0]))
