"""Sequential quadratic programming by pivots, for a stage whose rows hold atoms.

Each major iteration makes the rows linear at a centre, and puts the Lagrangian's curvature into the objective. Atoms
are separable, so that is diagonal, and the simplex takes it with superbasic variables. A quadratic objective is solved
in one iteration. For a ratio this is Dinkelbach's method (1967), scaled as by Crouzeix, Ferland and Schaible (1985).

A trust region keeps each curve but a square near its centre. There is no line search: whatever does not settle is left
to the augmented Lagrangian.
"""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from ..._base.arrays import Flag, PerCurve, PerRow, PerVariable, Scalar, inverse
from ..._base.backend import xp
from ..._base.indexing import at
from ..._base.loops import while_loop
from ..._base.status import RUNNING, Status
from ..._base.trees import choose, pytree, replace, take
from ..._jax.atoms import Atom
from ..._problem.atoms import PerAtom
from ..._problem.functions import StageFunctions
from ..._problem.levels import Objectives
from ..._problem.matrices import Dense
from ..._problem.presolve import ratio_ranges
from ..._problem.stage import Box, Interval, Result, Stage, largest
from ..attempt import Effort
from .engine import SimplexStart, simplex
from .tableau import FINEST, Basis, with_new_rows

_MOST_ITERATIONS = 100  # a fourth power takes 60 to get to 0

_IDLE_WEIGHT = 1.0  # a first guess at the multiplier of a row that the objective says nothing of
_DECAY = 1e-4, 0.5  # the least and the most that an iteration leaves of a weight, if the Lagrangian gives none
_STIFFEST = 1e12

# The trust region's radius is the logarithm of a factor, or for an exponential a distance.
_RADIUS = np.log(10)
_WIDENING = 4.0  # after a conflict. It doubles after a step that it cut short.
_WIDEST = 40.0  # a wider one is none

_SETTLED = 0.01  # of the tolerance, for the Lagrangian's gradient
_ROUNDING = 4e-15  # of the largest change in it, which hides a slight curvature's
_STRAIGHT = 1e-13  # and for the error of a linear row that binds


@pytree
class _Model:
    """A stage's `Functions` near a centre: its rows are linear, and its objective has a diagonal quadratic as well."""

    gain: PerVariable
    curve_gain: PerCurve
    inner: StageFunctions
    linear: Dense
    centre: PerVariable
    stiffness: PerVariable
    has_atoms = True

    @property
    def linear_objective(self) -> bool:
        assert self.inner.atoms is not None
        return self.inner.linear_objective and not self.inner.atoms.places.curves

    @property
    def curved_variables(self) -> slice:
        return slice(0, len(self.centre))

    def rows(self, point: PerVariable) -> PerRow:
        return self.linear.times(point)

    def gradient(self, point: PerVariable) -> PerVariable:
        return self.inner.gradient(point) + self.stiffness * (point - self.centre)

    def curvature(self, point: PerVariable, multipliers: PerRow) -> PerVariable:
        return self.inner.curvature_of_memberships(point, multipliers) + self.stiffness


class _Centre(NamedTuple):
    """Where the rows are made linear, and how."""

    point: PerVariable
    ratios: Array  # [quotients]: the value at which each is linear
    weights: PerAtom  # in size
    radii: PerVariable


class _Subproblem(NamedTuple):
    model: _Model
    box: Box
    shift: PerRow  # what the model's rows leave out, and their bounds make up for

    def rows(self, point: PerVariable) -> PerRow:
        """Its estimates of the stage's."""
        return self.model.rows(point) + self.shift


class _State(NamedTuple):
    centre: _Centre
    basis: Basis
    result: Result
    iterations: Scalar


