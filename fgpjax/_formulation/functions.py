"""A stage's objective and rows, in the form that the solver asks for."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.expressions import Expression
from .._model.memberships import Exponential
from .._numbers import Array
from .._solver.matrices import Dense, Layout, Matrix
from .._solver.newton import Product
from .._trees import ByValue, pytree, static
from .curves import Curves
from .forms import OVER, UNDER

# Slopes are taken this far inside a bound, in scaled and in relative terms: a root's is infinite on it.
_INSIDE, _INSIDE_RELATIVE = 1e-18, 4e-16


@dataclasses.dataclass(frozen=True, eq=False)
class Places(ByValue):
    """Index arrays, made hashable."""

    arrays: tuple[np.ndarray, ...]


@pytree
class Nonlinear:
    """The rows' share of the expressions that are not affine."""

    expressions: tuple[Expression, ...]
    lower: Array
    upper: Array
    scale: Array  # of the variables
    row_factors: Array
    entry_factors: Array
    places: Places = static()  # each row's value, and each entry's source and column

    def variables(self, point: Array, *, inside: bool = False) -> Array:
        """The user's variables, never outside their bounds, even by rounding."""
        x, lower, upper = point[: len(self.scale)] * self.scale, self.lower, self.upper
        margin = jnp.minimum(_INSIDE * self.scale + _INSIDE_RELATIVE * jnp.abs(x), (upper - lower) / 2) if inside else 0
        return x + lax.stop_gradient(jnp.clip(x, lower + margin, upper - margin) - x)

    def rows(self, x: Array) -> Array:
        values = jnp.concatenate([*(expression(x) for expression in self.expressions), jnp.zeros(1)])
        return self.row_factors * values[self.places.arrays[0]]

    def entries(self, point: Array) -> Array:
        x, (_, sources, columns) = self.variables(point, inside=True), self.places.arrays
        entries = jnp.concatenate([expression.entries(x) for expression in self.expressions])[sources]
        return jnp.where((self.lower == self.upper)[columns], 0, self.entry_factors * entries)

    def hessian(self, point: Array, multipliers: Array) -> Product:
        count = len(self.scale)
        product = jax.linearize(jax.grad(lambda x: multipliers @ self.rows(x)), self.variables(point, inside=True))[1]

        def scaled(step: Array) -> Array:
            bend = self.scale * product(self.scale * step[:count])
            return jnp.pad(jnp.where(jnp.isfinite(bend), bend, 0), (0, len(step) - count))

        return scaled


@pytree
class CurvedTerms:
    """The rows' terms that go through a curve, on one side."""

    coefficients: Array
    places: Places = static()  # each term's row, and its curve
    side: int = static()


@pytree
class StageFunctions:
    """Variables are the user's, scaled, then the lifted ones. Pins are further linear rows, which locks fill in."""

    gain: Array  # the objective, to maximise, on the variables
    curve_gain: Array  # and on the curves
    curves: Curves
    linear: Matrix  # the rows' constant entries, with zeros for the others
    constant_entries: Array
    nonlinear: Nonlinear | None
    curved: tuple[CurvedTerms, ...]
    pins: Array | None
    layout: Layout = static()
    first_lifted: int = static()

    @property
    def linear_objective(self) -> bool:
        return not self.curves.size or (self.curves.chords_only and self.curves.over is not None)

    @property
    def linear_rows(self) -> bool:
        return self.nonlinear is None and not self.curved

    @property
    def vertex_optima(self) -> bool:
        return self.linear_rows and self.curves.chords_only

    @property
    def curved_variables(self) -> slice:
        return slice(self.first_lifted, self.first_lifted + self.curves.size)

    def curve(self, point: Array, side: int, order: int) -> Array:
        """Each curve's value (order 0), slope (1) or curvature (2)."""
        return self.curves.evaluate(point[self.curved_variables], side)[order] if self.curves.size else jnp.zeros(0)

    def on_variables(self, per_curve: Array) -> Array:
        return jnp.pad(per_curve, (self.first_lifted, len(self.gain) - self.curved_variables.stop))

    def curvature_growth(self) -> Array | None:
        families = self.curves.families
        if not all(isinstance(family, Exponential) for family in families):
            return None
        rates = jnp.concatenate([jnp.zeros(0), *jax.tree.leaves(families)])
        return self.on_variables(jnp.where(self.curve_gain > 0, jnp.maximum(-rates, 0), 0))

    def objective(self, point: Array) -> Array:
        return -self.gain * point - self.on_variables(self.curve_gain * self.curve(point, OVER, 0))

    def gradient(self, point: Array) -> Array:
        return -self.gain - self.on_variables(self.curve_gain * self.curve(point, OVER, 1))

    def rows(self, point: Array) -> Array:
        values = self.linear.times(point)
        if self.nonlinear is not None:
            values += self.nonlinear.rows(self.nonlinear.variables(point))
        for terms in self.curved:
            rows, curves = terms.places.arrays
            values = values.at[rows].add(terms.coefficients * self.curve(point, terms.side, 0)[curves])
        return values if self.pins is None else jnp.concatenate([values, self.pins @ point])

    def jacobian(self, point: Array) -> Matrix:
        if self.linear_rows:
            return self.linear
        entries = [self.constant_entries] + ([] if self.nonlinear is None else [self.nonlinear.entries(point)])
        entries += [t.coefficients * self.curve(point, t.side, 1)[t.places.arrays[1]] for t in self.curved]
        matrix = self.layout.matrix(jnp.concatenate(entries))
        return (
            Dense(jnp.concatenate([matrix.array, self.pins]))
            if self.pins is not None and isinstance(matrix, Dense)
            else matrix
        )

    def curve_weights(self, multipliers: Array) -> dict[int, Array]:
        """Each curve's coefficient in the Lagrangian, on each side that is used."""
        weights = {OVER: -self.curve_gain}
        for terms in self.curved:
            rows, curves = terms.places.arrays
            total = jax.ops.segment_sum(terms.coefficients * multipliers[rows], curves, self.curves.size)
            weights[terms.side] = weights.get(terms.side, 0) + total
        return weights

    def curvature(self, point: Array, multipliers: Array) -> Array:
        weights = self.curve_weights(multipliers)
        return self.on_variables(sum(weight * self.curve(point, side, 2) for side, weight in weights.items()))

    def coupling(self, point: Array, multipliers: Array) -> Product | None:
        return None if self.nonlinear is None else self.nonlinear.hessian(point, multipliers[: self.layout.shape[0]])

    @property
    def subtracts_curves(self) -> bool:
        return any(terms.side == UNDER for terms in self.curved)
