"""A problem's variables and rows as the members of a tableau: how they take their places, and how they leave them."""

from ..._base.arrays import PerVariable, Scalar
from ..._base.backend import xp
from ..._base.status import Status
from ..problem import Result, Stage
from .basis import Basis, PerMember, PerNonbasic
from .tableau import Tableau

FINEST = 1e-13  # a member that is this close to a bound is on it

_NO_PRICE = 1e-12
_FARTHEST_BOUND = 1e3  # a member is not sent to one that is farther, which would cost the others their digits


class Members:
    """Their bounds, by number."""

    def __init__(self, stage: Stage) -> None:
        box = stage.box
        self.functions = stage.functions
        self.width = len(box.lower)
        self.height = len(box.row_lower)
        self.lower = xp.append(box.lower, box.row_lower)
        self.upper = xp.append(box.upper, box.row_upper)
        # A curve's optimum is often between its bounds, where its variable should stay.
        self.curved = slice(0) if stage.functions.linear_objective else stage.functions.curved_variables

    def padded(self, gradient: PerVariable) -> PerMember:
        """A gradient, with zeros for the rows."""
        return xp.pad(gradient, (0, self.height))

    def seated(self, basis: Basis, values: PerMember, prices: PerNonbasic, tolerance: Scalar | float) -> Tableau:
        """Each nonbasic member is put within its bounds and, if it is then on neither, on the one that pays."""
        tableau = Tableau(basis, basis.by_place(xp.stack([values, self.lower, self.upper])))
        nonbasic = slice(self.width)
        lower = tableau.lower[nonbasic]
        upper = tableau.upper[nonbasic]
        at = _snapped(tableau.values[nonbasic], lower, upper, tolerance)
        at = xp.where(xp.isinf(at), xp.clip(0, lower, upper), at)

        numbers = basis.members[nonbasic]
        is_straight = (numbers < (self.curved.start or 0)) | (numbers >= self.curved.stop)
        wall = xp.where(prices > 0, lower, upper)
        pays = (xp.abs(prices) > _NO_PRICE) & (xp.abs(wall - at) < _FARTHEST_BOUND)
        jumps = pays & (at > lower) & (at < upper) & is_straight
        return tableau.with_nonbasic_values(xp.where(jumps, wall, at))

    def polished(self, basis: Basis, values: PerMember) -> PerMember:
        """Take a step of iterative refinement against the true matrix, and put what is nearly on a bound on it."""
        point = values[: self.width]
        errors = values - xp.append(point, self.functions.rows(point))
        refined = values + basis.spread(basis.by_place(errors)[: self.width])
        return _snapped(refined, self.lower, self.upper, FINEST)

    def result(self, values: PerMember, forces: PerMember, status: Scalar, steps: Scalar, noise: Scalar) -> Result:
        """Hand over a point, with its multipliers cleared of noise. Those of a conflict are its ray."""
        is_ray = status == Status.INFEASIBLE
        forces = xp.where(xp.abs(forces) > xp.where(is_ray, _NO_PRICE, noise), forces, 0)
        return Result(
            point=values[: self.width],
            multipliers=-forces[self.width :],
            reduced_gradient=forces[: self.width],
            noise=noise,
            is_ray=is_ray,
            status=status,
            steps=steps,
        )


def _snapped(values: PerMember, lower: PerMember, upper: PerMember, tolerance: Scalar | float) -> PerMember:
    return xp.where(values <= lower + tolerance, lower, xp.where(values >= upper - tolerance, upper, values))
