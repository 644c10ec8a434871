"""Membership functions: from a position (0 at the limit, 1 at the target) to an achievement."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numbers import Array, Rule, as_numbers, enforce, is_traced, not_finite
from .._trees import pytree, static
from .program import Program, trace

_SERIES_BELOW = 0.1  # under this rate the closed form's derivatives cancel, and ten terms of the series are exact
_STEEPEST = 500.0  # exp overflows float64 soon after
_EDGE = 1e-18  # a custom curve's slope is taken this far inside 0, where that of a root is infinite


def _unit(value: Any) -> Array:
    """Clip to [0, 1], keeping the whole slope at both ends."""
    value = jnp.asarray(value)
    value = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    return jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))


class Membership(abc.ABC):
    """An increasing curve from (0, 0) to (1, 1). Calling it clips the positions to [0, 1] first."""

    def __call__(self, position: Any) -> Array:
        return self._degree(_unit(position))

    def inverse(self, degree: Any) -> Array:
        """The least position at which the curve reaches `degree`."""
        return self._position(_unit(degree))

    @abc.abstractmethod
    def _degree(self, position: Array) -> Array: ...

    def _position(self, degree: Array) -> Array:
        def bisect(excess: Callable[[Array], Array], guess: Array) -> Array:
            def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (ends[0] + ends[1]) / 2
                reached = excess(middle) >= 0
                return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

            return jnp.where(excess(guess) >= 0, guess, lax.fori_loop(0, 60, halve, (guess, guess + 1))[1])

        def divide(linear: Callable[[Array], Array], value: Array) -> Array:
            slope = linear(jnp.ones_like(value))
            return value / jnp.where(slope > 0, slope, jnp.inf)

        guess = jnp.zeros_like(self._degree(degree))
        return lax.custom_root(lambda position: self._degree(position) - degree, guess, bisect, divide)

    def _derivatives(self, position: Array) -> tuple[Array, Array]:
        """The slope and the curvature."""
        ones = jnp.ones_like(position)
        return jax.jvp(lambda at: jax.jvp(self._degree, (at,), (ones,))[1], (position,), (ones,))

    def _inflection(self) -> Array | None:
        """The position before which the curve is convex and after which it is concave, if that is known."""
        return None

    def _is_concave(self) -> bool:
        """Whether the curve is known to be concave before run time."""
        return False

    def _is_convex(self) -> bool:
        return False

    def _rules(self) -> Iterator[Rule]:
        yield from ()


@pytree
class Linear(Membership):
    """`phi(z) = z`.

    >>> float(Linear()(0.25))
    0.25
    """

    def _degree(self, position: Array) -> Array:
        return position

    def _position(self, degree: Array) -> Array:
        return degree

    def _is_concave(self) -> bool:
        return True


@jax.custom_jvp
def _expm1(value: Array) -> Array:
    """JAX's own derivative is `expm1 + 1`, which has no digits left far below zero."""
    return jnp.expm1(value)


_expm1.defjvps(lambda tangent, _, value: tangent * jnp.exp(value))


def _exprel(value: Array) -> Array:
    """`expm1(value) / value` near zero."""
    total = jnp.ones_like(value)
    for term in range(10, 1, -1):
        total = 1 + total * value / term
    return total


