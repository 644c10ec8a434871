"""How a relaxation's solution falls short of being a plan, and where to split its node.

Each kind of interval has its own band of urgency. A broken choice (over 2) is split before a fractional number
(1 to 2), and that before an overrated curve (under 1).
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._base.arrays import Flag, PerCurve, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.indexing import at
from ..._base.trees import choose, replace, take
from ..._problem.functions import StageFunctions
from ..._problem.stage import Box, Interval, Result, Stage
from .nodes import Node, Space
from .rounding import FRACTIONAL, rounding_violations

_HOLDS = 1e-8  # a scaled violation that the solver's own error can explain
_LAST_RESORT = 1e-30  # an urgency under that of any violation

# Cutting a curve.
_BESIDE = 1e-4  # it is cut this far from the point; an envelope twice as wide is exact to within the tolerance
_SMALL_TREE = 6  # intervals; with so few, the extra cuts cost more than they save
_LEAST_SHARE = 0.01  # of its interval, for the smaller child


class Splits(NamedTuple):
    """Each is `[intervals]`."""

    urgency: Array  # how much it needs splitting, or 0
    top: Array  # of the lower child
    go_up: Array  # whether the upper child is the more promising
    nearest: Array  # the value to settle on

    @property
    def most_urgent(self) -> Scalar:
        return xp.argmax(self.urgency).astype(xp.int32)


class Violations(NamedTuple):
    is_plan: Flag  # the point is one, though the relaxation may overrate it
    splits: Splits
    settled: Node  # the nearest whole numbers and options
    is_fractional: Array  # [integers]: plainly not whole

    @property
    def can_split(self) -> Flag:
        return xp.any(self.splits.urgency > 0)


def find_violations(
    space: Space, node: Node, box: Box, stage: Stage[StageFunctions], result: Result, gains: PerCurve, tolerance: Scalar
) -> Violations:
    """`box` is the node's, with no face fixed. `gains` weighs the curves, which may be overrated by `tolerance`."""
    whole = slice(len(space.integers))
    curved = slice(len(space.integers), len(space.variables))
    at = space.located(result.point)
    true_rows = replace(stage.functions, curves=space.stages.functions.curves).rows(result.point)

    off, is_whole = rounding_violations(space, box, stage, result, tolerance)
    overrated, rows_hold = _overrating(space, stage, result.point, true_rows, gains, tolerance)
    option, violation = _best_options(space, node, result.point, true_rows)
    kinds = [
        _split_whole_numbers(take(node, whole), at[whole], off),
        _split_curves(space, take(node, curved), at[curved], overrated),
        _split_choices(space.choices_in(node), option, violation),
    ]
    splits = Splits(*map(xp.concatenate, zip(*kinds, strict=True)))
    return Violations(
        is_plan=rows_hold & is_whole & xp.all(violation <= _HOLDS),
        splits=splits._replace(urgency=xp.where(node.lower < node.upper, splits.urgency, 0)),
        settled=choose(space.discrete, Node(splits.nearest, splits.nearest), space.root),
        is_fractional=(off > FRACTIONAL) & space.open_integers(node)[whole],
    )


def with_last_resorts(
    space: Space, node: Node, violations: Violations, is_doubtful: Flag, is_unbounded: Flag
) -> Violations:
    """A doubtful node may be split on any open whole number.

    Only a choice can close a direction that has no end, whatever violations the last point had.
    """
    splits = violations.splits
    urgency = xp.maximum(splits.urgency, xp.where(is_doubtful & space.open_integers(node), _LAST_RESORT, 0))
    if space.stages.problem.may_be_unbounded:
        is_open = (node.lower < node.upper) & (np.arange(space.size) >= len(space.variables))
        urgency = xp.where(is_unbounded, xp.where(is_open, xp.maximum(urgency, _LAST_RESORT), 0), urgency)
    return violations._replace(splits=splits._replace(urgency=urgency))


