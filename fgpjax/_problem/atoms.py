"""The atoms of convex functions and ratios: each is a known function of one variable, or a quotient of two.

Rows hold them as terms, and a linear row defines each argument. So the curves' part of the Lagrangian is a sum of
functions of one variable, whose least values have closed forms. Fixing a curve's variable fixes the
direction in which it bends.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Annotated, TypeAlias

import numpy as np
from jax import Array

from .._base.arrays import Flag, PerRow, PerVariable
from .._base.backend import stop_gradient, xp
from .._base.indexing import at, gather, segment_sum
from .._base.trees import ByValue, pytree, replace, static
from .._jax.atoms import Atom
from .curves import Jet
from .matrices import Product

PerAtom: TypeAlias = Annotated[Array, "[atoms]"]

_NEAR_ZERO = 1e-60  # a logarithm or a power is taken no nearer, so that it stays finite
_INSIDE = 1e-15  # scaled: and its slopes no nearer than this
_MOST_EXPONENT = 300.0


@dataclasses.dataclass(frozen=True, eq=False)
class AtomPlaces(ByValue):
    """The atoms are sorted by kind, so the quotients come last."""

    variables: np.ndarray  # per atom, as are the next two
    kinds: np.ndarray
    definitions: np.ndarray  # the row that is its argument less its variable
    denominators: np.ndarray  # per quotient, as are the next two: variables
    ratios: np.ndarray  # which equals it
    ratio_rows: np.ndarray  # and the row that says so
    rows: np.ndarray  # per term
    atoms: np.ndarray

    @functools.cached_property
    def curves(self) -> int:
        """How many are not quotients."""
        return len(self.variables) - len(self.denominators)

    @functools.cached_property
    def families(self) -> list[tuple[Atom, slice]]:
        kinds, firsts, counts = np.unique(self.kinds, return_index=True, return_counts=True)
        return [
            (Atom(kind), slice(first, first + count)) for kind, first, count in zip(kinds, firsts, counts, strict=True)
        ]

    @functools.cached_property
    def quotient_terms(self) -> np.ndarray:
        """Each quotient's only term."""
        terms = np.flatnonzero(self.atoms >= self.curves)
        return terms[np.argsort(self.atoms[terms])]

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the Jacobian's entries: each term's, and then one for each denominator."""
        return np.append(self.rows, self.ratio_rows), np.append(self.variables[self.atoms], self.denominators)


@pytree
class Atoms:
    """An argument is `origin + scale * variable`. Methods that take `arguments` are in the user's units."""

    coefficients: Array  # [terms]
    exponents: PerAtom
    is_one_sided: PerAtom  # its argument is never negative
    floors: Array  # [quotients]: the least that each denominator can be
    obeys_dcp: PerAtom  # it is pushed only the way that it may be
    is_convex: Flag  # so are they all, and the norms too
    origin: PerVariable
    scale: PerVariable
    inside: PerAtom  # how near to 0 slopes are taken
    places: AtomPlaces = static()

    def in_scaled_units(self, origin: PerVariable, scale: PerVariable, row_scale: PerRow) -> "Atoms":
        inside = _INSIDE * gather(scale, self.places.variables)
        return replace(self.with_rows_scaled(row_scale), origin=origin, scale=scale, inside=inside)

    def with_rows_scaled(self, factors: PerRow) -> "Atoms":
        return replace(self, coefficients=self.coefficients * gather(factors, self.places.rows))

    def located(self, point: PerVariable, variables: np.ndarray) -> Array:
        return gather(self.origin + self.scale * point, variables)

    def arguments(self, point: PerVariable) -> PerAtom:
        return self.located(point, self.places.variables)

    def denominators(self, point: PerVariable) -> Array:
        return xp.maximum(self.located(point, self.places.denominators), self.inside[self.places.curves :] + _NEAR_ZERO)

    @property
    def units(self) -> PerAtom:
        return gather(self.scale, self.places.variables)

    def on_variables(self, per_atom: PerAtom) -> PerVariable:
        return at(xp.zeros(len(self.scale), per_atom.dtype))[self.places.variables].set(per_atom)

    def _by_family(self, function: Callable[[Atom, slice], tuple[Array, ...]]) -> list[PerAtom]:
        parts = [function(kind, own) for kind, own in self.places.families]
        return [xp.concatenate(each) for each in zip(*parts, strict=True)]

    def jet(self, arguments: PerAtom, denominators: Array) -> Jet:
        """A quotient's is in its numerator."""

        def of_family(kind: Atom, own: slice) -> Jet:
            at = arguments[own]
            if kind == Atom.QUOTIENT:
                return Jet(at / denominators, 1 / denominators, xp.zeros_like(at))
            return _jet(kind, at, self.exponents[own], self.inside[own])

        return Jet(*self._by_family(of_family))

    def jet_at(self, point: PerVariable) -> Jet:
        return self.jet(self.arguments(point), self.denominators(point))

    def rows(self, point: PerVariable, height: int) -> PerRow:
        """What the terms add to each row."""
        return segment_sum(
            self.coefficients * gather(self.jet_at(point).value, self.places.atoms), self.places.rows, height
        )

    def entries(self, point: PerVariable) -> Array:
        jet = self.jet_at(point)
        return self._entries(jet.slope, jet.value[self.places.curves :])

    def _entries(self, slopes: PerAtom, ratios: Array) -> Array:
        places = self.places
        of_terms = self.coefficients * gather(slopes * self.units, places.atoms)
        of_quotients = self.coefficients[places.quotient_terms] * slopes[places.curves :]
        return xp.append(of_terms, -of_quotients * ratios * self.scale[places.denominators])

    def are_in_range(self, point: PerVariable) -> Flag:
        """Whether no argument is on a pole, or so large that its exponential has been cut off."""
        kinds = self.places.kinds
        arguments = self.arguments(point)
        is_on_pole = self.is_one_sided & ((kinds == Atom.LOG) | (self.exponents < 0)) & ~(arguments > 0)
        return ~xp.any(is_on_pole | ((kinds == Atom.EXP) & (arguments > _MOST_EXPONENT)))

    def dinkelbach_correction(self, point: PerVariable, ratios: Array) -> Array:
        """Per quotient, what its denominator's entry gains if it is made linear where it has some other value.

        `n / d` and `r + (n - r d) / d0` are on the same side of `r` wherever `d` is positive.
        """
        places = self.places
        gaps = self.jet_at(point).value[places.curves :] - ratios
        return (
            self.coefficients[places.quotient_terms] * gaps * self.scale[places.denominators] / self.denominators(point)
        )

    def chords(self, point: PerVariable, moves: PerVariable) -> Array:
        """The sizes of the entries over some moves, which unlike slopes neither vanish nor blow up at a point."""
        places = self.places
        arguments = self.arguments(point)
        own = gather(moves, places.variables)
        is_exponential = places.kinds == Atom.EXP
        denominators = self.denominators(point) + moves[places.denominators] / 2
        jet = self.jet(xp.where(is_exponential, arguments, xp.abs(arguments) + own / 2), denominators)
        slopes = xp.where(
            is_exponential, jet.slope / xp.maximum(own, 1), xp.abs(jet.slope) + (places.kinds == Atom.ENTROPY)
        )
        return xp.abs(self._entries(slopes, jet.value[places.curves :]))

    def weights(self, multipliers: PerRow) -> PerAtom:
        """Each atom's coefficient in the Lagrangian."""
        places = self.places
        return segment_sum(self.coefficients * gather(multipliers, places.rows), places.atoms, len(places.variables))

    @property
    def curvature_signs(self) -> PerAtom:
        """1 for a convex curve, -1 for a concave one, and else 0."""
        kinds = self.places.kinds
        of_others = np.select([kinds == Atom.LOG, kinds == Atom.QUOTIENT], [-1.0, 0.0], 1.0)
        return xp.where(kinds == Atom.POWER, xp.sign(self.exponents * (self.exponents - 1)), of_others)

    def curvature(self, point: PerVariable, multipliers: PerRow) -> PerVariable:
        """The curves' part of the Lagrangian's Hessian."""
        return self.on_variables(self.weights(multipliers) * self.jet_at(point).curvature * self.units**2)

    def coupling(self, point: PerVariable, multipliers: PerRow) -> Product | None:
        """The quotients' part."""
        places = self.places
        if not len(places.denominators):
            return None
        numerators = places.variables[places.curves :]
        denominators = self.denominators(point)
        ratios = self.located(point, numerators) / denominators
        weights = self.weights(multipliers)[places.curves :] / denominators**2

        def product(step: PerVariable) -> PerVariable:
            moves = self.scale * step
            above, below = moves[numerators], moves[places.denominators]
            forces = at(xp.zeros_like(step))[numerators].add(-weights * below)
            return self.scale * at(forces)[places.denominators].add(weights * (2 * ratios * below - above))

        return product

    def held_by(self, multipliers: PerRow) -> PerVariable:
        """The variables that all the optima share: those of the curves and ratios that count in the Lagrangian."""
        places = self.places
        weights = self.weights(multipliers)
        is_held = self.on_variables(weights * self.curvature_signs != 0)
        return at(is_held)[places.ratios].set(weights[places.curves :] != 0)

    def stationary(self, prices: PerAtom) -> PerAtom:
        """The argument at which each curve's slope is its price, or else the end of its domain that comes closest."""

        def of_family(kind: Atom, own: slice) -> tuple[Array]:
            return (_inverse_slope(kind, prices[own], self.exponents[own], self.is_one_sided[own]),)

        return self._by_family(of_family)[0]