def pivot_in_sequence(
    stage: Stage[StageFunctions], start: SimplexStart, effort: Effort, skip: Flag
) -> tuple[Result, Basis]:
    sequence = _Sequence(stage, start, effort)

    def is_running(state: _State) -> Flag:
        return (state.result.status == RUNNING) & (state.iterations < _MOST_ITERATIONS) & ~skip

    _, basis, result, _ = while_loop(is_running, sequence.step, sequence.init())
    return replace(
        result, status=xp.where(result.status == RUNNING, xp.int32(Status.NOT_CONVERGED), result.status)
    ), basis


class _Sequence:
    def __init__(self, stage: Stage[StageFunctions], start: SimplexStart, effort: Effort) -> None:
        assert stage.functions.atoms is not None
        self.functions = stage.functions
        self.box = stage.box
        self.atoms = atoms = stage.functions.atoms
        self.places = places = atoms.places
        self.effort = effort
        curved = xp.append(start.curved[0], places.variables[: places.curves].astype(np.int32))
        self.start = replace(start, curved=curved[None])
        self.ratio_ranges = ratio_ranges(stage.functions, stage.box)

        width = len(stage.box.lower)
        self.is_denominator = np.isin(np.arange(width), places.denominators)
        self.is_trusted = self._flags((Atom.POWER, Atom.EXP, Atom.LOG, Atom.ENTROPY)) | self.is_denominator
        self.is_exponent = self._flags((Atom.EXP,))
        self.is_positive = atoms.on_variables(atoms.is_one_sided) | self.is_denominator

    def _flags(self, kinds: tuple[Atom, ...]) -> np.ndarray:
        return np.isin(np.arange(len(self.box.lower)), self.places.variables[np.isin(self.places.kinds, kinds)])

    def init(self) -> _State:
        """An argument that starts on the edge of its domain is moved in, where it can be."""
        width = len(self.box.lower)
        point = self.start.values[:width]
        zero = -self.atoms.origin / self.atoms.scale
        point = xp.clip(
            xp.where(self.is_positive & (point <= zero + FINEST), zero + 0.5, point), self.box.lower, self.box.upper
        )
        point = self._with_goal_variables_corrected(point, xp.zeros_like(self.box.row_lower, bool), is_free=True)
        centre = _Centre(point, self._ratios_at(point), self._first_weights(point), xp.full(width, _RADIUS))
        zeros = xp.zeros_like(self.box.row_lower)
        blank = Result(point, zeros, xp.zeros(width), xp.zeros(()), xp.array(False), xp.int32(RUNNING), xp.int32(0))
        return _State(centre, self.start.basis, blank, xp.int32(0))

    def _first_weights(self, point: PerVariable) -> PerAtom:
        """A goal's row has the multiplier that balances its own variable's gain, unless the goal is met."""
        sizes = self.functions.linear.map(xp.abs)
        gains = xp.abs(self.functions.gradient(point))
        multipliers = sizes.times(gains) * inverse(sizes.map(xp.square).times(1.0 * (gains > 0)))
        may_fall = xp.isinf(self.box.lower) & (np.arange(len(point)) >= self.functions.first_lifted)
        is_free = (sizes.times(1.0 * may_fall) > 0) & xp.isinf(self.box.row_upper)  # as a later goal with no limit is
        return self._sizes_in(xp.where(multipliers > 0, multipliers, xp.where(is_free, 0, _IDLE_WEIGHT)))

    def _sizes_in(self, rows: PerRow) -> PerAtom:
        """The sum of the sizes of each atom's coefficients, weighted by row."""
        return replace(self.atoms, coefficients=xp.abs(self.atoms.coefficients)).weights(rows)

    def _ratios_at(self, point: PerVariable) -> Array:
        return self.ratio_ranges.clip(self.atoms.jet_at(point).value[self.places.curves :])

    def step(self, state: _State) -> _State:
        centre = state.centre
        subproblem = self._subproblem(centre)
        result, basis = self._pivot(subproblem, state)

        pressure = result.reduced_gradient
        is_held_up = (pressure > 0) & (subproblem.box.lower > self.box.lower + FINEST)
        is_held_down = (pressure < 0) & (subproblem.box.upper < self.box.upper)
        is_cut_short = is_held_up | is_held_down  # by the trust region
        point = self._with_goal_variables_corrected(result.point, result.multipliers != 0, is_free=pressure == 0)
        is_settled = self._is_settled(subproblem, result, point) & ~xp.any(is_cut_short)

        after_conflict = self._after_conflict(centre, result, is_cut_short)
        is_refuted = ~xp.any(is_cut_short) & xp.all(after_conflict.ratios == centre.ratios)
        goes_on = xp.where(result.is_ray, ~is_refuted, (result.status == Status.SOLVED) & ~is_settled)
        decay = self._weight_decay(subproblem, result.point)
        result = replace(
            result,
            point=xp.where(result.is_ray, centre.point, point),
            status=xp.where(goes_on, xp.int32(RUNNING), result.status),
            steps=state.result.steps + result.steps,
        )
        centre = choose(result.is_ray, after_conflict, self._moved(centre, result, is_cut_short, decay))
        return _State(centre, basis, result, state.iterations + 1)

    def _pivot(self, subproblem: _Subproblem, state: _State) -> tuple[Result, Basis]:
        model = subproblem.model
        start = replace(
            self.start,
            basis=with_new_rows(state.basis, model.linear.array, np.flatnonzero(self.functions.varying_rows)),
            is_basic=state.basis.is_basic,
            values=xp.append(model.centre, model.rows(model.centre)),
            dual_costs=xp.where(state.iterations == 0, self.start.dual_costs, model.gradient(model.centre)),
        )
        stage = Stage(cast(StageFunctions, model), subproblem.box, convex=True)
        end = simplex(Objectives.only(stage), start, self.effort, skip=False)
        return take(end.results, 0), end.basis

    def _subproblem(self, centre: _Centre) -> _Subproblem:
        functions = self.functions
        atoms = self.atoms
        point = centre.point
        matrix = functions.jacobian(point).whole()
        if len(self.places.denominators):
            own = self.places.ratio_rows, self.places.denominators
            matrix = at(matrix)[own].add(atoms.dinkelbach_correction(point, centre.ratios))
        shift = functions.rows(point) - matrix @ point
        shift = xp.where(functions.varying_rows, shift, 0)
        stiffness = xp.minimum(centre.weights * xp.abs(atoms.jet_at(point).curvature) * atoms.units**2, _STIFFEST)
        model = _Model(
            functions.gain, functions.curve_gain, functions, Dense(matrix), point, atoms.on_variables(stiffness)
        )
        bounds = self._trust_region(centre)
        rows = self.box.rows
        row_upper = xp.where(rows.upper - rows.lower <= FINEST, rows.lower, rows.upper)  # or steps are spent on a hair
        return _Subproblem(model, Box(bounds.lower, bounds.upper, rows.lower - shift, row_upper - shift), shift)

    def _trust_region(self, centre: _Centre) -> Interval:
        box = self.box
        if not self.is_trusted.any():
            return Interval(box.lower, box.upper)
        scale = self.atoms.scale
        size = xp.abs(self.atoms.origin / scale + centre.point)
        reach = centre.radii * xp.where(self.is_exponent, 1 / scale, 1 + size)
        down = xp.where(self.is_positive, -xp.expm1(-centre.radii) * size, reach)
        up = xp.where(self.is_positive, xp.expm1(centre.radii) * xp.maximum(size, 0.01), reach)
        applies = self.is_trusted & (centre.radii < _WIDEST)
        lower = xp.where(applies, xp.maximum(box.lower, centre.point - down), box.lower)
        return Interval(lower, xp.where(applies, xp.minimum(box.upper, centre.point + up), box.upper))

    def _with_goal_variables_corrected(
        self, point: PerVariable, binds: PerRow, *, is_free: PerVariable | bool
    ) -> PerVariable:
        """Let each goal's own variable make up for its row's error. Pivots might move the plan for that instead."""
        functions = self.functions
        room = functions.rows(point) - self.box.row_lower
        errors = xp.where(functions.varying_rows & xp.isfinite(room) & (binds | (room < 0)), room, 0)
        is_credit = (np.arange(len(point)) >= functions.first_lifted) & is_free
        shares = functions.linear.map(lambda entry: inverse(-entry))
        return xp.clip(point + xp.where(is_credit, shares.transposed_times(errors), 0), self.box.lower, self.box.upper)

    def _is_settled(self, subproblem: _Subproblem, result: Result, point: PerVariable) -> Flag:
        """Whether a point beside the subproblem's optimum is the stage's. An argument is judged by its Newton step."""
        functions = self.functions
        multipliers = result.multipliers
        values = functions.rows(point)
        model = subproblem.model
        linear = subproblem.rows(result.point)
        errors = xp.where(multipliers != 0, xp.abs(values - linear), self.box.miss(values) - self.box.miss(linear))
        rows_hold = errors <= _STRAIGHT * (1 + model.linear.map(xp.abs).times(xp.abs(point)))

        turns = functions.jacobian(point).whole() - model.linear.array
        residual = multipliers @ turns - model.stiffness * (point - model.centre)
        residual = residual + (functions.gradient(point) - functions.gradient(result.point))
        curvature = xp.abs(self.atoms.curvature(point, multipliers))
        least = xp.min(xp.where(curvature > 0, curvature, 1), initial=1)
        allowed = _SETTLED * self.effort.tolerance * xp.where(curvature > 0, curvature * (1 + xp.abs(point)), least)
        is_fixed = self.box.lower == self.box.upper
        rounding = xp.where(curvature > 0, _ROUNDING * largest(model.stiffness * (point - model.centre)), 0)
        return xp.all(rows_hold) & xp.all((xp.abs(residual) + rounding <= allowed) | is_fixed)

    def _weight_decay(self, subproblem: _Subproblem, point: PerVariable) -> PerAtom:
        """The share of its weight with which each atom's next step would about use up the room in its rows."""
        values = self.functions.rows(point)
        errors = xp.abs(values - subproblem.rows(point))  # which grow as the square of the step
        room = xp.minimum(values - self.box.row_lower, self.box.row_upper - values)
        shares = xp.clip(xp.where(room < 0, 1, xp.sqrt(errors * inverse(room))), *_DECAY)
        return self._sizes_in(shares) * inverse(self._sizes_in(xp.ones_like(shares)))

    def _moved(self, old: _Centre, result: Result, is_cut_short: PerVariable, decay: PerAtom) -> _Centre:
        """A denominator of 0 says nothing of its ratio, and is never a centre."""
        atoms = self.atoms
        zero = -atoms.origin / atoms.scale
        has_vanished = self.is_denominator & (result.point - zero <= FINEST * (old.point - zero))
        point = xp.where(has_vanished, old.point, result.point)
        weights = atoms.weights(result.multipliers) * atoms.curvature_signs
        return _Centre(
            point=point,
            ratios=xp.where(has_vanished[self.places.denominators], old.ratios, self._ratios_at(point)),
            weights=xp.where(weights > 0, weights, decay * old.weights),
            radii=xp.where(is_cut_short & ~self.is_denominator, 2 * old.radii, _RADIUS),
        )

    def _after_conflict(self, old: _Centre, ray: Result, is_cut_short: PerVariable) -> _Centre:
        """Only at the end of its range does a ratio's linear row cut off no plan."""
        pulls = ray.multipliers[self.places.ratio_rows]
        ends = xp.where(pulls < 0, self.ratio_ranges.lower, self.ratio_ranges.upper)
        radii = xp.where(xp.any(is_cut_short), _WIDENING * old.radii, old.radii)
        return old._replace(ratios=xp.where((pulls != 0) & xp.isfinite(ends), ends, old.ratios), radii=radii)
