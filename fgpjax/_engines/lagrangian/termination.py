"""When a solve stops, and what it then hands over.

It stops as solved when both KKT residuals are small. It stops as infeasible when the multipliers' step is a ray
that passes Farkas' test, or when a convex objective is seen to lie above a cutoff.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import Flag, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.status import RUNNING, Status
from ..._base.trees import pytree
from ..._problem.matrices import Matrix, row_norms
from ..._problem.stage import Box, Result, Stage, largest, projected
from ..attempt import Effort
from .cones import Strain, room_at
from .subproblem import HIGHEST_PENALTY, ROUNDING, USUAL_PENALTY, Position, Subproblem, rounding

_POLISHING_STEPS = 25  # spent on an aim that is finer than what is accepted, once that is met
_SURE_MULTIPLE = 100.0  # a multiplier is surely not zero above this many residuals, plus the tolerance

# A curved row is measured by the length of its gradient, within these limits, as that can vanish or blow up.
_SHORTEST_ROW = 1e-4
_LONGEST_ROW = 1e3


class Residual(NamedTuple):
    primal: Scalar  # of the bounds, the rows, and the complementarity of the multipliers
    dual: Scalar
    reduced: PerVariable  # the Lagrangian's gradient


@pytree
class Iterate:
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


class Termination:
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

    def jacobian_in(self, iterate: Iterate) -> Matrix:
        return self.first_jacobian if iterate.jacobian is None else iterate.jacobian

    def blank(self, point: PerVariable) -> Iterate:
        """A reading of the right shapes, for the first `read` to replace."""
        return Iterate(
            jacobian=None if self.stage.functions.linear_rows else jax.tree.map(xp.zeros_like, self.first_jacobian),
            gradient=xp.zeros_like(point),
            reduced=xp.zeros_like(point),
            primal=xp.zeros(()),
            dual=xp.zeros(()),
            accepted_at=xp.int32(0),
            is_ray=xp.array(False),
            status=xp.int32(RUNNING),
        )

    def read(self, position: Position, subproblem: Subproblem, penalty: Scalar, old: Iterate, steps: Scalar) -> Iterate:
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
        return Iterate(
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

    def result(self, position: Position, subproblem: Subproblem, iterate: Iterate, steps: Scalar) -> Result:
        """Hand over the last point, with its multipliers cleared of noise."""
        multipliers = subproblem.estimate(position)
        residual, is_verified = self._verified(position.point, multipliers, iterate)
        is_unsettled = (iterate.status == RUNNING) | ((iterate.status == Status.SOLVED) & ~is_verified)
        error = xp.maximum(xp.minimum(residual.primal, self.tolerance), residual.dual)

        ray = ray_of(multipliers, subproblem)
        ray = xp.where(xp.abs(ray) > self.tolerance / _SURE_MULTIPLE * largest(ray), ray, 0)
        multipliers = xp.where(xp.abs(multipliers) > self.tolerance, multipliers, 0)
        return Result(
            point=position.point,
            multipliers=xp.where(iterate.is_ray, ray, multipliers),
            reduced_gradient=residual.reduced,
            noise=self.tolerance + _SURE_MULTIPLE * error,
            is_ray=iterate.is_ray,
            status=xp.where(is_unsettled, xp.int32(Status.NOT_CONVERGED), iterate.status),
            steps=steps,
        )

    def _verified(self, point: PerVariable, multipliers: PerRow, iterate: Iterate) -> tuple[Residual, Flag]:
        """Check curved rows afresh, since a local optimum has no bound behind it. The certificate checks linear ones.

        Those can drift from the point, where XLA works a direction out twice with different rounding. The certificate
        then rejects the plan, and refinement starts from it.
        """
        if self.stage.functions.linear_rows:
            return Residual(iterate.primal, iterate.dual, iterate.reduced), xp.array(True)
        residual = kkt_residual(self.stage, point, multipliers)
        rows_hold = residual.primal <= xp.maximum(self.leeway, self.accepted)
        return residual, rows_hold & (residual.dual <= self.accepted)


# The signs on which a solve stops: optimality, a bound, or a conflict. They propose, and the certificate proves.


_FAR = 1e7  # a variable with this much room has no bound to speak of
_NEAR = 1e2  # a non-convex problem is stuck if its linear model has no feasible point within this
_PARALLEL = 0.1  # rows that cancel to this share of the tolerance are taken to cancel
_SMALLEST_GAP = 1e-12  # under this, a gap between rows may be rounding


def kkt_residual(stage: Stage, point: PerVariable, multipliers: PerRow) -> Residual:
    """The residuals of the KKT conditions, evaluated afresh."""
    box = stage.box
    functions = stage.functions
    values = functions.rows(point)
    reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
    miss = xp.abs(values - xp.clip(values + multipliers, box.row_lower, box.row_upper))
    if (cones := box.cones) is not None:
        offsets = values - box.row_lower
        strain = Strain.of(cones.rows, multipliers, xp.ones_like(values), offsets, room_at(cones.rows, offsets))
        steps = cones.rows.put(multipliers, strain.projected(cones.rows)) - multipliers
        miss = cones.rows.put_where(~cones.is_held, miss, cones.rows.split(xp.abs(steps)))
    of_rows = xp.max(miss - rounding(point, values + multipliers))
    of_bounds = largest(point - xp.clip(point, box.lower, box.upper))
    return Residual(xp.maximum(of_rows, of_bounds), largest(projected(reduced, point, box)), reduced)


def lower_bound(
    stage: Stage, position: Position, multipliers: PerRow, reduced: PerVariable, tolerance: Scalar
) -> Scalar:
    """A value that a convex objective cannot go under, valid however far the point is from optimal.

    It is the least of the Lagrangian's tangent over the box. A slope within the tolerance counts as
    zero along a variable with no bound.
    """
    room = _room(reduced, position.point, stage.box)
    is_level = xp.abs(reduced) <= xp.where(room > _FAR, tolerance, 0)
    fall = xp.where(is_level, 0, xp.abs(reduced) * room)
    return xp.sum(stage.functions.objective(position.point) - fall) + _held_rows(position, multipliers)


def ray_of(estimate: PerRow, subproblem: Subproblem) -> PerRow:
    """The multipliers' step, where it leads away from zero or, for an open cone, within the polar cone."""
    step = estimate - subproblem.multipliers
    ray = xp.where(step * estimate > 0, step, 0)
    if (cones := subproblem.cones) is None:
        return ray
    return cones.rows.put_where(~cones.is_held, ray, cones.rows.split(cones.admissible(step)))