def children(space: Space, node: Node, splits: Splits) -> tuple[Node, Node]:
    """Split the most urgent interval. The more promising child comes first."""
    chosen = splits.most_urgent == np.arange(space.size)
    down = Node(node.lower, xp.where(chosen, xp.minimum(splits.top, node.upper), node.upper))
    up = Node(xp.where(chosen, xp.maximum(splits.top + space.discrete, node.lower), node.lower), node.upper)
    if len(space.integers):
        down = space.congruence.inward(down)
        up = space.congruence.inward(up)
    return choose(xp.any(chosen & splits.go_up), (up, down), (down, up))


def _split_whole_numbers(intervals: Interval, at: Array, off: Array) -> Splits:
    """A variable that is nearly whole is split beside that number, on whichever side the interval has room."""
    nearest = xp.round(at)
    below = xp.clip(xp.floor(at), intervals.lower, intervals.upper - 1)
    return Splits(urgency=xp.where(off > 0, 1 + off, 0), top=below, go_up=nearest > below, nearest=nearest)


def _overrating(
    space: Space,
    stage: Stage[StageFunctions],
    point: PerVariable,
    true_rows: PerRow,
    gains: PerCurve,
    tolerance: Scalar,
) -> tuple[PerCurve, Flag]:
    """What each envelope adds to the objective and to the rows that need it, and whether the true rows hold."""
    if not len(space.curves):
        return xp.zeros(0), xp.array(True)
    relaxed = stage.functions
    exact = replace(relaxed, curves=space.stages.functions.curves, curve_gain=gains)
    is_flattered = relaxed.rows(point) - true_rows > _HOLDS
    is_broken = is_flattered & (true_rows < stage.box.row_lower - _HOLDS)
    rows_hold = ~xp.any(is_broken)

    true = exact.curves_at(point).value
    weights = exact.curve_weights(-1.0 * is_broken)
    errors = [weight * (true - relaxed.curves_at(point, side).value) for side, weight in weights.items()]
    overrated = functools.reduce(xp.add, errors)
    return xp.where((xp.sum(overrated) > tolerance) | ~rows_hold, overrated, 0), rows_hold


def _split_curves(space: Space, intervals: Interval, at: PerCurve, overrated: PerCurve) -> Splits:
    """A cut through the point would leave it in both children, and a later level would be searched in each."""
    width = intervals.upper - intervals.lower
    pays = space.stages.problem.levels > 1 and space.size > _SMALL_TREE
    beside = xp.minimum(_BESIDE if pays else 0.0, width / 4)
    is_high = 2 * at > intervals.lower + intervals.upper
    margin = _LEAST_SHARE * width
    cut = xp.clip(at + xp.where(is_high, -beside, beside), intervals.lower + margin, intervals.upper - margin)
    return Splits(urgency=overrated / (1 + overrated), top=cut, go_up=at >= cut, nearest=at)


def _best_options(space: Space, node: Node, point: PerVariable, true_rows: PerRow) -> tuple[Array, Array]:
    """For each choice, the open option that the point breaks least, and by how much."""
    options = np.arange(space.options.max(initial=1))
    violations = xp.zeros((len(space.options), len(options)))
    for switches in space.switches:
        excess = (true_rows if switches.on_row else point)[switches.index] - switches.value
        violations = at(violations)[switches.choice, switches.option].max(excess if switches.is_upper else -excess)
    choices = space.choices_in(node)
    is_open = (choices.lower[:, None] <= options) & (choices.upper[:, None] >= options)
    violations = xp.where(is_open, violations, xp.inf)
    return xp.argmin(violations, axis=1).astype(float), xp.min(violations, axis=1)


def _split_choices(choices: Interval, option: Array, violation: Array) -> Splits:
    """The first open option is split from the rest."""
    urgency = xp.where(violation > _HOLDS, 2 + violation, 0)
    return Splits(urgency, top=choices.lower, go_up=option > choices.lower, nearest=option)
