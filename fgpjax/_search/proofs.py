"""What a node's multipliers prove, by the verdict's own bound. The solver's word closes no node of a convex search."""

from typing import NamedTuple

from .._base.arrays import Flag, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.status import Status
from .._base.trees import replace
from .._formulation.functions import StageFunctions
from .._formulation.stages import Stages
from .._formulation.yardstick import ARITHMETIC, own_size
from .._solver.duality import tangent
from .._solver.problem import Interval, Result, Stage
from .whole import row_terms

_BLURRED = 1e-9  # a scaled bound with this much rounding in it cannot tell a tie from a win


class Proof(NamedTuple):
    most: Scalar  # the level's scaled value cannot be higher in this node
    refutes: Flag  # the node holds no plan
    error: Scalar  # what the level would gain if the priced rows were met exactly
    is_blurred: Flag  # by huge multipliers
    slope: PerVariable  # of the Lagrangian, worked out afresh from the multipliers

    def confirm(self, result: Result) -> Result:
        """The result with only as much of each reduced gradient as is true, since those fix and cut variables."""
        reduced = xp.clip(result.reduced_gradient, xp.minimum(self.slope, 0), xp.maximum(self.slope, 0))
        return replace(result, reduced_gradient=reduced)


def node_proof(stages: Stages, stage: Stage[StageFunctions], result: Result) -> Proof:
    """Where no proof is possible, a local optimum stands in for the bound, and a local conflict for the ray."""
    point = result.point
    is_solved = result.status == Status.SOLVED
    if not stage.convex:
        most = xp.where(is_solved, -xp.sum(stage.functions.objective(point)), xp.inf)
        refutes = result.status == Status.INFEASIBLE
        return Proof(most, refutes, error=xp.zeros(()), is_blurred=xp.array(False), slope=result.reduced_gradient)
    line = tangent(stage, point, _telling_multipliers(stage, result), result.is_ray)
    lower = xp.maximum(stage.box.lower, stages.implied.lower)
    upper = xp.minimum(stage.box.upper, stages.implied.upper)
    near = own_size(stages.problem, stages.located(point)) / stages.scale
    least = line.least(point, Interval(lower, upper), near)
    rounding = ARITHMETIC * xp.abs(result.multipliers) @ row_terms(stages, point)
    own_rounding = ARITHMETIC * line.slope_terms @ xp.abs(point)
    is_blurred = (own_rounding > _BLURRED) & ~result.is_ray
    return Proof(
        most=xp.where(result.is_ray, xp.inf, own_rounding - least),
        refutes=result.is_ray & (least > rounding),
        error=xp.where(is_solved & ~is_blurred, -xp.sum(line.held), 0),
        is_blurred=is_blurred,
        slope=line.slope,
    )


def _telling_multipliers(stage: Stage[StageFunctions], result: Result) -> PerRow:
    """Any multipliers give a bound. That of a row whose variables are all fixed may be huge, and adds only rounding."""
    slopes = stage.functions.jacobian(result.point).map(xp.abs)
    can_move = slopes.times(1.0 * (stage.box.lower < stage.box.upper)) > 0
    if (cones := stage.box.cones) is not None:  # a tail that cannot move still holds its head up
        can_move = can_move | cones.rows.mask(len(can_move))
    return xp.where(can_move | result.is_ray, result.multipliers, 0)
