"""Primal steps for an objective that curves in a few variables (after Murtagh and Saunders, 1978).

A curved variable that is nonbasic and strictly inside its bounds is `superbasic`. Newton steps move all of those at
once, together with an entering column. If that ends at no bound, it changes places with a curved basic variable.
"""

from typing import Annotated, NamedTuple, TypeAlias

from jax import Array

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.batch import Batch
from ..._base.indexing import gather, pick
from ..._base.loops import cond
from ..._problem.record import ABSENT
from ..._problem.stage import Functions, largest
from .. import cholesky
from .tableau import SAFE_PIVOT, BasicSolution, PerNonbasic, PerPlace, WithSlacks, best_of

PerCurved: TypeAlias = Annotated[Array, "[curved variables]"]


_SETTLED = 0.2  # the superbasics wait while their promise is under this share of the best
_LARGE_SYSTEM = 32  # past this size a system of half of it is worth its own code, as few curves are usually superbasic
_LEAST_STRETCH = 0.1  # of a joining column's step, beside the one that it would take alone
_MOST_STRETCH = 1e6
_SLIGHT = 1e-4  # a share of a column's curvature
_RIDGE = 1e-10  # along a straight part of a curve, this sends a Newton step on to the next bound
_FLAT = 1e-22  # a smaller curvature comes of rounding in the tableau
_ROUNDING = 4e-15  # of the largest reduced gradient
_OVERSHOOT = 0.5  # a move is cut short if it would end on a slope this steep, beside the one that it began on
_SHORTEST_CUT = 0.1  # of the move, as a curve may be infinitely steep at its end