@pytree
class Exponential(Membership):
    """`phi(z) = expm1(rate z) / expm1(rate)`: concave for a negative rate, convex for a positive one.

    Iskander's "decreasing rate of change" is -1, and his "increasing" is 1. A rate of 0 is linear.

    >>> round(float(Exponential(-1.0)(0.5)), 4)
    0.6225
    """

    rate: Array

    def __init__(self, rate: Any) -> None:
        self.__dict__["rate"] = as_numbers(rate, "An exponential membership's rate")

    def _split(self, dtype: Any) -> tuple[Array, Array, Array]:
        """Whether the rate is near zero, and the rate made safe for the series and for the closed form."""
        rate = jnp.asarray(self.rate).astype(dtype)
        near = jnp.abs(rate) < _SERIES_BELOW
        return near, jnp.where(near, rate, 0), jnp.where(near, 1, rate)

    def _degree(self, position: Array) -> Array:
        near, small, rate = self._split(position.dtype)
        falling = -jnp.abs(rate)  # only non-positive exponents, so that nothing overflows
        closed = jnp.exp(jnp.maximum(rate, 0) * (position - 1)) * _expm1(falling * position) / _expm1(falling)
        return jnp.where(near, position * _exprel(small * position) / _exprel(small), closed)

    def _position(self, degree: Array) -> Array:
        near, small, rate = self._split(degree.dtype)
        growth = degree * jnp.expm1(small)
        ratio = sum((-growth) ** power / (power + 1) for power in range(16))  # log1p(growth) / growth
        rise = degree * _expm1(rate)
        low = rise < -0.5  # where 1 + rise would cancel
        logarithm = jnp.where(low, jnp.log(1 - degree + degree * jnp.exp(rate)), jnp.log1p(jnp.where(low, 0, rise)))
        return jnp.where(near, degree * _exprel(small) * ratio, logarithm / rate)

    def _derivatives(self, position: Array) -> tuple[Array, Array]:
        near, small, rate = self._split(position.dtype)
        slope = jnp.exp(self.rate * position) * jnp.where(near, 1 / _exprel(small), rate / _expm1(rate))
        return slope, self.rate * slope

    def _inflection(self) -> Array:
        return jnp.where(self.rate > 0, 1.0, 0.0)

    def _is_concave(self) -> bool:
        return not is_traced(self.rate) and bool(np.all(np.asarray(self.rate) <= 0))

    def _is_convex(self) -> bool:
        return not is_traced(self.rate) and bool(np.all(np.asarray(self.rate) > 0))

    def _rules(self) -> Iterator[Rule]:
        message = f"its membership's rate is {{}}. Give a rate from -{_STEEPEST:g} to {_STEEPEST:g}."
        yield Rule(~(abs(self.rate) <= _STEEPEST), message, (self.rate,))


@pytree
class Logistic(Membership):
    """`sigmoid(steepness (z - 1/2))`, shifted and scaled to run from 0 to 1: an S-shaped curve.

    >>> float(Logistic(10.0)(0.5))
    0.5
    """

    steepness: Array

    def __init__(self, steepness: Any) -> None:
        self.__dict__["steepness"] = as_numbers(steepness, "A logistic membership's steepness")

    def _degree(self, position: Array) -> Array:
        half = jnp.asarray(self.steepness).astype(position.dtype) / 2
        return 0.5 + jnp.tanh(half * (position - 0.5)) / (2 * jnp.tanh(half / 2))

    def _position(self, degree: Array) -> Array:
        half = jnp.asarray(self.steepness).astype(degree.dtype) / 2
        ends = (degree == 0) | (degree == 1)  # where the tanh of a steep curve has rounded to 1
        inner = jnp.where(ends, 0.5, degree)
        return jnp.where(ends, degree, 0.5 + jnp.arctanh((2 * inner - 1) * jnp.tanh(half / 2)) / half)

    def _inflection(self) -> Array:
        return jnp.full_like(self.steepness, 0.5)

    def _rules(self) -> Iterator[Rule]:
        broken = ~(self.steepness > 0) | not_finite(self.steepness)
        yield Rule(broken, "its membership's steepness is {}. Give a positive, finite one.", (self.steepness,))


