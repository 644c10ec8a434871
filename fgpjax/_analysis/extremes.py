"""Push each goal as far as the constraints let it go, and tell a generous bound from none."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.status import SolveError, Status
from .._base.trees import pytree, replace
from .._engines.settings import Solver
from .._model.model import Model
from .._model.table import Table, without_limits
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Scheme
from .._solve.inputs import DEFAULT_METHOD, Inputs, prepare
from .auxiliary import AuxiliarySolution, known, sizes_of, solve_table, values_at

_UNBOUNDED = 1e7  # a nonlinear goal, or a variable in one, that can go this many of its natural sizes has no bound
_PAST_CORNERS = 1e3  # unless it gets within this factor of there at a corner of the bounds


class Extremes(NamedTuple):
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


def optimise_each(model: Model, solver: Solver) -> Extremes:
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
    return Extremes(np.array(rows), pusher.sign, pusher.sizes)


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
