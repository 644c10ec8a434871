"""The rows' share of the expressions that are not affine."""

import dataclasses
import functools
from typing import Protocol

import jax
import numpy as np
from jax import Array

from .._base.arrays import Numbers, PerRow, PerVariable
from .._base.backend import is_numpy, stop_gradient, xp
from .._base.finite import finite_or_zero
from .._base.trees import ByValue, pytree, replace, static
from .._jax.dispatch import runs_in_jax
from .._solver.newton import Product
from .._solver.problem import Interval

# Slopes are taken this far inside a bound, since a root's is infinite on it.
_INSIDE = 1e-18  # scaled
_INSIDE_RELATIVE = 4e-16  # of the variable's size: two last digits


@dataclasses.dataclass(frozen=True, eq=False)
class Copies(ByValue):
    """Where the rows take their share of some expressions from."""

    value: np.ndarray  # per row: which of those expressions' values, or one past the last
    rows: np.ndarray  # per entry
    columns: np.ndarray
    sources: np.ndarray  # per entry: which of those expressions' own


class Smooth(Protocol):
    """A twice differentiable JAX function of the model's variables, as a pytree."""

    def __call__(self, x: Array) -> Array: ...

    def entries(self, x: Array) -> Numbers:
        """Those of its Jacobian."""


@pytree
class Nonlinear:
    """The expressions, and the factors that sign and scale them."""

    expressions: tuple[Smooth, ...]
    bounds: Interval  # of the user's variables
    scale: Array  # and their scales
    row_factors: PerRow
    entry_factors: Array  # [entries]
    copies: Copies = static()

    def variables(self, point: PerVariable, *, inside: bool = False) -> Array:
        """The user's variables, never outside their bounds, even by rounding."""
        bounds = self.bounds
        x = point[: len(self.scale)] * self.scale
        if inside:
            margin = _INSIDE * self.scale + _INSIDE_RELATIVE * xp.abs(x)
            margin = xp.minimum(margin, (bounds.upper - bounds.lower) / 2)
            bounds = Interval(bounds.lower + margin, bounds.upper - margin)
        return x + stop_gradient(bounds.clip(x) - x)

    @runs_in_jax
    def rows(self, x: Array) -> PerRow:
        values = xp.concatenate([*(expression(x) for expression in self.expressions), xp.zeros(1)])
        return self.row_factors * values[self.copies.value]

    @runs_in_jax
    def entries(self, point: PerVariable) -> Array:
        x = self.variables(point, inside=True)
        entries = xp.concatenate([expression.entries(x) for expression in self.expressions])[self.copies.sources]
        is_fixed = self.bounds.lower == self.bounds.upper
        return xp.where(is_fixed[self.copies.columns], 0, self.entry_factors * entries)

    def hessian(self, point: PerVariable, multipliers: PerRow) -> Product:
        count = len(self.scale)
        x = self.variables(point, inside=True)
        product: Product
        if is_numpy():
            product = functools.partial(self._hessian_times, multipliers, x)
        else:
            _, product = jax.linearize(functools.partial(self._gradient, multipliers), x)

        def scaled(step: PerVariable) -> PerVariable:
            bend = self.scale * product(self.scale * step[:count])
            return xp.pad(finite_or_zero(bend), (0, len(step) - count))

        return scaled

    def _gradient(self, multipliers: PerRow, x: Array) -> Array:
        return jax.grad(lambda x: multipliers @ self.rows(x))(x)

    @runs_in_jax
    def _hessian_times(self, multipliers: PerRow, x: Array, step: Array) -> Array:
        return jax.jvp(functools.partial(self._gradient, multipliers), (x,), (step,))[1]

    def rescaled(self, scale: PerVariable, row_scale: PerRow) -> "Nonlinear":
        """These rows, given in the user's units, in scaled ones. The origin stays at 0."""
        return replace(
            self,
            scale=scale[: len(self.scale)],
            row_factors=self.row_factors * row_scale,
            entry_factors=self.entry_factors * row_scale[self.copies.rows] * scale[self.copies.columns],
        )
