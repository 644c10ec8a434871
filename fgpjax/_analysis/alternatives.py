"""How far each variable can move among the best plans: a further level pushes it down, and then up."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import Numbers, PyTree
from .._base.backend import xp
from .._base.showing import Shown, as_frame
from .._base.status import Status
from .._base.trees import pytree, replace, static
from .._engines.settings import Solver
from .._methods.method import Method
from .._model.expressions import DenseAffine
from .._model.model import Model
from .._model.structure import Structure
from .._reformulate.lifting import Lifting, Rows
from .._reformulate.scheme import Scheme, Slack
from .._solve.answer import measure_plainly
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, prepare
from .._solve.solution import Solution
from .auxiliary import as_solution, known, on_the_host, sizes_of, solve_table

if TYPE_CHECKING:
    import pandas as pd

# In a variable's natural sizes.
_SAME = 1e-7
_REACHES = 1e3, 1e7  # one that has no bound of its own is pushed so far, in turn. If it gets there, it has no bound.


@dataclasses.dataclass(frozen=True, eq=False)
class Alternatives(Shown):
    """Each variable's lowest and highest value among the best plans. They need not come together in one plan.

    Attributes:
        lowest: in the structure of the model's variables, as `Solution.x` is. It is NaN where it was not asked for, or
            not found.
        highest: the same. It is infinite where nothing stops a variable.
        certified: whether every one that was asked for is proved.
        solution: the best plan that `solve` gives.

    Examples:
        >>> model = fgp.Model(fgp.Variable(2), fgp.at_least([1, 1], 8, 0), fgp.Constraint([1, 2], upper=10))
        >>> fgp.alternatives(model).unique
        False
    """

    lowest: PyTree
    highest: PyTree
    certified: bool
    solution: Solution
    _places: np.ndarray  # of the variables that were asked for
    _ends: np.ndarray  # [2, those]

    @property
    def unique(self) -> bool:
        """Whether all the best plans agree in these variables."""
        return bool(np.all(self._ends[0] == self._ends[1]))

    def to_frame(self) -> "pd.DataFrame":
        """A row per variable: its `value` in the solution, its `lowest` and its `highest`."""
        return as_frame(self)


def alternatives(
    model: Model,
    method: Method = DEFAULT_METHOD,
    *,
    variables: Iterable[str] | str | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Alternatives:
    """Find each variable's lowest and highest value among the plans that are best on every level.

    Args:
        model: the model, with known numbers.
        method: how plans are ranked.
        variables: the names of whole arrays or of single elements. Each element takes up to two solves. By default it
            is all of them.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Raises:
        SolveError: if the model has no best plan.

    Examples:
        >>> model = fgp.Model(fgp.Variable(2), fgp.at_least([1, 1], 8, 0), fgp.Constraint([1, 2], upper=10))
        >>> others = fgp.alternatives(model)
        >>> others.lowest.round(6).tolist(), others.highest.round(6).tolist()
        ([6.0, 0.0], [10.0, 2.0])
    """
    inputs = known(prepare(model, method, solver), "alternatives")
    legend = model._legend
    count = len(inputs.table.lower)
    places = np.arange(count)
    if variables is not None:
        named = legend.variable_places(variables, "variables").values()
        places = np.unique(np.concatenate([np.zeros(0, int), *map(np.ravel, named)]))
    with on_the_host():
        best = solve_table(inputs, solver)
        answer = measure_plainly(inputs, best.found)
    solution = as_solution(answer, legend)
    solution.raise_for_status()

    search = _Search(inputs, solver, best.x)
    ends = np.full((2, count), np.nan)
    ends[:, places] = [[search.farthest(place, sign) for place in places.tolist()] for sign in (-1.0, 1.0)]
    lowest, highest = map(legend.unflatten, ends)
    return Alternatives(lowest, highest, best.certified and search.is_proved, solution, places, ends[:, places])


@pytree
class _Then(Scheme):
    """A scheme's levels, and then one of the table's expressions, as far as a ceiling."""

    scheme: Scheme
    ceiling: Numbers
    expression: int = static()

    def _lift(self, lifting: Lifting) -> None:
        self.scheme._lift(lifting)
        value = lifting.amounts(1, upper=self.ceiling)
        lifting.rows.append(Rows(np.array([self.expression]), np.ones(1), -value, xp.zeros(1), xp.full(1, xp.inf)))
        lifting.maximise(value)

    def _slack(self, levels: int) -> Slack | None:
        slack = self.scheme._slack(levels - 1)
        return None if slack is None else slack.with_last_held(1)

    def _ranks_alone(self, structure: Structure) -> np.ndarray:
        return self.scheme._ranks_alone(structure)


class _Search:
    """Every plan that it comes across is a best one, so a variable that has been seen on its bound needs no solve."""

    def __init__(self, inputs: Inputs, solver: Solver, plan: np.ndarray) -> None:
        self.inputs = inputs
        self.solver = solver
        self.plan = plan
        self.sizes = np.maximum(sizes_of(inputs, solver).variables, np.abs(plan))
        self.seen = {-1.0: -plan, 1.0: plan}  # the most that each variable has been, times a sign
        self.is_proved = True

    def farthest(self, place: int, sign: float) -> float:
        table = self.inputs.table
        bound = sign * float((table.upper if sign > 0 else table.lower)[place])
        start = sign * self.plan[place]
        noise = _SAME * self.sizes[place]
        for ceiling in [bound] if np.isfinite(bound) else start + self.sizes[place] * np.array(_REACHES):
            if self.seen[sign][place] < ceiling and not self._push(place, sign, ceiling):
                return np.nan
            reached = self.seen[sign][place]
            if reached < ceiling - max(noise, _SAME * abs(ceiling)):
                return sign * (start if reached - start <= noise else reached)
        return sign * (start if bound - start <= noise else bound)

    def _push(self, place: int, sign: float, ceiling: float) -> bool:
        """Say whether that gave a plan. The variable is a further row, with no bounds."""
        table, scheme = self.inputs
        rounded = table.structure.rounded
        row = DenseAffine(sign * np.eye(1, len(self.plan), place), np.zeros(1))
        table = replace(
            table,
            expressions=(*table.expressions, row),
            constraint_lower=np.append(table.constraint_lower, -np.inf),
            constraint_upper=np.append(table.constraint_upper, np.inf),
            structure=replace(table.structure, rounded=np.append(rounded, False)),
        )
        solved = solve_table(Inputs(table, _Then(scheme, np.array(ceiling), len(rounded))), self.solver)
        self.is_proved = self.is_proved and solved.certified and solved.status == Status.SOLVED
        if solved.status == Status.SOLVED:
            self.seen = {side: np.maximum(most, side * solved.x) for side, most in self.seen.items()}
        return solved.status == Status.SOLVED