@pytree
class Piecewise(Membership):
    """Straight lines through the points `(positions[i], degrees[i])`, from (0, 0) to (1, 1).

    >>> float(Piecewise([0, 0.5, 1], [0, 0.75, 1])(0.25))
    0.375
    """

    positions: Array
    degrees: Array

    def __init__(self, positions: Any, degrees: Any) -> None:
        positions = as_numbers(positions, "A piecewise membership's positions")
        degrees = as_numbers(degrees, "A piecewise membership's degrees")
        if positions.ndim != 1 or positions.shape != degrees.shape or len(positions) < 2:
            raise ValueError(
                f"A piecewise membership has positions of shape {positions.shape} and degrees of shape "
                f"{degrees.shape}. Give two lists of one length, with at least two points."
            )
        self.__dict__.update(positions=positions, degrees=degrees)

    def _degree(self, position: Array) -> Array:
        return _interpolate(position, self.positions, self.degrees)

    def _position(self, degree: Array) -> Array:
        return _interpolate(degree, self.degrees, self.positions)

    def _is_concave(self) -> bool:
        if is_traced(self):
            return False
        slopes = np.diff(self.degrees) / np.diff(self.positions)
        return bool(np.all(np.diff(slopes) <= 1e-12))

    def _rules(self) -> Iterator[Rule]:
        for name, points in (("positions", self.positions), ("degrees", self.degrees)):
            ends = (abs(points[0]) <= 1e-7) & (abs(points[-1] - 1) <= 1e-7)
            yield Rule(~ends, f"its piecewise {name} must start at 0 (the limit) and end at 1 (the target).")
        rising = (self.positions[1:] > self.positions[:-1]) & (self.degrees[1:] >= self.degrees[:-1])
        yield Rule(~rising.all(), "its piecewise positions must rise and its degrees must not fall. Sort the points.")


def _interpolate(value: Array, knots: Array, heights: Array) -> Array:
    """Linear interpolation that takes the first height where knots repeat."""
    knots, heights = (jnp.asarray(points).astype(value.dtype) for points in (knots, heights))
    piece = jnp.sum(value[..., None] > jnp.expand_dims(knots[1:-1], range(value.ndim)), axis=-1)
    width = knots[piece + 1] - knots[piece]
    return heights[piece] + (value - knots[piece]) * (heights[piece + 1] - heights[piece]) / jnp.where(
        width > 0, width, 1
    )


@pytree
class Custom(Membership):
    """Any smooth, increasing JAX function on [0, 1], shifted and scaled to run from 0 to 1.

    Its shape is unknown to the solver, so plans are local optima and are never `certified`.

    >>> float(Custom(lambda z: z**2)(0.5))
    0.25
    """

    fn: Callable[[Array], Array] = static()

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        if not callable(fn):
            raise ValueError(f"Custom needs a function of the position, but was given {fn!r}.")
        self.__dict__["fn"] = fn

    def _degree(self, position: Array) -> Array:
        values = jax.vmap(self.fn)(position.reshape(-1)).reshape(position.shape)
        first, last = self.fn(jnp.zeros((), position.dtype)), self.fn(jnp.ones((), position.dtype))
        return (values - first) / (last - first)

    def _traced(self, name: str) -> "TracedCurve":
        program, constants = trace(self.fn, jax.ShapeDtypeStruct((), np.float64))
        curve = TracedCurve(constants, program)
        if not is_traced(constants):
            with jax.enable_x64(True), jax.core.eval_context():
                broken = np.asarray(curve._is_broken())
            message = "its custom membership must be finite and increasing on [0, 1]. Mend the function."
            enforce([Rule(broken, message)], "Goal", name)
        return curve


@pytree
class TracedCurve(Membership):
    """A `Custom` curve with its numbers taken out of the function."""

    constants: tuple[Array, ...]
    program: Program = static()

    def _raw(self, position: Array) -> Array:
        return self.program(self.constants, position)[0]

    def _degree(self, position: Array) -> Array:
        return Custom(self._raw)._degree(position)

    def _derivatives(self, position: Array) -> tuple[Array, Array]:
        return super()._derivatives(jnp.clip(position, _EDGE, math.nextafter(1, 0)))

    def _is_broken(self) -> Array:
        values = jax.vmap(self._raw)(jnp.linspace(0.0, 1.0, 65))
        rise = values[-1] - values[0]
        return ~(jnp.isfinite(rise) & (rise > 0) & jnp.all(jnp.diff(values) >= -1e-12 * rise))
