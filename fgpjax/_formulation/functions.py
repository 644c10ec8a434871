"""A stage's objective and rows, in the form that the solver asks for."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from .._base.arrays import PerCurve, PerRow, PerVariable
from .._base.backend import xp
from .._base.indexing import at, segment_sum
from .._base.trees import ByValue, pytree, replace, static
from .._solver.matrices import Dense, Layout, Matrix
from .._solver.newton import Product
from .curves import OVER, UNDER, Curves, Jet
from .nonlinear import Nonlinear


@dataclasses.dataclass(frozen=True, eq=False)
class TermPlaces(ByValue):
    """Each term's row, and its curve."""

    rows: np.ndarray
    curves: np.ndarray


@pytree
class CurvedTerms:
    """The rows' terms that go through a curve, on one side."""

    coefficients: Array  # [terms]
    places: TermPlaces = static()
    side: int = static()

    def times(self, values: PerCurve) -> Array:
        """Each coefficient times its curve's value."""
        return self.coefficients * values[self.places.curves]

    def scaled(self, factors: PerRow) -> "CurvedTerms":
        return replace(self, coefficients=self.coefficients * factors[self.places.rows])


@pytree
class CurveUnits:
    """A curve's position is `origin + scale * variable`."""

    origin: PerCurve
    scale: PerCurve


@pytree
class StageFunctions:
    """Variables are the user's, then the lifted ones. Pins are further linear rows, which locks fill in."""

    gain: PerVariable  # the objective, to maximise, on the variables
    curve_gain: PerCurve  # and on the curves
    curves: Curves
    curve_units: CurveUnits | None  # None in the user's units
    linear: Matrix  # the rows' constant entries, with zeros for the others
    nonlinear: Nonlinear | None
    curved: tuple[CurvedTerms, ...]
    pins: Array | None  # [variables, variables]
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

    def curves_at(self, point: PerVariable, side: int = OVER) -> Jet:
        """The curves, or their envelopes on one side, with their derivatives in the point's own units."""
        if not self.curves.size:
            return Jet(xp.zeros(0), xp.zeros(0), xp.zeros(0))
        jet = self.curves.evaluate(self.positions(point), side)
        if self.curve_units is None:
            return jet
        scale = self.curve_units.scale
        return Jet(jet.value, jet.slope * scale, jet.curvature * scale**2)

    def positions(self, point: PerVariable) -> PerCurve:
        """Where each curve is evaluated."""
        at = point[self.curved_variables]
        units = self.curve_units
        return at if units is None else units.origin + units.scale * at

    def at_positions(self, positions: PerCurve) -> PerVariable:
        """Undo `positions`, with 0 for the variables that have no curve."""
        units = self.curve_units
        return self.on_variables(positions if units is None else (positions - units.origin) / units.scale)

    def reframed(self, origin: PerVariable, scale: PerVariable, row_scale: PerRow) -> "StageFunctions":
        """These rows, given in the user's units, in scaled ones. Their linear part is taken from the origin."""
        return replace(
            self,
            curve_units=CurveUnits(origin[self.curved_variables], scale[self.curved_variables]),
            linear=self.linear.scaled(row_scale, scale),
            nonlinear=self.nonlinear and self.nonlinear.rescaled(scale, row_scale),
            curved=tuple(terms.scaled(row_scale) for terms in self.curved),
        )

    def with_rows_scaled(self, factors: PerRow) -> "StageFunctions":
        """These rows, each times a factor. There must be no nonlinear expressions."""
        linear = self.linear.scaled(factors, xp.ones_like(self.gain))
        return replace(self, linear=linear, curved=tuple(terms.scaled(factors) for terms in self.curved))

    def on_variables(self, per_curve: PerCurve) -> PerVariable:
        return xp.pad(per_curve, (self.first_lifted, len(self.gain) - self.curved_variables.stop))

    def curvature_growth(self) -> PerVariable | None:
        known = [family.rate for family in self.curves.families if family.rate is not None]
        if len(known) < len(self.curves.families):
            return None
        rates = xp.concatenate([xp.zeros(0), *known])
        rates = rates if self.curve_units is None else rates * self.curve_units.scale
        return self.on_variables(xp.where(self.curve_gain > 0, xp.maximum(-rates, 0), 0))

    def objective(self, point: PerVariable) -> PerVariable:
        return -self.gain * point - self.on_variables(self.curve_gain * self.curves_at(point).value)

    def gradient(self, point: PerVariable) -> PerVariable:
        return -self.gain - self.on_variables(self.curve_gain * self.curves_at(point).slope)

    def rows(self, point: PerVariable) -> PerRow:
        values = self.linear.times(point)
        if self.nonlinear is not None:
            values = values + self.nonlinear.rows(self.nonlinear.variables(point))
        for terms in self.curved:
            values = at(values)[terms.places.rows].add(terms.times(self.curves_at(point, terms.side).value))
        return values if self.pins is None else xp.concatenate([values, self.pins @ point])

    def jacobian(self, point: PerVariable) -> Matrix:
        if self.linear_rows:
            return self.linear
        entries = [] if self.nonlinear is None else [self.nonlinear.entries(point)]
        entries += [terms.times(self.curves_at(point, terms.side).slope) for terms in self.curved]
        matrix = self._with_varying(entries)
        if self.pins is not None and isinstance(matrix, Dense):
            return Dense(xp.concatenate([matrix.array, self.pins]))
        return matrix

    def typical_slopes(self, point: PerVariable, scale: Array) -> Matrix:
        """The Jacobian in the user's units with every curve taken as straight. `scale` says what is near a bound."""
        if self.linear_rows:
            return self.linear
        entries = []
        if self.nonlinear is not None:
            entries.append(replace(self.nonlinear, scale=scale).entries(point[: len(scale)] / scale))
        return self._with_varying(entries + [terms.coefficients for terms in self.curved])

    def _with_varying(self, entries: list[Array]) -> Matrix:
        varying = xp.concatenate(entries)
        padded = xp.pad(varying, (len(self.layout.rows) - len(varying), 0))
        return jax.tree.map(xp.add, self.linear, self.layout.matrix(padded))

    def curve_weights(self, multipliers: PerRow) -> dict[int, PerCurve]:
        """Each curve's coefficient in the Lagrangian, on each side that is used."""
        weights = {OVER: -self.curve_gain}
        for terms in self.curved:
            total = segment_sum(terms.scaled(multipliers).coefficients, terms.places.curves, self.curves.size)
            weights[terms.side] = weights.get(terms.side, 0) + total
        return weights

    def curvature(self, point: PerVariable, multipliers: PerRow) -> PerVariable:
        weights = self.curve_weights(multipliers)
        terms = [weight * self.curves_at(point, side).curvature for side, weight in weights.items()]
        return self.on_variables(functools.reduce(xp.add, terms))

    def coupling(self, point: PerVariable, multipliers: PerRow) -> Product | None:
        return None if self.nonlinear is None else self.nonlinear.hessian(point, multipliers[: self.layout.shape[0]])

    @property
    def subtracts_curves(self) -> bool:
        return any(terms.side == UNDER for terms in self.curved)
