"""Targets and limits from the model itself: the payoff table, and Werners' bounds."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.showing import Shown, as_frame
from .._base.status import SolveError, Status
from .._base.trees import pytree, replace
from .._engines.settings import Solver
from .._model.goals import WANT_MORE, Constraint, Goal
from .._model.model import Model
from .._model.table import Table, without_limits
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Scheme
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, prepare
from .auxiliary import AuxiliarySolution, known, sizes_of, solve_table, values_at

if TYPE_CHECKING:
    import pandas as pd

# Shares of a goal's natural size.
_SAME = 1e-7  # by which its best and worst values may differ through the solver's error alone
_NO_CONFLICT = 1e-3  # its tolerance if they are the same


@dataclasses.dataclass(frozen=True, eq=False)
class Payoff(Shown):
    """Each goal optimised alone.

    Attributes:
        goal_names: the goals, in flat order.
        values: every goal's value (columns) when one goal (rows) is optimised.
        best: each goal's own optimum.
        worst: each goal's worst value in the table.
        model: the model with `best` as its targets and `worst` as its limits, as Zimmermann's method needs.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.payoff(model).values.round(6).tolist()
        [[10.0, 0.0], [0.0, 10.0]]
    """

    goal_names: tuple[str, ...]
    values: np.ndarray
    best: np.ndarray
    worst: np.ndarray
    model: Model

    def to_frame(self) -> "pd.DataFrame":
        """`values` as a DataFrame."""
        return as_frame(self)


def payoff(model: Model, *, solver: Solver = DEFAULT_SOLVER) -> Payoff:
    """Optimise each goal alone under the constraints, breaking ties in favour of the other goals.

    The targets and limits of `at_least` and `at_most` goals are ignored, so `maximize` and `minimize`
    will do as well. An `about` goal is brought as near its target as it can be, and keeps its numbers.

    Args:
        model: the model, with known numbers.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Raises:
        ValueError: if a goal is unbounded. The message names it.
        SolveError: if the constraints cannot be met.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(fgp.payoff(model).model, fgp.MaxMin()).objective.tolist()
        [0.5]
    """
    values, sign, sizes = _optimise_each(model, solver)
    best = np.diagonal(values).copy()
    merit = np.where(sign == 0, -np.abs(values - best), sign * values)
    worst = values[np.argmin(merit, axis=0), np.arange(len(best))]
    with_extremes = _with_numbers(model, sign != 0, best, worst, sign * sizes)
    return Payoff(model._legend.goal_names, values, best, worst, with_extremes)


def werners(model: Model, goal: str, *, solver: Solver = DEFAULT_SOLVER) -> Model:
    """The model with one goal's target and limit set by Werners' rule. Solve it with `MaxMin`.

    The target is the goal's optimum when the other goals only keep their limits, and the limit is its optimum
    when they all meet their targets.

    Args:
        model: the model, with known numbers.
        goal: the name of a single `at_least` or `at_most` goal.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> chairs = fgp.werners(model, "chairs").goals[1]
        >>> round(float(chairs.limit), 6), round(float(chairs.target), 6)
        (2.0, 10.0)
    """
    legend = model._legend
    index = legend.goal_index(goal)
    blocks = np.repeat(np.arange(len(model.goals)), [len(names) for names in legend.goals])
    chosen = model.goals[np.ravel(blocks[index])[0]]
    if chosen._shape or chosen.kind == "about":
        raise ValueError(f"Goal {goal!r} must be a single `at_least` or `at_most` goal for Werners' rule.")

    def alone(*, tight: bool) -> Model:
        others = [
            _as_constraint(other, tight=tight)
            for other in model.goals
            if other is not chosen and other.target is not None
        ]
        return Model(model.variables, [replace(chosen, name=goal)], [*model.constraints, *others])

    loose = _optimise_each(alone(tight=False), solver)
    tight = _optimise_each(alone(tight=True), solver)
    targets = np.full(len(blocks), loose.values.item())
    limits = np.full(len(blocks), tight.values.item())
    return _with_numbers(model, np.arange(len(blocks)) == index, targets, limits, loose.sign * loose.sizes)


def _as_constraint(goal: Goal, *, tight: bool) -> Constraint:
    lower, upper = (goal.target if tight or limit is None else limit for limit in (goal.lower, goal.upper))
    rule = Constraint(goal.expr, None if goal.kind == "at_most" else lower, None if goal.kind == "at_least" else upper)
    return replace(rule, _shape=goal._shape, _rounded=goal._rounded, confidence=goal.confidence)


def _with_numbers(
    model: Model, changed: np.ndarray, targets: np.ndarray, limits: np.ndarray, sizes: np.ndarray
) -> Model:
    """The model with new numbers for some one-sided goals. `sizes` carry each goal's direction as their sign."""
    has_conflict = (targets - limits) * sizes > _SAME * sizes**2
    limits = np.where(has_conflict, limits, targets - _NO_CONFLICT * sizes)
    parts = zip(model.goals, *map(model._legend.by_goal, (changed, targets, limits)), strict=True)
    goals = []
    for goal, marks, target, limit in parts:
        kind, side = ("at_least", "lower") if goal.kind in WANT_MORE else ("at_most", "upper")
        goals.append(replace(goal, kind=kind, target=target, **{side: limit}) if marks.any() else goal)
    return Model(model.variables, goals, model.constraints)


# Push each goal as far as the constraints let it go, and tell a generous bound from none.