def _jet(kind: Atom, at: Array, exponents: Array, inside: Array) -> Jet:
    if kind == Atom.SQUARE:
        return Jet(at * at, 2 * at, xp.full_like(at, 2.0))
    if kind == Atom.EXP:
        value = xp.exp(xp.minimum(at, _MOST_EXPONENT))
        return Jet(value, value, value)
    if kind == Atom.POWER:
        return _power(at, exponents, inside)
    positive = xp.maximum(at, _NEAR_ZERO)
    clear = xp.maximum(positive, inside)
    if kind == Atom.LOG:
        return Jet(xp.log(positive), 1 / clear, -1 / clear**2)
    return Jet(positive * xp.log(positive), xp.log(clear) + 1, 1 / clear)


def _power(at: Array, exponents: Array, inside: Array) -> Jet:
    """A whole exponent takes a negative argument too."""
    known = stop_gradient(exponents)
    sign = xp.where((at < 0) & (known == xp.round(known)), -1.0, 1.0)
    parity = xp.where(known % 2 == 0, 1.0, sign)
    size = xp.maximum(sign * at, _NEAR_ZERO)
    clear = xp.maximum(size, inside)
    slope = exponents * clear ** (exponents - 1)
    is_off_zero = sign * at > 0  # a slight power is far from 0 at any number that is not
    value = xp.where(is_off_zero, sign * at, size) ** exponents * (is_off_zero | (known <= 0))
    return Jet(parity * value, parity * sign * slope, parity * (exponents - 1) * slope / clear)


def _inverse_slope(kind: Atom, prices: Array, exponents: Array, is_one_sided: Array) -> Array:
    if kind == Atom.EXP:
        return xp.log(xp.maximum(prices, 0))
    if kind == Atom.LOG:
        return xp.where(prices > 0, 1 / prices, xp.inf)
    if kind == Atom.ENTROPY:
        return xp.exp(prices - 1)
    if kind == Atom.POWER:
        powers = prices / exponents
        size = xp.abs(powers) ** (1 / (exponents - 1))
        return xp.where(powers > 0, size, xp.where(exponents < 1, xp.inf, xp.where(is_one_sided, 0, -size)))
    return prices / 2
