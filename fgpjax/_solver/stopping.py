"""When a solve stops, and what it then hands over.

It stops as solved when both KKT residuals are small. It stops as infeasible when the multipliers' step is a ray
that passes Farkas' test, or when a convex objective is seen to lie above a cutoff.
"""

from .._base.arrays import Flag, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.status import RUNNING, Status
from .._base.trees import pytree
from .certificates import Residual, is_infeasible, kkt_residual, lower_bound, ray_of
from .matrices import Matrix, row_norms
from .problem import Effort, Result, Stage, largest, projected
from .subproblem import HIGHEST_PENALTY, USUAL_PENALTY, Position, Subproblem

_POLISHING_STEPS = 25  # spent on an aim that is finer than what is accepted, once that is met
_SURE_MULTIPLE = 100.0  # a multiplier is surely not zero above this many residuals, plus the tolerance

# A curved row is measured by the length of its gradient, within these limits, as that can vanish or blow up.
_SHORTEST_ROW = 1e-4
_LONGEST_ROW = 1e3


@pytree
class Reading:
    """What is known of the current point."""

    jacobian: Matrix | None  # kept only where it varies
    gradient: PerVariable  # of the objective
    reduced: PerVariable  # and of the Lagrangian
    primal: Scalar
    dual: Scalar
    accepted_at: Scalar  # the step at which the residuals were first acceptable, or the latest if they are not now
    is_ray: Flag
    status: Scalar


def row_lengths(jacobian: Matrix, point: PerVariable) -> PerRow:
    return xp.clip(row_norms(jacobian, xp.ones_like(point)), _SHORTEST_ROW, _LONGEST_ROW)


class Examiner:
    """The tests of one solve. It aims at `effort.tolerance`, and settles for `accepted`."""

    def __init__(
        self, stage: Stage, start: PerVariable, effort: Effort, accepted: float, cutoff: Scalar | None
    ) -> None:
        self.stage = stage
        self.tolerance = effort.tolerance
        self.accepted = accepted
        self.cutoff = cutoff
        self.first_jacobian = stage.functions.jacobian(start)
        self.leeway = effort.leeway_at(start)

    def jacobian_in(self, reading: Reading) -> Matrix:
        return self.first_jacobian if reading.jacobian is None else reading.jacobian

    def blank(self, point: PerVariable) -> Reading:
        """A reading of the right shapes, for the first `read` to replace."""
        return Reading(
            jacobian=None if self.stage.functions.linear_rows else self.first_jacobian,
            gradient=point,
            reduced=point,
            primal=xp.zeros(()),
            dual=xp.zeros(()),
            accepted_at=xp.int32(0),
            is_ray=xp.array(False),
            status=xp.int32(RUNNING),
        )

    def read(self, position: Position, subproblem: Subproblem, penalty: Scalar, old: Reading, steps: Scalar) -> Reading:
        """Measure the residuals at a position, and decide whether to stop there."""
        functions = self.stage.functions
        point = position.point
        is_curved = old.jacobian is not None
        jacobian = functions.jacobian(point) if is_curved else self.first_jacobian
        estimate = subproblem.estimate(position)
        gradient = functions.gradient(point)
        reduced = gradient + jacobian.transposed_times(estimate)

        row_unit = xp.minimum(row_lengths(jacobian, point), 1) if is_curved else 1.0
        primal = largest((estimate - subproblem.multipliers) / subproblem.penalties / row_unit)
        dual = largest(projected(reduced, point, self.stage.box))
        accepted_at = xp.where(xp.maximum(primal, dual) <= self.accepted, old.accepted_at, steps)
        aim = xp.where(steps > accepted_at + _POLISHING_STEPS, self.accepted, self.tolerance)

        conflicts = self._rows_conflict(position, subproblem, jacobian, penalty, row_unit)
        overlooked = xp.maximum(self.leeway, aim)
        is_solved = (dual <= aim) & (primal <= xp.where(conflicts, overlooked, aim))
        is_ray = conflicts & (primal > overlooked)
        is_hopeless = is_ray | self._is_past_cutoff(position, estimate, reduced)
        status = xp.where(is_solved, Status.SOLVED, xp.where(is_hopeless, Status.INFEASIBLE, RUNNING))
        is_finite = xp.isfinite(xp.sum(reduced) + xp.sum(estimate))
        return Reading(
            jacobian=jacobian if is_curved else None,
            gradient=gradient,
            reduced=reduced,
            primal=primal,
            dual=dual,
            accepted_at=accepted_at,
            is_ray=is_ray,
            status=xp.where(is_finite, status, Status.NON_FINITE).astype(xp.int32),
        )

    def _rows_conflict(
        self, position: Position, subproblem: Subproblem, jacobian: Matrix, penalty: Scalar, row_unit: PerRow | float
    ) -> Flag:
        # Rows that stay over the tolerance at the highest penalty only need to be shown to conflict at all.
        margin = xp.where(penalty < HIGHEST_PENALTY, self.tolerance * row_unit, 0)
        estimate = subproblem.estimate(position)
        ray = ray_of(estimate, subproblem)
        conflicts = is_infeasible(self.stage, position, jacobian, estimate, ray, margin, self.tolerance)
        return conflicts & (self.stage.convex | (penalty >= USUAL_PENALTY))

    def _is_past_cutoff(self, position: Position, estimate: PerRow, reduced: PerVariable) -> Flag | bool:
        if self.cutoff is None:
            return False
        return lower_bound(self.stage, position, estimate, reduced, self.tolerance) > self.cutoff

    def result(self, position: Position, subproblem: Subproblem, reading: Reading, steps: Scalar) -> Result:
        """Hand over the last point, with its multipliers cleared of noise."""
        multipliers = subproblem.estimate(position)
        residual, is_verified = self._verified(position.point, multipliers, reading)
        is_unsettled = (reading.status == RUNNING) | ((reading.status == Status.SOLVED) & ~is_verified)
        error = xp.maximum(xp.minimum(residual.primal, self.tolerance), residual.dual)

        ray = ray_of(multipliers, subproblem)
        ray = xp.where(xp.abs(ray) > self.tolerance / _SURE_MULTIPLE * largest(ray), ray, 0)
        multipliers = xp.where(xp.abs(multipliers) > self.tolerance, multipliers, 0)
        return Result(
            point=position.point,
            multipliers=xp.where(reading.is_ray, ray, multipliers),
            reduced_gradient=residual.reduced,
            noise=self.tolerance + _SURE_MULTIPLE * error,
            is_ray=reading.is_ray,
            status=xp.where(is_unsettled, xp.int32(Status.NOT_CONVERGED), reading.status),
            steps=steps,
        )

    def _verified(self, point: PerVariable, multipliers: PerRow, reading: Reading) -> tuple[Residual, Flag]:
        """Check curved rows afresh, since a local optimum has no bound behind it. Linear ones are left to the verdict.

        Those can drift from the point, where XLA works a direction out twice with different rounding. The verdict
        then rejects the plan, and refinement starts from it.
        """
        if self.stage.functions.linear_rows:
            return Residual(reading.primal, reading.dual, reading.reduced), xp.array(True)
        residual = kkt_residual(self.stage, point, multipliers)
        rows_hold = residual.primal <= xp.maximum(self.leeway, self.accepted)
        return residual, rows_hold & (residual.dual <= self.accepted)
