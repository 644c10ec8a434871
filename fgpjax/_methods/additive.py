"""The weighted sum of Tiwari, Dharmar and Rao."""

import jax.numpy as jnp

from .._formulation.lifting import Lifting
from .._formulation.stages import Method
from .._model.table import Table
from .._numbers import Array
from .._trees import pytree


@pytree
class Additive(Method):
    """Maximise the sum of `weight * achievement`, whatever the priorities."""

    _accepts_crisp = True

    def _formulate(self, lifting: Lifting) -> None:
        lifting.maximise(lifting.weighted_sum())

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        return jnp.sum(table.weight * score, keepdims=True)
