"""Efficient plans for two or more goals: those in which no goal's value can improve unless another's gets worse.

Goals are compared by their surpluses, which rise as they improve. Spread plans come from reference points, each moved
along the diagonal until it meets the frontier (Pascoletti and Serafini, 1984). The complete set of a model in whole
numbers comes from splitting the region that no known plan dominates into boxes (Klamroth, Lacour and Vanderpooten,
2015). For two goals that is the epsilon-constraint method.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.messages import warn
from .._base.status import SolveError, Status
from .._base.trees import pytree, replace, static
from .._engines.settings import Solver
from .._methods.efficient import Pushed
from .._methods.method import BuiltIn
from .._model.model import Legend, Model
from .._model.structure import Structure
from .._reformulate.lifting import Lifting
from .._reformulate.scheme import Scheme
from .._solve.answer import measure_plainly
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, prepare
from .._solve.solution import Solution
from .auxiliary import AuxiliarySolution, as_solution, coefficients_of, known, on_the_host, sizes_of, solve_table

_USUAL_POINTS = 25
_MOST_POINTS = 2_000
_CANDIDATES = 50  # reference points to choose each from

_SAME = 1e-6  # of a goal's size: values that differ by less are one
_MOST_DECIMALS = 6
_NEARLY_ONE = 0.999  # of the step between two values, so that rounding hides no plan


def frontier(
    model: Model,
    goals: Iterable[str] | str | None = None,
    points: int | None = None,
    *,
    solver: Solver = DEFAULT_SOLVER,
) -> Solution:
    """Plans in which no goal's value can improve unless another's gets worse.

    Limits and minimums hold. A goal is pushed past its target, unless it could then grow without end. An `about` goal
    improves as it nears its target. The model's other goals break ties, in their own order.

    Args:
        model: the model, with known numbers.
        goals: the names of two or more goals of any kind. By default it is all of them.
        points: how many plans to spread over the frontier, at most. By default there are 25 or, if the goals depend
            on whole numbers alone, there is a plan for every efficient point.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Returns:
        A `Solution` with a leading axis, from the worst for the first goal to the best. `scenarios` has the goals'
        values, and `certified` says that a plan is proved efficient.

    Raises:
        SolveError: if there is no plan, or a goal with no target has no bound.

    Examples:
        >>> goals = [fgp.maximize([1, 0], name="tables"), fgp.maximize([0, 1], name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2, integer=True), goals, fgp.Constraint([3, 2], upper=7, name="wood"))
        >>> fgp.frontier(model).value.tolist()
        [[0.0, 3.0], [1.0, 2.0], [2.0, 0.0]]
    """
    inputs = known(prepare(model, AnyPlan(), solver), "frontier")._replace(scheme=DEFAULT_METHOD)
    legend = model._legend
    chosen = _chosen_goals(legend, goals)
    if points is not None and not (isinstance(points, int | np.integer) and len(chosen) <= points <= _MOST_POINTS):
        raise ValueError(f"points is {points!r}. Give a whole number from {len(chosen)} to {_MOST_POINTS:,}.")
    with on_the_host():
        explorer = _Explorer(inputs, legend, chosen, solver)
        steps = explorer.steps() if points is None else None
        plans = explorer.spread(points or max(_USUAL_POINTS, len(chosen))) if steps is None else explorer.every(steps)
        plans.sort(key=lambda plan: plan.surplus.tolist())
        answers = [measure_plainly(inputs, plan.solved.found) for plan in plans]
    names = tuple(legend.goal_names[goal] for goal in chosen)
    values = np.array([plan.solved.values[chosen] for plan in plans])
    return replace(as_solution(answers, legend), scenarios=dict(zip(names, values.T, strict=True)), _traded=names)


def _chosen_goals(legend: Legend, goals: Iterable[str] | str | None) -> np.ndarray:
    names = legend.goal_names if goals is None else [goals] if isinstance(goals, str) else goals
    places = [int(place) for name in names for place in legend.goal_places(name)]
    if len(set(places)) < max(len(places), 2):
        shown = [legend.goal_names[place] for place in places]
        raise ValueError(f"A frontier needs two or more different goals, but has {shown}.")
    return np.array(places)


@pytree
class AnyPlan(BuiltIn):
    """The hard rules alone. No goal is traded against another, so each may be a ratio."""

    _accepts_crisp = True

    def _lift(self, lifting: Lifting) -> None:
        lifting.maximise(lifting.variables(1))

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        return np.ones(len(structure.level), bool)


@pytree
class _Aimed(Scheme):
    """A first level, then the sum of the chosen goals' surpluses, and then the other goals' levels.

    With a `diagonal`, the first level moves the floors along that as far as it can.
    """

    floors: Numbers  # [chosen goals], as are the next four
    ceilings: Numbers
    sizes: Numbers
    first: Numbers | None  # the first level's weights
    diagonal: Numbers | None
    chosen: np.ndarray = static()

    def _lift(self, lifting: Lifting) -> None:
        surplus = lifting.surpluses(self.chosen, upper=self.ceilings)
        if self.diagonal is None:
            assert self.first is not None
            lifting.require(surplus, self.floors)
            lifting.maximise((surplus * self.first).sum())
        else:
            step = lifting.amounts(1)
            lifting.require(surplus - step[np.zeros_like(self.chosen)] * self.diagonal, self.floors)
            lifting.maximise(step)
        lifting.maximise((surplus * (1 / self.sizes)).sum())
        for level in range(lifting.structure.levels):
            if len(others := np.setdiff1d(lifting.goals_at(level), self.chosen)):
                lifting.maximise(lifting.weighted_sum(others))

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        """A sum of ratios is proved not to be dominated, which is all that is claimed."""
        return np.ones(len(structure.level), bool)


class _Plan(NamedTuple):
    surplus: np.ndarray  # [chosen goals]
    solved: AuxiliarySolution


class _Explorer:
    def __init__(self, inputs: Inputs, legend: Legend, chosen: np.ndarray, solver: Solver) -> None:
        self.inputs = inputs
        self.table = inputs.table
        self.legend = legend
        self.chosen = chosen
        self.solver = solver
        self.sizes = np.asarray(sizes_of(inputs, solver).values)[chosen]
        self.ceilings = np.array([0.0 if self._has_no_bound(goal) else np.inf for goal in chosen])
        self.no_floors = np.full(len(chosen), -np.inf)
        self.ends = [self._plan(self._solve(self.no_floors, first=own)) for own in np.eye(len(chosen))]
        payoffs = np.array([plan.surplus for plan in self.ends])
        self.best = payoffs.max(axis=0)
        self.worst = payoffs.min(axis=0)
        self.noise = _SAME * np.maximum(self.sizes, self.best - self.worst)

    def spread(self, count: int) -> list[_Plan]:
        """The ends, and a plan for each further reference point. Those that come twice are dropped."""
        widths = self.best - self.worst
        diagonal = np.where(widths > self.noise, widths, self.sizes)
        references = self.worst + widths * _shares(len(self.chosen), count)
        plans: list[_Plan] = []
        for plan in self.ends + [self._plan(self._solve(floors, diagonal=diagonal)) for floors in references]:
            if not any(np.all(np.abs(plan.surplus - other.surplus) <= self.noise) for other in plans):
                plans.append(plan)
        return plans

    def steps(self) -> np.ndarray | None:
        """The least by which each goal can improve, if they all depend on whole numbers alone."""
        structure = self.table.structure
        steps = []
        for goal, noise in zip(self.chosen, self.noise, strict=True):
            coefficients = coefficients_of(self.table, goal)
            if not structure.integer[slice(None) if coefficients is None else coefficients != 0].all():
                return None
            is_two_sided = structure.guards_below[goal] and structure.guards_above[goal]
            step = None if coefficients is None or is_two_sided else _common_divisor(coefficients)
            steps.append(noise if step is None else _NEARLY_ONE * step)
        return np.array(steps)

    def every(self, steps: np.ndarray) -> list[_Plan]:
        """A box is all that lies at or above some floors. Invariant: each point that is still missing is in one."""
        first = np.eye(len(self.chosen))[0]
        if np.any(steps < self.noise):
            name = self.legend.goal_names[self.chosen[np.argmin(steps / self.noise)]]
            warn(f"The frontier may lack points, as {name!r} can change by under a millionth of its size.")
            steps = np.maximum(steps, self.noise)
        plans: list[_Plan] = []
        boxes = self.no_floors[None]
        empty = self.best + np.where(np.eye(len(steps)), steps / 2, -np.inf)
        is_proved = all(plan.solved.certified for plan in self.ends)
        while len(boxes := _outside(boxes, empty)) and len(plans) < _MOST_POINTS:
            floors = boxes[0]
            solved = self._solve(floors, first=first) if plans else self.ends[0].solved
            is_proved = is_proved and solved.certified
            if solved.status == Status.INFEASIBLE:
                empty = np.vstack([empty, floors])
                continue
            plans.append(plan := self._plan(solved))
            beaten = np.maximum(plan.surplus, floors) + steps
            empty = np.vstack([empty, np.where(first, beaten - steps / 2, floors)])
            boxes = _split(boxes, beaten, steps)
        if len(boxes):
            warn(f"The frontier has over {_MOST_POINTS:,} points, and these are only the first. Give `points`.")
        elif not is_proved:
            warn("The frontier may lack points, as some solve was not proved. Allow more nodes, or use `fgp.Highs()`.")
        return _undominated(plans)

    def _solve(
        self, floors: np.ndarray, first: np.ndarray | None = None, diagonal: np.ndarray | None = None
    ) -> AuxiliarySolution:
        scheme = _Aimed(floors, self.ceilings, self.sizes, first, diagonal, self.chosen)
        return solve_table(Inputs(self.table, scheme), self.solver)

    def _plan(self, solved: AuxiliarySolution) -> _Plan:
        if solved.status != Status.SOLVED:
            own = solve_table(self.inputs, self.solver)  # whose failure may name a goal
            as_solution(measure_plainly(self.inputs, own.found), self.legend).raise_for_status()
            raise SolveError(f"A plan on the frontier is {solved.status.name}. {solved.status.message}", solved.status)
        return _Plan(np.minimum(self.table.surpluses(solved.values)[self.chosen], self.ceilings), solved)

    def _has_no_bound(self, goal: int) -> bool:
        """Whether the hard rules let a goal gain without end."""
        structure = self.table.structure
        if not structure.may_be_unbounded or structure.guards_below[goal] == structure.guards_above[goal]:
            return False
        goals = np.arange(len(structure.level))
        table = replace(self.table, weight=0.0 * goals, structure=replace(structure, is_open=goals < 0))
        alone = Pushed(AnyPlan(), is_pushed=goals == goal, ceiling=np.full(len(goals), np.inf))
        if solve_table(Inputs(table, alone), self.solver).status != Status.UNBOUNDED:
            return False
        if structure.is_open[goal]:
            name = self.legend.goal_names[goal]
            raise SolveError(f"Goal {name!r} can be improved without end. {Status.UNBOUNDED.message}", Status.UNBOUNDED)
        return True


def _undominated(plans: list[_Plan]) -> list[_Plan]:
    """A solve may lose a gain that is within its tolerance, and a later one find it."""
    surpluses = np.array([plan.surplus for plan in plans])
    return [
        plan for plan in plans if not np.any(np.all(surpluses >= plan.surplus, 1) & np.any(surpluses > plan.surplus, 1))
    ]


def _shares(goals: int, count: int) -> np.ndarray:
    """`[count - goals, goals]`: points of the unit simplex, well apart from each other and from its corners."""
    if goals == 2:
        along = np.linspace(0, 1, count)[1:-1]
        return np.stack([along, 1 - along], axis=1)
    candidates = np.random.default_rng(0).dirichlet(np.ones(goals), _CANDIDATES * count)
    distances = np.min([np.linalg.norm(candidates - corner, axis=1) for corner in np.eye(goals)], axis=0)
    shares = np.zeros((count - goals, goals))
    for share in shares:
        share[:] = candidates[np.argmax(distances)]
        distances = np.minimum(distances, np.linalg.norm(candidates - share, axis=1))
    return shares


def _common_divisor(coefficients: np.ndarray) -> float | None:
    """The greatest, if they have few decimals."""
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = coefficients * 10**decimals
        if np.allclose(scaled, np.round(scaled), rtol=1e-12, atol=0) and np.abs(scaled).max() < 2**53:
            return max(int(np.gcd.reduce(np.round(scaled).astype(np.int64))), 1) / 10**decimals
    return None


def _split(boxes: np.ndarray, beaten: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each box that holds a new plan becomes one for each goal, in which that goal beats the plan's value."""
    holds_plan = np.all(boxes <= beaten - steps / 2, axis=1)
    is_own = np.eye(len(steps), dtype=bool)[:, None]
    parts = np.where(is_own, beaten, boxes[holds_plan]).reshape(-1, len(steps))
    boxes = np.unique(np.vstack([boxes[~holds_plan], parts]), axis=0)
    is_within = np.all(boxes[:, None] >= boxes, axis=2)
    return boxes[is_within.sum(axis=1) == 1]


def _outside(boxes: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Those that do not lie within an empty one."""
    return boxes[~np.all(boxes[:, None] >= empty, axis=2).any(axis=1)]
