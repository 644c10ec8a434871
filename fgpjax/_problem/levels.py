"""A problem in scaled units, as one `Stage` for each level."""

import dataclasses

import numpy as np
from jax import Array

from .._base.arrays import Numbers, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import stop_gradient, xp
from .._base.indexing import pick
from .._base.trees import pytree, replace
from .curves import Curves
from .functions import StageFunctions
from .record import Problem
from .scaling import Scaling
from .stage import Box, Interval, Stage

_WITHIN_SIGHT = 1e3  # a start that is farther from the origin than this many scales is no help


@pytree
class Region:
    """The plans that are still allowed: a box, and the pins that hold curved directions."""

    box: Box
    pins: Array | None  # [variables, variables]


@pytree
class Objectives:
    """Stages that differ only in their objectives. `objectives[number]` is one."""

    stage: Stage[StageFunctions]  # any of them
    gains: Array  # [objectives, variables]
    curve_gains: Array  # [objectives, curves]

    def __getitem__(self, number: Scalar) -> Stage[StageFunctions]:
        gains = {"gain": pick(self.gains, number), "curve_gain": pick(self.curve_gains, number)}
        return replace(self.stage, functions=replace(self.stage.functions, **gains))

    @staticmethod
    def only(stage: Stage[StageFunctions]) -> "Objectives":
        return Objectives(stage, stage.functions.gain[None], stage.functions.curve_gain[None])


@pytree
class Stages:
    """Every array is scaled, unless it is said to be in the user's units.

    It is a pytree so that compiled code takes these very numbers over from NumPy. Worked out again they would be
    rounded differently, and a bound that should meet another could cross it.
    """

    problem: Problem
    scaling: Scaling
    functions: StageFunctions
    gains: Array  # [levels, variables]
    curve_gains: Array  # [levels, curves]
    shift: PerRow  # of each row, in the user's units
    implied: Interval
    root: Region

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        presolved = problem.presolved
        vars(self).update(
            problem=problem,
            scaling=scaling,
            functions=presolved.functions.in_scaled_units(scaling.origin, scaling.scale, scaling.row_scale),
            gains=problem.gains * scaling.scale / scaling.unit[:, None],
            curve_gains=problem.curve_gains / scaling.unit[:, None],
            shift=presolved.functions.linear.times(scaling.origin),
        )
        implied = Interval(self.scaled(presolved.implied.lower), self.scaled(presolved.implied.upper))
        vars(self).update(implied=implied, root=self._root(presolved.box))

    @property
    def scale(self) -> PerVariable:
        return self.scaling.scale

    def _root(self, box: Box) -> Region:
        """The region before any level, from the bounds in the user's units."""
        scaling = self.scaling
        box = Box(
            lower=self.scaled(box.lower),
            upper=self.scaled(box.upper),
            row_lower=(box.row_lower - scaling.spare - self.shift) * scaling.row_scale,
            row_upper=(box.row_upper + scaling.spare - self.shift) * scaling.row_scale,
            cones=box.cones and box.cones.in_scaled_units(self.shift, scaling.row_scale),
        )
        if not self.problem.has_pins:
            return Region(box, None)
        width = self.problem.width
        box = replace(box, row_lower=xp.pad(box.row_lower, (0, width)), row_upper=xp.pad(box.row_upper, (0, width)))
        return Region(box, xp.zeros((width, width)))

    def scaled(self, point: PerVariable) -> PerVariable:
        """A point that is given in the user's units."""
        return (point - self.scaling.origin) / self.scale

    def located(self, point: PerVariable) -> PerVariable:
        """Undo `scaled`."""
        return self.scaling.origin + point * self.scale

    def unscaled(self, point: PerVariable) -> PerVariable:
        """A point in the user's units, exactly on a bound or a whole number where it should be."""
        given = self.problem.presolved.box
        box = self.root.box
        inside = xp.clip(self.located(point), given.lower, given.upper)
        placed = xp.where(point <= box.lower, given.lower, xp.where(point >= box.upper, given.upper, inside))
        is_whole = self.problem.integer
        return xp.where(is_whole, xp.round(placed), placed) if is_whole.any() else placed

    def per_row(self, values: Numbers, on_pins: float) -> PerRow:
        """One value per row of the problem, followed by one for each pin."""
        return xp.pad(values, (0, len(self.root.box.row_lower) - len(values)), constant_values=on_pins)

    @property
    def multiplier_units(self) -> Array:
        """`[levels, rows]`: what turns a multiplier into the user's units."""
        return self.per_row(self.scaling.row_scale, 1.0) * self.scaling.unit[:, None]

    def is_in_sight(self, point: PerVariable) -> PerVariable:
        """Which entries of a point are worth starting from. In a nonlinear model all are: they pick a basin."""
        return xp.abs(point) < (_WITHIN_SIGHT if self.problem.is_explicit else np.inf)

    def stage(self, level: Scalar, region: Region, curves: Curves | None = None) -> Stage[StageFunctions]:
        """One level within a region, with the true curves or with a relaxation of them."""
        functions = dataclasses.replace(
            self.functions,
            gain=pick(self.gains, level),
            curve_gain=pick(self.curve_gains, level),
            curves=curves or self.functions.curves,
            pins=region.pins,
        )
        convex = self.problem.provable and (self.problem.curves_are_convex or curves is not None)
        return Stage(functions, region.box, convex)

    @property
    def objectives(self) -> Objectives:
        """All the levels, within the root region."""
        return Objectives(self.stage(xp.int32(0), self.root), self.gains, self.curve_gains)

    def values(self, point: PerVariable) -> PerLevel:
        """Every level's value at a point. `level_values` puts them in the user's units."""
        lifted = slice(self.functions.first_lifted, None)
        return self.gains[:, lifted] @ point[lifted] + self.curve_gains @ self.functions.curves_at(point).value

    def ceilings(self, box: Box) -> PerLevel:
        """The most that each level can be within a box."""
        endless = xp.isinf(box.upper)
        has_none = xp.any(endless & (self.gains > 0), axis=1)
        return xp.where(has_none, xp.inf, self.values(xp.where(endless, 0, box.upper)))

    def level_values(self, values: PerLevel) -> PerLevel:
        """Scaled level values in the user's units."""
        return values * self.scaling.unit + self.problem.gains @ self.scaling.origin

    def at_targets(self, point: PerVariable, level: Scalar) -> PerVariable:
        """A point with a level's own variables at the top. That saves steps, and a convex curve can be flat at 0."""
        gain = pick(self.gains, level) + self.functions.on_variables(pick(self.curve_gains, level))
        top = stop_gradient(self.root.box.upper)
        return xp.where((gain > 0) & self.is_in_sight(top) & (self.problem.box.upper <= 1), top, point)
