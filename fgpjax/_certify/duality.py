"""What any multipliers prove about a convex problem, however inexact they are (Neumaier and Shcherbina, 2004).

The Lagrangian lies under the objective at every feasible point, and over its own tangent. So the least of that
tangent over the variables' bounds is a bound on the objective. With no objective, a positive least shows that no
point is feasible. Scaling a variable, a row or the objective changes nothing here but the units of the result.
"""

from jax import Array

from .._base.arrays import Flag, PerRow, PerVariable, Scalar, finite_or_zero
from .._base.backend import xp
from .._base.indexing import at
from .._base.trees import pytree, replace
from .._jax.atoms import Atom
from .._problem.atoms import Atoms, PerAtom
from .._problem.functions import StageFunctions
from .._problem.presolve import ratio_ranges
from .._problem.stage import Interval, Stage

# Terms never cancel exactly, and any slope left over would ruin the bound along a variable with no limit. A slope
# that is this small beside the terms that it came from is followed only as far as the plan's own size.
_CANCELLED_SLOPE = 1e-8
_CANCELLED_RAY = 1e-10
_STRICTLY = 0.01  # of those, where less is known of that size

# What is left of a weight in its last digits is no slope. Followed to a far-off target, it would dwarf the level.
_LAST_DIGITS = 2e-15

# Far from the rows' bounds, a bound is a difference of large terms, whose own errors must not pass for a proof.
_DOUBT = 1e-14  # of each
_DOUBT_IN_A_RAY = 1e-6  # which also covers the rounding of the user's numbers, as a true conflict can spare it
_LOST_SLOPE = 4e-16  # of its terms: what rounding may have taken from a ray's slope, if its multipliers are huge


@pytree
class AtomTerms:
    """The Lagrangian's terms in the atoms' arguments, `weight * curve(y) + price * y`, in the user's units."""

    atoms: Atoms
    weights: PerAtom  # 0 if the problem is not convex, where a tangent stands for the curve
    prices: PerAtom

    def least_at(self, bounds: Interval) -> PerAtom:
        """The arguments at which they are least, if they are convex."""
        atoms = self.atoms
        return xp.clip(
            atoms.stationary(-self.prices / self.weights), *map(atoms.arguments, (bounds.lower, bounds.upper))
        )

    def falls(self, point: PerVariable, bounds: Interval, otherwise: PerVariable) -> PerVariable:
        """Exactly, as a curve is far above its tangent. A concave term falls most at one of its ends."""
        atoms = self.atoms
        denominators = atoms.denominators(point)
        here = atoms.arguments(point)
        heights = atoms.jet(here, denominators).value

        def fall_to(there: PerAtom) -> PerAtom:
            fall = self.weights * (heights - atoms.jet(there, denominators).value)
            fall = fall + xp.where(self.prices == 0, 0, self.prices * (here - there))
            has_limit = (there < 0) & (atoms.places.kinds == Atom.EXP)
            return xp.where(xp.isfinite(there) | has_limit, fall, xp.inf)

        to_an_end = xp.maximum(fall_to(atoms.arguments(bounds.lower)), fall_to(atoms.arguments(bounds.upper)))
        falls = xp.where(self.weights * atoms.curvature_signs > 0, fall_to(self.least_at(bounds)), to_an_end)
        return xp.where(
            atoms.on_variables(self.weights * atoms.curvature_signs != 0), atoms.on_variables(falls), otherwise
        )


@pytree
class Tangent:
    """The Lagrangian's tangent at a point."""

    objective: Scalar
    complementarity: PerRow  # each multiplier times its row's distance from the bound on the multiplier's side
    slope: PerVariable  # the reduced gradient
    slope_terms: PerVariable  # the sum of the sizes of the terms that make each slope
    cancelled: Scalar  # the share of those under which a slope is only what they left over
    is_ray: Flag
    terms: AtomTerms | None = None
    denominator_over_floor: Scalar | None = None  # a ratio can gain this many times what its tangent does

    def falls(self, point: PerVariable, bounds: Interval, radius: PerVariable) -> PerVariable:
        """The most that the tangent can fall along each variable. `radius` is the plan's own size."""
        if self.terms is not None:
            bounds = _over_floors(self.terms.atoms, bounds)
        room = xp.where(self.slope > 0, point - bounds.lower, bounds.upper - point)
        room = xp.where(xp.abs(self.slope) <= self.cancelled * self.slope_terms, xp.minimum(room, radius), room)
        lost = _LOST_SLOPE * self.slope_terms * xp.minimum(bounds.upper - bounds.lower, radius)
        falls = xp.where(self.slope == 0, 0, xp.abs(self.slope) * room) + xp.where(self.is_ray, lost, 0)
        return falls if self.terms is None else self.terms.falls(point, bounds, falls)

    def least(self, point: PerVariable, bounds: Interval, radius: PerVariable) -> Scalar:
        """The bound."""
        falls = self.falls(point, bounds, radius)
        least = self.objective + self._doubted_sum(self.complementarity) + self._doubted_sum(-falls)
        if self.denominator_over_floor is not None:
            least = least - (self.denominator_over_floor - 1) * (
                xp.abs(xp.sum(self.complementarity)) + xp.sum(xp.abs(falls))
            )
        return xp.where(xp.isnan(least), -xp.inf, least)

    def _doubted_sum(self, terms: Array) -> Scalar:
        doubt = xp.where(self.is_ray, _DOUBT_IN_A_RAY, _DOUBT)
        return xp.sum(terms * xp.where(terms > 0, 1 - doubt, 1 + doubt))


