"""Membership functions: from a position (0 at the limit, 1 at the target) to an achievement."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.backend import is_numpy, xp
from .._base.indexing import gather
from .._base.loops import bisect, traced_once, vmap
from .._base.trees import Extensible, assemble, pytree
from .._jax.tracing import is_traced
from .labelled import labels_of
from .numbers import as_numbers
from .validation import Rule, not_finite

Shape: TypeAlias = Literal["concave", "convex", "s-shaped"]

_BISECTIONS = 60  # which find an inverse to its last digit


class Derivatives(NamedTuple):
    slope: Array
    curvature: Array


class Membership(Extensible, abc.ABC):
    """An increasing curve from (0, 0) to (1, 1): the base of all memberships.

    To write your own, subclass this, give `degree`, and declare the `shape` to get proofs. The declaration is
    checked numerically for each goal, and a false one is refused. Store parameters as attributes, in any way. Floats
    and arrays among them can be swept and differentiated.

    Attributes:
        shape: `"concave"`, `"convex"`, `"s-shaped"` (convex, then concave), or None if it is none of those or is
            unknown. With None, plans are local optima and are never `certified`.

    Examples:
        >>> class Parabola(fgp.Membership):
        ...     shape = "concave"
        ...
        ...     def degree(self, position):
        ...         return position * (2 - position)
        >>> float(Parabola()(0.5)), round(float(Parabola().inverse(0.75)), 6)
        (0.75, 0.5)
    """

    shape: Shape | None = None

    @abc.abstractmethod
    def degree(self, position: Array) -> Array:
        """The achievement at each position, as a twice differentiable JAX function.

        Args:
            position: an array of the goal's shape, from 0 (the limit) to 1 (the target).
        """

    def __call__(self, position: ArrayLike) -> Array:
        """The achievement at each position. One outside [0, 1] is clipped to it first."""
        return self.degree(_unit(position))

    def inverse(self, degree: ArrayLike) -> Array:
        """The least position at which the curve reaches `degree`."""
        return self._position(_unit(degree))

    def _position(self, degree: Array) -> Array:
        guess = xp.zeros_like(self.degree(degree))
        return lax.custom_root(lambda position: self.degree(position) - degree, guess, _first_root, _divide)

    def _derivatives(self, position: Array) -> Derivatives:
        ones = xp.ones_like(position)

        def slope(at: Array) -> Array:
            return jax.jvp(self.degree, (at,), (ones,))[1]

        return Derivatives(*jax.jvp(slope, (position,), (ones,)))

    def _inflection(self) -> Array | None:
        """The position before which the curve is convex and after which it is concave, if that is known."""
        return None

    def _prepared(self) -> "Membership":
        """The curve for the solver's loops: in 64 bits, with no slope in its parameters, and as cheap as can be."""
        return self

    def _rules(self) -> Iterator[Rule]:
        yield from ()


def _first_root(excess: Callable[[Array], Array], zero: Array) -> Array:
    root = bisect(lambda position: ~(excess(position) >= 0), zero, zero + 1, _BISECTIONS)
    return xp.where(excess(zero) >= 0, zero, root)


def _divide(linear: Callable[[Array], Array], value: Array) -> Array:
    slope = linear(xp.ones_like(value))
    return value / xp.where(slope > 0, slope, xp.inf)


def _unit(value: ArrayLike) -> Array:
    """Clip to [0, 1], keeping the whole slope at both ends."""
    array = xp.asarray(value)
    array = array if xp.issubdtype(array.dtype, xp.floating) else array.astype(float)
    return xp.where(array < 0, 0, xp.where(array > 1, 1, array))


# The built-in smooth memberships, accurate in value and slope over their whole range of parameters.


_STEEPEST = 500.0  # exp overflows float64 soon after
_LEAST_RATE = 1e-30  # stands in for 0, and bends the line by far less than a last digit

# Under this rate the closed form's derivatives cancel, and so many terms of each series are exact.
_SERIES_BELOW = 0.1
_EXPONENTIAL_TERMS = 10
_LOGARITHM_TERMS = 16


@pytree
class Linear(Membership):
    """`phi(z) = z`.

    Examples:
        >>> float(fgp.Linear()(0.25))
        0.25
    """

    shape = "concave"

    def degree(self, position: Array) -> Array:
        return position

    def _position(self, degree: Array) -> Array:
        return degree


def _expm1(value: Array) -> Array:
    return xp.expm1(value) if is_numpy() else _expm1_with_slope(value)


@jax.custom_jvp
def _expm1_with_slope(value: Array) -> Array:
    """JAX's own derivative is `expm1 + 1`, which has no digits left far below zero."""
    return xp.expm1(value)


_expm1_with_slope.defjvps(lambda tangent, _, value: tangent * xp.exp(value))


@traced_once
def _exprel(value: Array) -> Array:
    """`expm1(value) / value` near zero."""
    coefficients = tuple(1 / math.factorial(term) for term in range(_EXPONENTIAL_TERMS, 0, -1))
    return _polynomial(coefficients, value) if is_numpy() else _polynomial_with_slope(coefficients, value)


