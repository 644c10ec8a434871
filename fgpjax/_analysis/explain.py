"""Why a model is infeasible or a goal is short, and the least change that mends it."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._base.showing import Shown, as_frame
from .._base.status import SolveError, Status
from .._engines.settings import Solver
from .._methods.efficient import unpushed
from .._methods.formulation import Formulated
from .._methods.method import Method
from .._model.model import Model
from .._model.table import Table
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, prepare
from .auxiliary import AuxiliarySolution, known, solve_table
from .elastic import Mend, Trials, taken_as_given
from .requirements import Requirement, kept_names
from .shortfall import Shortfall

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Relaxation:
    """A change to the number that the requirement called `name` holds."""

    name: str
    old: float
    new: float


@dataclasses.dataclass(frozen=True)
class Explanation(Shown):
    """What `explain` found.

    Attributes:
        feasible: whether the model has a plan after all. If so, and no goal was asked about, the rest is empty.
        conflict: requirements that cannot all hold, though without any one of them the others can. For a goal, they are
            those that together keep it from doing any better. Each has a `kind`, a `name` and a `text`.
        relaxation: the least changes that together make the whole model feasible, or let the goal meet its target.
            Each has a `name`, and the `old` and the `new` number.
        certified: whether every step of the reasoning was proved, as it is for affine expressions.
        goal: the goal that this explains, if the model is feasible.
        shortfall: how far that is from its target, summed over its elements. It is NaN if it has none.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 6, name="tables"), fgp.at_least([0, 1], 8, 6, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> [(change.name, change.old, round(change.new, 3)) for change in fgp.explain(model).relaxation]
        [('wood.upper', 10.0, 12.0)]
    """

    feasible: bool
    conflict: tuple[Requirement, ...]
    relaxation: tuple[Relaxation, ...]
    certified: bool
    _given: str = ""
    goal: str | None = None
    shortfall: float | None = None

    def to_frame(self) -> "pd.DataFrame":
        """A row per requirement that is in the conflict or is changed: `kind`, `text`, `old` and `new`."""
        return as_frame(self)


def explain(
    model: Model,
    method: Method = DEFAULT_METHOD,
    *,
    goal: str | None = None,
    keep: str | Iterable[str] = (),
    solver: Solver = DEFAULT_SOLVER,
) -> Explanation:
    """Find the few requirements that leave a model no plan or hold a goal back, and the least change that mends it.

    The relaxation minimises the sum of the changes, each as a share of its goal's tolerance or of its
    bound. Orderings and whole numbers are never relaxed. Nor are the variables' bounds if an expression is
    nonlinear, since it may be undefined beyond them.

    Args:
        model: the model, with known numbers.
        method: how plans are ranked, since a method can add requirements.
        goal: the name of a goal that is short of its target. The goals that come before it, or compete with it, then
            count as requirements too, and their targets may be relaxed.
        keep: what may not be relaxed: names such as `"wood.upper"`, or those of whole goals, constraints and variables.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 6, name="tables"), fgp.at_least([0, 1], 8, 6, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> [requirement.text for requirement in fgp.explain(model).conflict]
        ['tables >= 6', 'chairs >= 6', 'wood <= 10']
        >>> model = model.replace({"wood.upper": 15})
        >>> [(each.name, round(each.new, 3)) for each in fgp.explain(model, goal="chairs", keep="wood").relaxation]
        [('tables.target', 7.0)]
    """
    table, scheme = known(prepare(model, method, solver), "explain")
    inputs = Inputs(table, unpushed(scheme))
    legend = model._legend
    kept = kept_names(model, keep)
    if goal is not None:
        places = legend.goal_places(goal)
        solved = solve_table(inputs, solver)
        if solved.status == Status.SOLVED:
            return _of_goal(goal, Shortfall(inputs, legend, solver, solved, places), kept)
        if solved.status != Status.INFEASIBLE:
            raise SolveError(f"The model is {solved.status.name}. {solved.status.message}", solved.status)

    trials = Trials(inputs, legend, solver)
    everything = list(range(len(trials.requirements)))
    if _is_feasible(trials.attempt(everything)):
        return _blame_method(inputs, type(getattr(method, "method", method)).__name__, solver)
    conflict = trials.conflict([], everything)
    stretched = trials.attempt(
        everything, np.array([0 if row.requirement.name in kept else np.inf for row in trials.rows])
    )
    mends = trials.mends(stretched) if stretched.status == Status.SOLVED else []
    return Explanation(False, conflict, _relaxation(table, mends), trials.are_proved, taken_as_given(table))


def _of_goal(goal: str, shortfall: Shortfall, kept: set[str]) -> Explanation:
    table = shortfall.inputs.table
    conflict = () if shortfall.is_met else shortfall.conflict()
    mends = shortfall.mends(kept) if conflict else []
    given = taken_as_given(table)
    return Explanation(True, conflict, _relaxation(table, mends), shortfall.is_proved, given, goal, shortfall.short_by)


def _relaxation(table: Table, mends: list[Mend]) -> tuple[Relaxation, ...]:
    """The old target of a goal that had none is infinite."""
    structure = table.structure
    olds = [
        np.where(structure.guards_below[mend.place], np.inf, -np.inf)
        if mend.field == "target" and structure.is_open[mend.place]
        else getattr(table, mend.field)[mend.place]
        for mend in mends
    ]
    return tuple(Relaxation(mend.name, float(old), mend.new) for mend, old in zip(mends, olds, strict=True))


def _is_feasible(solved: AuxiliarySolution) -> bool:
    status = solved.status
    if status not in (Status.SOLVED, Status.INFEASIBLE):
        raise ValueError(f"explain could not decide whether the model is feasible: {status.name}. {status.message}")
    return status == Status.SOLVED


def _blame_method(inputs: Inputs, name: str, solver: Solver) -> Explanation:
    """The model has a plan by itself. What a user's method requires may still rule every plan out."""
    solved = solve_table(inputs, solver) if isinstance(inputs.scheme, Formulated) else None
    if solved is None or _is_feasible(solved):
        return Explanation(feasible=True, conflict=(), relaxation=(), certified=True)
    conflict = (Requirement("method", name, f"what {name} requires"),)
    return Explanation(False, conflict, (), solved.certified, _given=", given the model's own rules")
