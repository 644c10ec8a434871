"""What the stage solver is given, and what it gives back."""

from typing import Generic, Protocol, TypeVar

import jax.numpy as jnp

from .._numbers import Array
from .._trees import pytree, static
from .matrices import Matrix
from .newton import Product


class Functions(Protocol):
    """A separable objective to minimise, and the rows that constrain it, all scaled. It is a pytree."""

    @property
    def linear_objective(self) -> bool: ...

    @property
    def linear_rows(self) -> bool: ...

    @property
    def vertex_optima(self) -> bool:
        """Whether the rows are linear and the objective concave."""

    def curvature_growth(self) -> Array | None:
        """For each variable, a bound on the slope of the logarithm of the objective's curvature, if one is known."""

    def objective(self, point: Array) -> Array:
        """One term per variable."""

    def gradient(self, point: Array) -> Array: ...

    def rows(self, point: Array) -> Array: ...

    def jacobian(self, point: Array) -> Matrix: ...

    def curvature(self, point: Array, multipliers: Array) -> Array:
        """The part of the Lagrangian's Hessian that is known to be diagonal."""

    def coupling(self, point: Array, multipliers: Array) -> Product | None:
        """The product with the rest of that Hessian, if there is any."""


F = TypeVar("F", bound=Functions)


@pytree
class Box:
    """Bounds on the variables and on the rows."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


@pytree
class Problem(Generic[F]):
    """Minimise the objective within the box."""

    functions: F
    box: Box
    convex: bool = static()

    def hessian(self, point: Array, multipliers: Array) -> tuple[Array, Product | None]:
        """The Lagrangian's Hessian, as a non-negative diagonal and a product with whatever that leaves out."""
        curvature = self.functions.curvature(point, multipliers)
        coupling = self.functions.coupling(point, multipliers)
        if self.convex or self.functions.vertex_optima:  # at a vertex, negative curvature has no direction to act in
            return jnp.maximum(curvature, 0), coupling
        falling = jnp.minimum(curvature, 0)
        return curvature - falling, lambda step: falling * step + (0 if coupling is None else coupling(step))


@pytree
class Start:
    """Where a solve begins. A start close to the answer can take a high penalty at once."""

    point: Array
    multipliers: Array
    penalty: Array


@pytree
class Result:
    """The end of a solve. A multiplier is positive at a row's upper bound, and negative at its lower."""

    point: Array
    multipliers: Array
    reduced_gradient: Array  # of the Lagrangian
    residual: Array  # the larger KKT residual
    status: Array
    steps: Array


# A multiplier counts as non-zero above this many residuals, and never under the floor, which is rounding.
_SURE_MULTIPLE, _SURE_FLOOR = 100.0, 1e-9


def binding_sides(result: Result) -> tuple[Array, Array]:
    """For each variable and each row, the bound that surely holds the objective back: -1, 1, or 0 for neither."""
    noise = _SURE_FLOOR + _SURE_MULTIPLE * result.residual

    def side(force: Array) -> Array:
        return jnp.where(jnp.abs(force) > noise, jnp.sign(force), 0)

    return side(-result.reduced_gradient), side(result.multipliers)


def projected(gradient: Array, point: Array, box: Box) -> Array:
    """The gradient without the parts that push a variable against its bound."""
    blocked = ((point <= box.lower) & (gradient > 0)) | ((point >= box.upper) & (gradient < 0))
    return jnp.where(blocked, 0, gradient)


def largest(vector: Array) -> Array:
    """The infinity norm."""
    return jnp.max(jnp.abs(vector))