def _polynomial(coefficients: tuple[float, ...], value: Array) -> Array:
    """By Horner's rule, from the highest power down."""
    return functools.reduce(lambda total, each: total * value + each, coefficients, xp.zeros_like(value))


_polynomial_with_slope = jax.custom_jvp(_polynomial, nondiff_argnums=(0,))


@_polynomial_with_slope.defjvp
def _polynomial_slope(coefficients: tuple[float, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """It is another polynomial. JAX's own derivative would store every partial sum, each by a kernel of its own."""
    slope = _polynomial_with_slope(tuple(np.polyder(coefficients).tolist()), *primals)
    return _polynomial_with_slope(coefficients, *primals), slope * tangents[0]


class _Rate(NamedTuple):
    """A rate, made safe for the series and for the closed form."""

    is_small: Array
    small: Array
    large: Array


@pytree
class Exponential(Membership):
    """`phi(z) = expm1(rate z) / expm1(rate)`: concave for a negative rate, convex for a positive one.

    Args:
        rate: from -500 to 500, or one per element. Iskander's "decreasing rate of change" is -1, and his
            "increasing" is 1. A rate of 0 is linear.

    Examples:
        >>> round(float(fgp.Exponential(-1.0)(0.5)), 4)
        0.6225
    """

    rate: Numbers

    def __init__(self, rate: ArrayLike) -> None:
        self.__dict__["rate"] = as_numbers(rate, "An exponential membership's rate")
        self.__dict__["_labels"] = labels_of(rate)  # for its goal to match

    @property
    def shape(self) -> Shape | None:  # type: ignore[override]
        """Concave or convex if every rate is known to make it so. Otherwise the search goes by each rate's sign."""
        if is_traced(self.rate):
            return None
        if np.all(np.asarray(self.rate) <= 0):
            return "concave"
        return "convex" if np.all(np.asarray(self.rate) > 0) else None

    def _rate_as(self, dtype: np.dtype) -> _Rate:
        rate = xp.asarray(self.rate).astype(dtype)
        is_small = xp.abs(rate) < _SERIES_BELOW
        return _Rate(is_small, small=xp.where(is_small, rate, 0), large=xp.where(is_small, 1, rate))

    def degree(self, position: Array) -> Array:
        rate = self._rate_as(position.dtype)
        falling = -xp.abs(rate.large)  # only non-positive exponents, so that nothing overflows
        closed = xp.exp(xp.maximum(rate.large, 0) * (position - 1)) * _expm1(falling * position) / _expm1(falling)
        series = position * _exprel(rate.small * position) / _exprel(rate.small)
        return xp.where(rate.is_small, series, closed)

    def _position(self, degree: Array) -> Array:
        rate = self._rate_as(degree.dtype)
        growth = degree * xp.expm1(rate.small)
        log_ratio = sum((-growth) ** power / (power + 1) for power in range(_LOGARITHM_TERMS))  # log1p(growth) / growth
        series = degree * _exprel(rate.small) * log_ratio

        rise = degree * _expm1(rate.large)
        cancels = rise < -0.5  # in 1 + rise
        direct = xp.log(1 - degree + degree * xp.exp(rate.large))
        logarithm = xp.where(cancels, direct, xp.log1p(xp.where(cancels, 0, rise)))
        return xp.where(rate.is_small, series, logarithm / rate.large)

    def _derivatives(self, position: Array) -> Derivatives:
        rate = self._rate_as(position.dtype)
        at_zero = xp.where(rate.is_small, 1 / _exprel(rate.small), rate.large / _expm1(rate.large))
        slope = xp.exp(self.rate * position) * at_zero
        return Derivatives(slope, curvature=slope * self.rate)

    def _inflection(self) -> Array:
        return xp.where(self.rate > 0, 1.0, 0.0)

    def _prepared(self) -> Membership:
        rate = xp.where(xp.abs(self.rate) < _LEAST_RATE, _LEAST_RATE, self.rate)
        return assemble(_PreparedExponential, rate=self.rate, safe_rate=rate, factor=1 / xp.expm1(rate))

    def _rules(self) -> Iterator[Rule]:
        message = f"its membership's rate is {{}}. Give a rate from -{_STEEPEST:g} to {_STEEPEST:g}."
        yield Rule(~((self.rate >= -_STEEPEST) & (self.rate <= _STEEPEST)), message, (self.rate,))


@pytree
class _PreparedExponential(Exponential):
    """In 64 bits and with no slope in the rate, the plain formula is exact, and is far less code."""

    safe_rate: Array
    factor: Array

    def degree(self, position: Array) -> Array:
        return xp.expm1(self.safe_rate * position) * self.factor

    def _derivatives(self, position: Array) -> Derivatives:
        slope = xp.exp(self.safe_rate * position) * (self.safe_rate * self.factor)
        return Derivatives(slope, curvature=slope * self.rate)


@pytree
class Logistic(Membership):
    """`sigmoid(steepness (z - 1/2))`, shifted and scaled to run from 0 to 1: an S-shaped curve.

    Args:
        steepness: a positive number, or one per element.

    Examples:
        >>> float(fgp.Logistic(10.0)(0.5))
        0.5
    """

    steepness: Numbers
    shape = "s-shaped"

    def __init__(self, steepness: ArrayLike) -> None:
        self.__dict__["steepness"] = as_numbers(steepness, "A logistic membership's steepness")
        self.__dict__["_labels"] = labels_of(steepness)

    def degree(self, position: Array) -> Array:
        half = xp.asarray(self.steepness).astype(position.dtype) / 2
        return 0.5 + xp.tanh(half * (position - 0.5)) / (2 * xp.tanh(half / 2))

    def _position(self, degree: Array) -> Array:
        half = xp.asarray(self.steepness).astype(degree.dtype) / 2
        ends = (degree == 0) | (degree == 1)  # where the tanh of a steep curve has rounded to 1
        inner = xp.where(ends, 0.5, degree)
        return xp.where(ends, degree, 0.5 + xp.arctanh((2 * inner - 1) * xp.tanh(half / 2)) / half)

    def _derivatives(self, position: Array) -> Derivatives:
        half = xp.asarray(self.steepness) / 2
        height = xp.tanh(half * (position - 0.5))
        slope = (1 + height) * (1 - height) * (half / (2 * xp.tanh(half / 2)))
        return Derivatives(slope, curvature=-2 * half * height * slope)

    def _inflection(self) -> Array:
        return xp.full_like(self.steepness, 0.5)

    def _rules(self) -> Iterator[Rule]:
        broken = ~(self.steepness > 0) | not_finite(self.steepness)
        yield Rule(broken, "its membership's steepness is {}. Give a positive, finite one.", (self.steepness,))


# A membership of straight lines.


_SAME_SLOPE = 1e-12  # slopes that differ by this are one line, but for rounding
_AT_END = 1e-7  # an end may be off by this, as after rounding to 32 bits


@pytree
class Piecewise(Membership):
    """Straight lines through the points `(positions[i], degrees[i])`.

    Args:
        positions: rising, from 0 to 1.
        degrees: never falling, from 0 to 1.

    Examples:
        >>> float(fgp.Piecewise([0, 0.5, 1], [0, 0.75, 1])(0.25))
        0.375
    """

    positions: Numbers
    degrees: Numbers

    def __init__(self, positions: ArrayLike, degrees: ArrayLike) -> None:
        positions = as_numbers(positions, "A piecewise membership's positions")
        degrees = as_numbers(degrees, "A piecewise membership's degrees")
        if positions.ndim != 1 or positions.shape != degrees.shape or len(positions) < 2:
            raise ValueError(
                f"A piecewise membership has positions of shape {positions.shape} and degrees of shape "
                f"{degrees.shape}. Give two lists of one length, with at least two points."
            )
        self.__dict__.update(positions=positions, degrees=degrees)

    @property
    def shape(self) -> Shape | None:  # type: ignore[override]
        """`"concave"` if the points are known to be. Any other is proved by searching its pieces."""
        if is_traced(self):
            return None
        slopes = np.diff(self.degrees) / np.diff(self.positions)
        return "concave" if np.all(np.diff(slopes) <= _SAME_SLOPE) else None

    def degree(self, position: Array) -> Array:
        return _interpolate(position, self.positions, self.degrees)

    def _position(self, degree: Array) -> Array:
        return _interpolate(degree, self.degrees, self.positions)

    def _rules(self) -> Iterator[Rule]:
        for name, points in (("positions", self.positions), ("degrees", self.degrees)):
            ends = (abs(points[0]) <= _AT_END) & (abs(points[-1] - 1) <= _AT_END)
            yield Rule(~ends, f"its piecewise {name} must start at 0 (the limit) and end at 1 (the target).")
        rising = (self.positions[1:] > self.positions[:-1]) & (self.degrees[1:] >= self.degrees[:-1])
        yield Rule(~rising.all(), "its piecewise positions must rise and its degrees must not fall. Sort the points.")


def _interpolate(value: Array, knots: Numbers, heights: Numbers) -> Array:
    """Linear interpolation that takes the first height where knots repeat. Each value may have points of its own."""
    if np.ndim(knots) > 1:
        return vmap(_interpolate)(value, knots, heights)
    knots = xp.asarray(knots).astype(value.dtype)
    heights = xp.asarray(heights).astype(value.dtype)
    piece = xp.sum(value[..., None] > knots[1:-1][(None,) * value.ndim], axis=-1)
    width = gather(xp.diff(knots), piece)
    rise = gather(xp.diff(heights), piece)
    return gather(heights, piece) + (value - gather(knots, piece)) * rise / xp.where(width > 0, width, 1)


def is_built_in(membership: Membership) -> bool:
    """Whether the solver knows this very class. Any other is traced, and its shape is checked."""
    return type(membership) in (Linear, Exponential, Logistic, Piecewise)
