"""What a membership owes, and what it gets for that."""

import abc
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import jax
from jax import Array, lax
from numpy.typing import ArrayLike

from ..._base.backend import xp
from ..._base.extensible import Extensible
from ..._base.loops import bisect
from ..rules import Rule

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
