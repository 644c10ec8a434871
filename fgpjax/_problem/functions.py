"""The objective and the rows as functions of a point: a linear part, curved memberships, atoms and the rest."""

import dataclasses
import functools
from typing import Protocol

import jax
import numpy as np
from jax import Array

from .._base.arrays import Numbers, PerCurve, PerRow, PerVariable, finite_or_zero
from .._base.backend import is_numpy, stop_gradient, xp
from .._base.indexing import at, segment_sum
from .._base.trees import ByValue, pytree, replace, static
from .._jax.dispatch import runs_in_jax
from .atoms import Atoms
from .curves import OVER, UNDER, Curves, Jet
from .matrices import Dense, Layout, Matrix, Product
from .stage import Interval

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

    @property
    def size(self) -> int: ...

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

    @property
    def has_row(self) -> np.ndarray:
        """Per row, whether it holds one of the expressions."""
        return self.copies.value < sum(each.size for each in self.expressions)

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
            change = self.scale * product(self.scale * step[:count])
            return xp.pad(finite_or_zero(change), (0, len(step) - count))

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
    """Variables are the user's, then the lifted ones. Pins are further linear rows, which fix an optimal face."""

    gain: PerVariable  # the objective, to maximise, on the variables
    curve_gain: PerCurve  # and on the curves
    curves: Curves
    curve_units: CurveUnits | None  # None in the user's units
    linear: Matrix  # the rows' constant entries, with zeros for the others
    nonlinear: Nonlinear | None
    curved: tuple[CurvedTerms, ...]
    atoms: Atoms | None
    pins: Array | None  # [variables, variables]
    layout: Layout = static()
    first_lifted: int = static()

    @property
    def linear_objective(self) -> bool:
        return not self.curves.size or (self.curves.chords_only and self.curves.over is not None)

    @property
    def linear_rows(self) -> bool:
        return self.nonlinear is None and not self.curved and self.atoms is None

    @property
    def has_atoms(self) -> bool:
        return self.atoms is not None

    @property
    def varying_rows(self) -> np.ndarray:
        """Flags for those that are not linear, with none for the pins."""
        count = self.layout.shape[0]
        rows = [terms.places.rows for terms in self.curved] + ([] if self.atoms is None else [self.atoms.places.rows])
        is_varying = np.isin(np.arange(count), np.concatenate([np.zeros(0, int), *rows]))
        return is_varying if self.nonlinear is None else is_varying | self.nonlinear.has_row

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

    def in_scaled_units(self, origin: PerVariable, scale: PerVariable, row_scale: PerRow) -> "StageFunctions":
        """These rows, given in the user's units, in scaled ones. Their linear part is taken from the origin."""
        return replace(
            self,
            curve_units=CurveUnits(origin[self.curved_variables], scale[self.curved_variables]),
            linear=self.linear.scaled(row_scale, scale),
            nonlinear=self.nonlinear and self.nonlinear.rescaled(scale, row_scale),
            curved=tuple(terms.scaled(row_scale) for terms in self.curved),
            atoms=self.atoms and self.atoms.in_scaled_units(origin, scale, row_scale),
        )

    def with_rows_scaled(self, factors: PerRow) -> "StageFunctions":
        """These rows, each times a factor. There must be no nonlinear expressions."""
        linear = self.linear.scaled(factors, xp.ones_like(self.gain))
        curved = tuple(terms.scaled(factors) for terms in self.curved)
        return replace(self, linear=linear, curved=curved, atoms=self.atoms and self.atoms.with_rows_scaled(factors))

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
        if self.atoms is not None:
            values = values + self.atoms.rows(point, len(values))
        return values if self.pins is None else xp.concatenate([values, self.pins @ point])

    def jacobian(self, point: PerVariable) -> Matrix:
        if self.linear_rows:
            return self.linear
        entries = [] if self.nonlinear is None else [self.nonlinear.entries(point)]
        entries += [terms.times(self.curves_at(point, terms.side).slope) for terms in self.curved]
        matrix = self._with_varying(entries if self.atoms is None else [*entries, self.atoms.entries(point)])
        if self.pins is not None and isinstance(matrix, Dense):
            return Dense(xp.concatenate([matrix.array, self.pins]))
        return matrix

    def typical_slopes(self, point: PerVariable, scale: Array) -> Matrix:
        """The Jacobian in the user's units, with every curve taken as straight. `scale` has the typical moves."""
        if self.linear_rows:
            return self.linear
        entries = []
        if self.nonlinear is not None:
            entries.append(replace(self.nonlinear, scale=scale).entries(point[: len(scale)] / scale))
        entries += [terms.coefficients for terms in self.curved]
        return self._with_varying(entries if self.atoms is None else [*entries, self.atoms.chords(point, scale)])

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
        curvature = self.curvature_of_memberships(point, multipliers)
        return curvature if self.atoms is None else curvature + self.atoms.curvature(point, multipliers)

    def curvature_of_memberships(self, point: PerVariable, multipliers: PerRow) -> PerVariable:
        weights = self.curve_weights(multipliers)
        terms = [weight * self.curves_at(point, side).curvature for side, weight in weights.items()]
        return self.on_variables(functools.reduce(xp.add, terms))

    def coupling(self, point: PerVariable, multipliers: PerRow) -> Product | None:
        of_atoms = None if self.atoms is None else self.atoms.coupling(point, multipliers)
        if self.nonlinear is None:
            return of_atoms
        others = self.nonlinear.hessian(point, multipliers[: self.layout.shape[0]])
        return others if of_atoms is None else lambda step: others(step) + of_atoms(step)

    @property
    def subtracts_curves(self) -> bool:
        return any(terms.side == UNDER for terms in self.curved)
