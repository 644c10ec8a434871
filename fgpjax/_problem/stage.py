"""One level's optimisation problem in scaled units, which is a `Stage`, and the `Result` of solving it."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from .._base.arrays import Flag, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.trees import choose, pytree, static
from .cones import Cones
from .matrices import Matrix, Product


class Functions(Protocol):
    """A separable objective to minimise, and the rows that constrain it, all scaled. It is a pytree."""

    @property
    def linear_objective(self) -> bool: ...

    @property
    def linear_rows(self) -> bool: ...

    @property
    def has_atoms(self) -> bool:
        """Whether its curvatures are the user's own, and so may be of any size."""

    @property
    def varying_rows(self) -> np.ndarray:
        """Flags for those that are not linear, with none for any pins."""

    @property
    def vertex_optima(self) -> bool:
        """Whether the rows are linear and the objective concave."""

    @property
    def curved_variables(self) -> slice:
        """Outside these the objective is linear."""

    def curvature_growth(self) -> PerVariable | None:
        """A bound on the slope of the logarithm of the objective's curvature, if one is known."""

    def objective(self, point: PerVariable) -> PerVariable:
        """Its terms."""

    def gradient(self, point: PerVariable) -> PerVariable: ...

    def rows(self, point: PerVariable) -> PerRow: ...

    def jacobian(self, point: PerVariable) -> Matrix: ...

    def curvature(self, point: PerVariable, multipliers: PerRow) -> PerVariable:
        """The part of the Lagrangian's Hessian that is known to be diagonal."""

    def coupling(self, point: PerVariable, multipliers: PerRow) -> Product | None:
        """The product with the rest of that Hessian, if there is any."""


F_co = TypeVar("F_co", bound=Functions, covariant=True)


@pytree
class Interval:
    """Two ends for each of some quantities."""

    lower: jax.Array
    upper: jax.Array

    def clip(self, values: jax.Array | float) -> jax.Array:
        return xp.clip(values, self.lower, self.upper)

    def surrounds(self, values: jax.Array) -> jax.Array:
        """Which values are strictly inside."""
        return (values > self.lower) & (values < self.upper)


# A bound may miss a whole number, as 0.1 * 30 does.
_NEARLY_WHOLE = 1e-9
_LAST_DIGITS = 1e-15  # of a large bound's size
_FARTHEST = 0.25  # so that no bound is taken for the whole number past it


@pytree
class Congruence:
    """A whole variable is `residue` plus a multiple of `stride`. A continuous one has the stride 0."""

    stride: PerVariable
    residue: PerVariable

    @staticmethod
    def plain(integer: np.ndarray) -> "Congruence":
        return Congruence(xp.asarray(1.0 * integer), xp.zeros(len(integer)))

    def inward(self, bounds: Interval) -> Interval:
        """Bounds rounded in to the nearest values that the variables can take."""
        step = xp.maximum(self.stride, 1)
        first = self.residue + step * xp.ceil((ceiling(bounds.lower) - self.residue) / step)
        last = self.residue + step * xp.floor((-ceiling(-bounds.upper) - self.residue) / step)
        return choose(self.stride > 0, Interval(first, last), bounds)


def ceiling(bound: jax.Array) -> jax.Array:
    """`ceil`, but a bound that misses a whole number by rounding alone is that number."""
    return xp.ceil(bound - xp.clip(_LAST_DIGITS * xp.abs(bound), _NEARLY_WHOLE, _FARTHEST))


@pytree
class Box:
    """Bounds on the variables and on the rows, and cones. The bounds of a cone's rows only say what it implies."""

    lower: PerVariable
    upper: PerVariable
    row_lower: PerRow
    row_upper: PerRow
    cones: Cones | None = None

    @property
    def rows(self) -> Interval:
        return Interval(self.row_lower, self.row_upper)

    @property
    def is_empty(self) -> Flag:
        return xp.any(self.lower > self.upper) | xp.any(self.row_lower > self.row_upper)

    def miss(self, values: PerRow) -> PerRow:
        """How far each row is outside its bounds."""
        return xp.abs(values - xp.clip(values, self.row_lower, self.row_upper))


@pytree
class Stage(Generic[F_co]):
    """Minimise the objective within the box."""

    functions: F_co
    box: Box
    convex: bool = static()

    @property
    def is_polyhedral(self) -> bool:
        return self.functions.linear_rows and self.box.cones is None

    def hessian(self, point: PerVariable, multipliers: PerRow) -> tuple[PerVariable, Product | None]:
        """The Lagrangian's Hessian, as a non-negative diagonal and a product with whatever that leaves out."""
        curvature = self.functions.curvature(point, multipliers)
        coupling = self.functions.coupling(point, multipliers)
        ends_at_vertex = self.functions.vertex_optima and self.box.cones is None
        if self.convex or ends_at_vertex:  # where negative curvature has no direction to act in
            return xp.maximum(curvature, 0), coupling
        falling = xp.minimum(curvature, 0)
        return curvature - falling, lambda step: falling * step + (0 if coupling is None else coupling(step))


class Face(NamedTuple):
    """The bound that each variable and each row is on: -1 for its lower, 1 for its upper, or 0 for neither."""

    variables: PerVariable
    rows: PerRow


class Optimum(NamedTuple):
    """A point and its multipliers, which may carry tangents."""

    point: PerVariable
    multipliers: PerRow


@pytree
class Result:
    """The end of a solve. A multiplier is positive at a row's upper bound, and negative at its lower.

    If the rows were found to conflict, the multipliers are the ray that shows it.
    """

    point: PerVariable
    multipliers: PerRow
    reduced_gradient: PerVariable  # of the Lagrangian
    noise: Scalar  # a multiplier or a reduced gradient under this may be the solver's own error
    is_ray: Flag
    status: Scalar
    steps: Scalar

    @property
    def optimum(self) -> Optimum:
        return Optimum(self.point, self.multipliers)

    @property
    def binding(self) -> Face:
        """The bounds that surely hold the objective back."""

        def side(force: jax.Array) -> jax.Array:
            return xp.where(xp.abs(force) > self.noise, xp.sign(force), 0)

        return Face(side(-self.reduced_gradient), side(self.multipliers))


def projected(gradient: PerVariable, point: PerVariable, box: Box) -> PerVariable:
    """The gradient without the parts that push a variable against its bound."""
    blocked = ((point <= box.lower) & (gradient > 0)) | ((point >= box.upper) & (gradient < 0))
    return xp.where(blocked, 0, gradient)


def largest(vector: jax.Array) -> Scalar:
    """The infinity norm."""
    return xp.max(xp.abs(vector))