def is_infeasible(
    stage: Stage,
    position: Position,
    jacobian: Matrix,
    estimate: PerRow,
    ray: PerRow,
    margin: PerRow,
    tolerance: Scalar,
) -> Flag:
    """Farkas' test: whether a ray blends the rows into one that every point of the box breaks by over `margin`."""
    blend = jacobian.transposed_times(ray)
    room = _room(blend, position.point, stage.box)
    reach = room
    if not stage.convex:  # only the variables of a curved row are held to the surroundings
        is_varying = stage.functions.varying_rows
        is_local = xp.any(xp.where(is_varying, ray[: len(is_varying)], 0) != 0)
        is_plan = np.arange(len(room)) < stage.functions.curved_variables.stop
        reach = xp.where(is_local & (room > 0) & (is_plan | xp.isfinite(room)), _NEAR, room)
    noise = _PARALLEL * tolerance * largest(ray) + ROUNDING * largest(estimate)
    repair = xp.sum(xp.where(xp.abs(blend) > noise, xp.abs(blend) * reach, 0))
    required = xp.sum(xp.abs(ray) * xp.maximum(margin, _SMALLEST_GAP))
    return _held_rows(position, ray) - repair > required


def _held_rows(position: Position, multipliers: PerRow) -> Scalar:
    """The sum of each multiplier times its row's distance from the bound on its side."""
    distance = xp.where(multipliers > 0, position.over_upper, xp.where(multipliers < 0, position.over_lower, 0))
    return xp.sum(multipliers * distance)


def _room(gradient: PerVariable, point: PerVariable, box: Box) -> PerVariable:
    """How far each variable can go downhill."""
    return xp.where(gradient > 0, point - box.lower, box.upper - point)
