"""Solve a model's table under a scheme that a tool has made for its own question."""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Flag, Numbers, Scalar
from .._base.backend import in_numpy
from .._base.status import SolveError, Status
from .._base.trees import pytree, replace
from .._engines.settings import Solver
from .._jax.compilation import compiled, on_host
from .._jax.precision import working_precision
from .._jax.tracing import is_traced
from .._model.model import Model
from .._model.table import Table, without_limits
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Scheme
from .._solve.driver import drive, find
from .._solve.inputs import DEFAULT_METHOD, Inputs, NaturalSizes, natural_sizes, outline, prepare, widen


class AuxiliarySolution(NamedTuple):
    """In float64."""

    status: Status
    certified: bool
    x: np.ndarray
    values: np.ndarray  # of every expression


def require_known(inputs: Inputs, tool: str) -> None:
    """Refuse a traced model, for a tool that decides things in Python."""
    if is_traced(inputs.table):
        raise ValueError(f"{tool} needs a model with known numbers. Call it outside `jit`, `vmap` and `grad`.")


def values_at(table: Table, x: Numbers) -> np.ndarray:
    """Every expression's value, in float64."""
    with working_precision(), in_numpy():
        return np.asarray(jax.tree.map(on_host, table).values(x))


def solve_table(inputs: Inputs, solver: Solver) -> AuxiliarySolution:
    with working_precision():
        status, certified, x, values = drive(_solve, inputs, size=outline(inputs, solver), solver=solver)
    return AuxiliarySolution(Status(int(status)), bool(certified), np.asarray(x), np.asarray(values))


def sizes_of(inputs: Inputs, solver: Solver) -> NaturalSizes:
    with working_precision():
        return jax.device_get(_sizes(inputs, solver=solver._timeless, in_numpy=True))


@compiled
def _solve(inputs: Inputs, *, solver: Solver) -> tuple[Scalar, Flag, jax.Array, jax.Array]:
    inputs = widen(inputs)
    found = find(inputs, solver)
    return found.certificate.status, found.certificate.certified, found.x, inputs.table.values(found.x)


@compiled
def _sizes(inputs: Inputs, *, solver: Solver) -> NaturalSizes:
    return natural_sizes(widen(inputs), solver)


# Push each goal as far as the constraints let it go, and tell a generous bound from none.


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
    inputs = prepare(model, DEFAULT_METHOD, solver)
    require_known(inputs, "payoff")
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