def tangent(
    stage: Stage, point: PerVariable, multipliers: PerRow, is_ray: Flag, *, strict: Flag | bool = False
) -> Tangent:
    """The tangent with these multipliers. A ray leaves the objective out."""
    functions = stage.functions
    box = stage.box
    active_bound = xp.where(multipliers > 0, box.row_upper, box.row_lower)
    active_bound = active_bound if box.cones is None else box.cones.rows.put(active_bound, box.cones.apex)
    counts = xp.isfinite(active_bound)
    multipliers = xp.where(counts, multipliers, 0)
    gradient = xp.where(is_ray, 0, functions.gradient(point))
    values = functions.rows(point)
    jacobian = functions.jacobian(point)
    if not functions.linear_rows:  # a row with no multiplier need have no value
        counts = counts & ((multipliers != 0) | xp.isfinite(values))
        jacobian = jacobian.entrywise(
            lambda slope, pull: xp.where(pull == 0, finite_or_zero(slope), slope), (multipliers,)
        )
    if box.cones is not None:
        multipliers = box.cones.balanced(multipliers, jacobian, len(point))
    slope = gradient + jacobian.transposed_times(multipliers)
    line = Tangent(
        objective=xp.where(is_ray, 0, xp.sum(functions.objective(point))),
        complementarity=xp.where(counts, multipliers * (values - active_bound), 0),
        slope=xp.where(xp.abs(slope) < _LAST_DIGITS * xp.abs(gradient), 0, slope),
        slope_terms=xp.abs(gradient) + jacobian.map(xp.abs).transposed_times(xp.abs(multipliers)),
        cancelled=xp.where(is_ray, _CANCELLED_RAY, _CANCELLED_SLOPE) * xp.where(strict, _STRICTLY, 1),
        is_ray=is_ray,
    )
    return _with_atoms(line, stage, point, multipliers) if functions.has_atoms else line


def _with_atoms(line: Tangent, stage: Stage[StageFunctions], point: PerVariable, multipliers: PerRow) -> Tangent:
    functions = stage.functions
    atoms = functions.atoms
    assert atoms is not None
    places = atoms.places
    multipliers = multipliers[: functions.layout.shape[0]]
    prices = functions.linear.transposed_times(multipliers)[places.variables] / atoms.units
    line = replace(line, terms=AtomTerms(atoms, xp.where(atoms.is_convex, atoms.weights(multipliers), 0), prices))
    if not len(places.denominators):
        return line

    # A ratio passes its value at the point just where its tangent does, though faster if its denominator falls. A ray
    # must rule out the plans with a worse value too, so its tangent is at the end of the ratio's range.
    pulls = multipliers[places.ratio_rows]
    ranges = ratio_ranges(functions, stage.box)
    turns = pulls * atoms.dinkelbach_correction(point, xp.where(pulls < 0, ranges.lower, ranges.upper))
    slope = at(line.slope)[places.denominators].add(xp.where(line.is_ray & (pulls != 0), turns, 0))
    counts = (pulls != 0) & (atoms.floors > 0) & ~line.is_ray
    return replace(
        line,
        slope=slope,
        denominator_over_floor=xp.max(xp.where(counts, atoms.denominators(point) / atoms.floors, 1), initial=1),
    )


def _over_floors(atoms: Atoms, bounds: Interval) -> Interval:
    own = atoms.places.denominators
    floors = xp.minimum((atoms.floors - atoms.origin[own]) / atoms.scale[own], bounds.upper[own])
    return Interval(at(bounds.lower)[own].max(floors), bounds.upper)
