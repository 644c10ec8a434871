"""The efficient frontier of two goals, by a sweep over a floor on the first one's achievement."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.auxiliary import known
from .._base.trees import replace
from .._engines.settings import Solver
from .._model.goals import as_priority
from .._model.model import Model
from .._solve.entry import solve
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, prepare
from .._solve.solution import Solution
from .entry import sweep

_SHAVINGS = 0.0, 1e-12, 1e-9, 1e-6  # off the highest floor, if rounding has put it out of reach


def tradeoff(model: Model, first: str, second: str, points: int = 25, *, solver: Solver = DEFAULT_SOLVER) -> Solution:
    """Plans along the efficient frontier of two goals, from the best for the second to the best for the first.

    Each is the best for the second goal among those that give the first some achievement, its `floor`. The floors are
    evenly spaced. Ties go to the first goal, and then to the model's other goals, in their own order.

    Args:
        model: the model, with known numbers.
        first: the name of a single goal that has a target and a limit.
        second: the name of any other single goal.
        points: how many plans.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Returns:
        A `Solution` with a leading axis. Where whole numbers leave a gap in the frontier, a plan comes several times.

    Raises:
        SolveError: if an end of the frontier has no plan.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.tradeoff(model, "tables", "chairs", points=3).x.round(4).tolist()
        [[2.0, 8.0], [5.0, 5.0], [8.0, 2.0]]
    """
    inputs = known(prepare(model, DEFAULT_METHOD, solver), "tradeoff")
    if not (isinstance(points, int | np.integer) and points >= 2):
        raise ValueError(f"points is {points!r}. Give a whole number of 2 or more.")
    along, across = (model._legend.single_goal(name) for name in (first, second))
    if along == across:
        raise ValueError(f"Goal {first!r} is named twice. Name two different goals.")
    if inputs.table.structure.crisp[along]:
        raise ValueError(f"Goal {first!r} has no achievements to space evenly. Give it a limit, or name it second.")

    def build(floor: Array) -> Model:
        return _with_floor(_led_by(model, across, along), along, floor)

    low, high = (_achievement(_led_by(model, *order), along, solver) for order in ((across, along), (along, across)))
    for shaving in _SHAVINGS:
        floors = np.minimum(np.linspace(low, high, points), max(high - shaving, 0))
        frontier = sweep(build, {"floor": floors}, solver=solver)
        if frontier.ok[-1]:
            break
    names = model._legend.goal_names
    return replace(frontier, _legend=model._legend, _traded=(names[along], names[across]))


def _achievement(model: Model, goal: int, solver: Solver) -> float:
    solution = solve(model, solver=solver)
    solution.raise_for_status()
    return float(np.clip(solution._exact("achievement")[goal], 0, 1))


def _led_by(model: Model, *leaders: int) -> Model:
    """The model with a level for each of some goals, ahead of all the others."""
    legend = model._legend
    priorities = legend.goal_priorities + len(leaders)
    priorities[list(leaders)] = 1 + np.arange(len(leaders))
    weights = np.array(model._weights)
    weights[list(leaders)] = 1
    parts = zip(model.goals, legend.by_goal(priorities), legend.by_goal(weights), strict=True)
    goals = [replace(goal, priority=as_priority(priority), weight=weight) for goal, priority, weight in parts]
    return Model(model.variables, goals, model.constraints)


def _with_floor(model: Model, goal: int, floor: Array) -> Model:
    marks = model._legend.by_goal(np.arange(len(model._legend.goal_names)) == goal)
    goals = [
        replace(each, minimum=jnp.maximum(each.minimum, mark * floor)) if mark.any() else each
        for each, mark in zip(model.goals, marks, strict=True)
    ]
    return Model(model.variables, goals, model.constraints)