class Superbasics:
    """The curved part of an objective. `variables` are those in which it may curve, padded with `ABSENT`."""

    def __init__(self, functions: Functions, variables: PerCurved, point: PerVariable, rows: int) -> None:
        self.functions = functions
        self.point = point
        self.no_multipliers = xp.zeros(rows)
        self.exists = variables != ABSENT
        self.variables = xp.maximum(variables, 0)
        matches = variables[:, None] == xp.arange(len(point), dtype=xp.int32)
        self.is_curved: PerVariable = xp.any(matches, axis=0)
        self.slots = xp.max(xp.where(matches, xp.arange(len(variables), dtype=xp.int32)[:, None], 0), axis=0)

    def reduced(self, basic: BasicSolution) -> PerNonbasic:
        """Its reduced gradient."""
        return self._slopes(self._own(basic, basic.values)) @ self._rates(basic)

    def tolerance_factor(
        self, basic: BasicSolution, straight: PerNonbasic, tolerance: Scalar | float
    ) -> PerNonbasic | None:
        """Where the objective barely curves, a slight slope is far from its minimum. So the tolerance is on the step.

        It is 0 for a column between its bounds that owes its curvature to basic variables, which forces an exchange.
        """
        if not self.functions.has_atoms:
            return None
        at = self._own(basic, basic.values)
        rates = self._rates(basic)
        curvatures = self._curvatures(at)
        total = curvatures @ xp.square(rates)
        own = xp.where(self._places(basic) < basic.basis.width, curvatures, 0) @ rates
        may_exchange = total > SAFE_PIVOT**2 * xp.sum(curvatures) + _RIDGE**2
        is_misplaced = basic.can_rise & basic.can_fall & (own < _SLIGHT * total) & may_exchange
        rounding = _ROUNDING * xp.maximum(largest(xp.where(total > _FLAT, straight, 0)), largest(self._slopes(at)))
        tolerance_factor = xp.where(total > _FLAT, xp.minimum(xp.maximum(total, rounding / tolerance), 1), 1)
        return xp.where(is_misplaced, 0, tolerance_factor)

    def direction(
        self, basic: BasicSolution, reduced: PerNonbasic, improvement: PerNonbasic, entering: PerNonbasic
    ) -> PerNonbasic:
        """Newton's, with its largest entry 1. `entering` is the plain move of one column.

        Once the superbasics promise little, that column joins them. It goes alone if that leaves the system singular.
        """
        rates = self._rates(basic)
        curvatures = xp.maximum(self._curvatures(self._own(basic, basic.values)), 0)
        is_inside = self._own(basic, (basic.values > basic.lower) & (basic.values < basic.upper))
        columns = xp.where(self.exists & is_inside, self._places(basic), ABSENT)
        is_superbasic = xp.any(columns[:, None] == xp.arange(len(reduced), dtype=xp.int32), axis=0)
        joins = xp.max(xp.where(is_superbasic, improvement, 0)) <= _SETTLED * xp.max(improvement)
        is_moving = is_superbasic | (joins & (entering != 0))

        def newton(size: int) -> PerNonbasic:
            return self._newton_step(rates, curvatures, reduced, is_moving, size)

        most = len(self.variables) + 1
        is_few = most > _LARGE_SYSTEM and not isinstance(is_moving, Batch) and xp.sum(is_moving) <= most // 2
        step = cond(is_few, lambda: newton(most // 2), lambda: newton(most))

        stretch = (step @ entering) * (curvatures @ xp.square(rates @ entering)) / -(reduced @ entering)
        goes_alone = joins & ~((stretch > _LEAST_STRETCH) & (stretch < _MOST_STRETCH))
        return xp.where(goes_alone, entering, step / largest(step))

    def _newton_step(
        self, rates: Array, curvatures: PerCurved, reduced: PerNonbasic, is_moving: PerNonbasic, size: int
    ) -> PerNonbasic:
        """The columns that move are packed into a system of some size, which must hold them."""
        numbers = xp.arange(len(reduced), dtype=xp.int32)
        packing = is_moving & (xp.cumsum(is_moving.astype(xp.int32)) == xp.arange(1, size + 1, dtype=xp.int32)[:, None])
        columns = xp.max(xp.where(packing, numbers, ABSENT), axis=1)
        following = xp.where(columns == ABSENT, 0, gather(rates, xp.maximum(columns, 0), axis=1))
        hessian = following.T @ (following * curvatures[:, None])
        ridge = xp.where(xp.diagonal(hessian) > _FLAT, 0, _RIDGE) if self.functions.has_atoms else _RIDGE
        packing = 1.0 * packing
        return cholesky.solve_once(hessian + ridge * xp.eye(size), -(packing @ reduced)) @ packing

    def length(self, basic: BasicSolution, straight: PerNonbasic, motion: PerPlace, most: Scalar) -> Scalar:
        """How far to go: to where the objective's parabola is least, or less if the objective would rise there."""
        at = self._own(basic, basic.values)
        speeds = xp.where(self.exists, self._own(basic, motion), 0)
        straight_slope = straight @ motion[: len(straight)]
        first_slope = straight_slope + self._slopes(at) @ speeds
        curvature = self._curvatures(at) @ xp.square(speeds)
        length = xp.minimum(xp.where(curvature > 0, xp.abs(first_slope) / curvature, xp.inf), most)

        last_slope = straight_slope + self._slopes(at + length * speeds) @ speeds
        share = xp.maximum(first_slope / (first_slope - last_slope), _SHORTEST_CUT)
        return xp.where(last_slope > _OVERSHOOT * xp.abs(first_slope), share * length, length)

    def leaving_row(self, basic: BasicSolution, column: Scalar) -> tuple[Scalar, Flag]:
        """The basic variable that gives a column most curvature, and whether that is far more than its own.

        With the stiffest variables nonbasic, none of them can hide a slight curve from the pricing.
        """
        places = self._places(basic)
        rows = places - basic.basis.width
        speeds = xp.abs(gather(pick(basic.basis.tableau, column, axis=1), xp.maximum(rows, 0)))
        curvatures = xp.where(self.exists, xp.maximum(self._curvatures(self._own(basic, basic.values)), _FLAT), 0)
        stiffest = best_of(xp.where((rows >= 0) & (speeds > SAFE_PIVOT), curvatures * xp.square(speeds), 0))
        own = xp.sum(xp.where(places == column, curvatures, 0))
        return xp.maximum(pick(rows, stiffest.at), 0), own < _SLIGHT * len(rows) * stiffest.score

    def curved_places(self, basic: BasicSolution) -> PerPlace:
        """The variables in which the objective curves here."""
        is_curved = self._curvatures(self._own(basic, basic.values)) > 0
        return xp.any(is_curved[:, None] & (self.variables[:, None] == basic.basis.heading), axis=0)

    def _places(self, basic: BasicSolution) -> PerCurved:
        return gather(basic.basis.places, self.variables)

    def _own(self, basic: BasicSolution, values: PerPlace) -> PerCurved:
        return gather(values, self._places(basic))

    def _rates(self, basic: BasicSolution) -> Array:
        """`[curved variables, nonbasic]`: how fast each moves with each nonbasic variable."""
        basis = basic.basis
        places = self._places(basic)
        if_basic = gather(basis.tableau, xp.maximum(places - basis.width, 0))
        if_nonbasic = 1.0 * (places[:, None] == xp.arange(basis.width, dtype=xp.int32))
        return xp.where((places >= basis.width)[:, None], if_basic, if_nonbasic)

    def _slopes(self, at: PerCurved) -> PerCurved:
        return self._of_curves(self.functions.gradient(self._point_with(at)))

    def _curvatures(self, at: PerCurved) -> PerCurved:
        return self._of_curves(self.functions.curvature(self._point_with(at), self.no_multipliers))

    def _point_with(self, at: PerCurved) -> PerVariable:
        return xp.where(self.is_curved, gather(at, self.slots), self.point)

    def _of_curves(self, values: PerVariable) -> PerCurved:
        return xp.where(self.exists, gather(values, self.variables), 0)


class Objective(NamedTuple):
    """What primal pivots lower."""

    straight: WithSlacks  # the gradient of its linear part
    superbasics: Superbasics | None


def split_objective(functions: Functions, curved: PerCurved, point: PerVariable, rows: int) -> Objective:
    """An objective that may curve in the `curved` variables alone. Any `point` within the bounds will do."""
    gradient = functions.gradient(point)
    if functions.linear_objective or not len(curved):
        return Objective(xp.pad(gradient, (0, rows)), None)
    superbasics = Superbasics(functions, curved, point, rows)
    return Objective(xp.pad(xp.where(superbasics.is_curved, 0, gradient), (0, rows)), superbasics)