_UNBOUNDED = 1e7  # a nonlinear goal, or a variable in one, that can go this many of its natural sizes has no bound
_PAST_CORNERS = 1e3  # unless it gets within this factor of there at a corner of the bounds


class _Extremes(NamedTuple):
    values: np.ndarray  # [goal that is optimised, goals]
    sign: np.ndarray  # each goal's direction: 1, -1, or 0 for `about`
    sizes: np.ndarray  # and its natural size


@pytree
class _Extreme(Scheme):
    """Levels of any weights."""

    weights: Numbers  # [levels, goals]

    def _lift(self, lifting: Lifting) -> None:
        for weights in self.weights:
            lifting.maximise((lifting.degree * weights).sum())


def _optimise_each(model: Model, solver: Solver) -> _Extremes:
    """Optimise each goal alone, breaking ties in favour of the others."""
    inputs = known(prepare(model, DEFAULT_METHOD, solver), "payoff")
    pusher = _Pusher(inputs.table, solver)
    names = model._legend.goal_names
    for goal, name in enumerate(names):
        if pusher.is_unbounded(goal):
            raise ValueError(f"Goal {name!r} is unbounded when it is optimised alone. Add a bound or a constraint.")
    rows = []
    for goal, name in enumerate(names):
        solved = pusher.push(pusher.table, goal, pusher.caps, break_ties=True)
        status = solved.status
        if status != Status.SOLVED:
            raise SolveError(f"Optimising goal {name!r} alone ended as {status.name}. {status.message}", status)
        rows.append(solved.values[: len(names)])
    return _Extremes(np.array(rows), pusher.sign, pusher.sizes)


class _Pusher:
    def __init__(self, table: Table, solver: Solver) -> None:
        count = len(table.target)
        self.solver = solver
        self.sign = 1.0 * table.structure.guards_below - table.structure.guards_above
        self.table = without_limits(replace(table, target=np.where(self.sign == 0, table.target, 0)))
        natural = sizes_of(Inputs(self.table, _Extreme(np.ones((1, count)))), solver)
        self.sizes = np.asarray(natural.values[:count])
        self.scale = np.asarray(natural.variables)
        self.base = np.clip(0, table.lower, table.upper)
        self.is_linear = table.is_affine and not table.needs_reformulation
        self.caps = np.where(self.sign == 0, 0, np.inf) if self.is_linear else self._far_caps()

    def push(self, table: Table, goal: int, caps: np.ndarray, *, break_ties: bool = False) -> AuxiliarySolution:
        is_first = np.arange(len(self.sign)) == goal
        weights = np.stack([is_first, break_ties & ~is_first]) / self.sizes
        return solve_table(Inputs(replace(table, ceiling=caps), _Extreme(weights)), self.solver)

    def is_unbounded(self, goal: int) -> bool:
        return self._has_endless_direction(goal) if self.is_linear else self._runs_off(goal)

    def _has_endless_direction(self, goal: int) -> bool:
        """Whether the goal gains along some direction that the rules never block, and there is a plan to start at."""
        at_zero = values_at(self.table, np.zeros(len(self.base)))
        solved = self.push(_directions(self.table, at_zero), goal, np.abs(self.sign) * self.sizes)
        gains = self.sign[goal] * (solved.values[goal] - at_zero[goal]) > self.sizes[goal] / 2
        return gains and self.push(self.table, goal, np.zeros_like(self.sizes)).status != Status.INFEASIBLE

    def _runs_off(self, goal: int) -> bool:
        solved = self.push(self.table, goal, self.caps)
        is_open = np.isinf(np.where(solved.x > 0, self.table.upper, self.table.lower))
        is_far = np.any(is_open & (np.abs(solved.x - self.base) > _UNBOUNDED * self.scale))
        nears_cap = self.sign[goal] * solved.values[goal] > self.caps[goal] / 2 > 0
        return bool(is_far or nears_cap) and solved.status != Status.INFEASIBLE

    def _far_caps(self) -> np.ndarray:
        """Values so far past what a nonlinear model's bounds suggest that reaching them means having no bound."""
        corners = np.stack([self.table.lower, self.table.upper])
        corners = np.where(np.isfinite(corners), corners, self.base)
        values = np.array([values_at(self.table, corner)[: len(self.sign)] for corner in corners])
        at_corners = np.max(np.abs(np.where(np.isfinite(values), values, 0)), axis=0)
        natural = self.sizes * max(1, np.max(np.abs(self.base) / self.scale))
        return np.abs(self.sign) * np.maximum(_UNBOUNDED * natural, _PAST_CORNERS * at_corners)


def _directions(table: Table, at_zero: np.ndarray) -> Table:
    """The affine model whose plans are the directions that no rule ever blocks."""
    goals, rows = np.split(at_zero, [len(table.target)])
    return replace(
        table,
        lower=np.where(np.isinf(np.asarray(table.lower)), table.lower, 0),
        upper=np.where(np.isinf(np.asarray(table.upper)), table.upper, 0),
        start=np.full(len(table.lower), np.nan),
        target=goals,
        lower_limit=goals,
        upper_limit=goals,
        constraint_lower=np.where(np.isinf(np.asarray(table.constraint_lower)), table.constraint_lower, rows),
        constraint_upper=np.where(np.isinf(np.asarray(table.constraint_upper)), table.constraint_upper, rows),
        structure=replace(table.structure, integer=np.zeros_like(table.structure.integer)),
    )
