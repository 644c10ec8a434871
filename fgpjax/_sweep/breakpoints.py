"""Where, along one argument of `build`, the binding set or the status changes: a grid of solves, and then bisection."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from .._analysis.auxiliary import as_solution, on_the_host, sizes_of, solve_table
from .._base.arrays import Numbers
from .._base.showing import Shown, as_frame
from .._base.status import Status
from .._base.trees import replace
from .._engines.settings import Solver
from .._jax.compilation import on_host
from .._jax.tracing import is_staging, is_traced
from .._methods.compensatory import Additive
from .._methods.efficient import unpushed
from .._methods.method import Method
from .._methods.preemptive import Lexicographic
from .._model.memberships import Piecewise
from .._model.model import Legend, Model
from .._model.naming import flat_names
from .._model.numbers import as_numbers
from .._model.table import Table
from .._solve.answer import measure_plainly
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, NaturalSizes
from .._solve.solution import Answer, Solution
from .build import Built, trace_build
from .scenarios import Cells, read_scenarios

if TYPE_CHECKING:
    import pandas as pd

_DIGITS = 1e-8  # of a breakpoint's value
_TOGETHER = 1e-6  # changes that are closer are one
_NEAR_ZERO = 0.1  # a smaller value is measured against this, or against this share of a short interval
_FINEST = 1e-3  # of that, down to which a value still has all its digits
_MOST_SOLVES = 10_000

_ON_IT = 1e-10  # of a value's natural size, if the solver's own tolerance is less
_LEVEL = 1e-8  # between two achievements, or a position and a membership's knot


@dataclasses.dataclass(frozen=True)
class Change:
    """What begins and ends at a breakpoint, as the argument rises. Each is a status, a rule's name or a phrase."""

    begins: tuple[str, ...]
    ends: tuple[str, ...]

    def __str__(self) -> str:
        parts = (("begins", self.begins), ("ends", self.ends))
        return "; ".join(f"{word}: {', '.join(states)}" for word, states in parts if states)


@dataclasses.dataclass(frozen=True, eq=False)
class Breakpoints(Shown):
    """Where a study's binding set or status changes.

    Attributes:
        parameter: the name of the argument that moves.
        interval: its lowest and highest value.
        at: the values where something changes, in rising order.
        changes: for each of those, what `begins` and `ends` there.
        between: a `Solution` with a plan from the middle of each stretch, so one more than there are breakpoints.
        binding: for each stretch, what holds in it: the rules that bind, the goals that are short, and the like.
        path: a `Solution` with every plan that was tried, in order.

    Examples:
        >>> def build(wood):
        ...     goals = [fgp.at_least([1, 0], 8, 2, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2)]
        ...     return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=wood, name="wood")])
        >>> study = fgp.breakpoints(build, {"wood": (0, 20)})
        >>> study.between.ok.tolist(), study.changes[0].ends
        ([False, True, True, True], ('INFEASIBLE',))
    """

    parameter: str
    interval: tuple[float, float]
    at: np.ndarray
    changes: tuple[Change, ...]
    between: Solution
    binding: tuple[tuple[str, ...], ...]
    path: Solution

    def to_frame(self) -> "pd.DataFrame":
        """A row per stretch: `from`, `to`, the `change` at its start, `binding`, and the columns of its plan."""
        return as_frame(self)


def breakpoints(
    build: Callable[..., Model],
    interval: Mapping[str, tuple[float, float]],
    method: Method = DEFAULT_METHOD,
    *,
    solver: Solver = DEFAULT_SOLVER,
    points: int = 33,
) -> Breakpoints:
    """Find each value of one argument at which the binding set or the status changes, to seven digits.

    It can miss a change that is undone before the next of `points` even steps, and it does not see a kink within an
    expression, such as that of `abs`.

    Args:
        build: a function from the argument to its model, as for `sweep`. It is traced once.
        interval: the argument's name, with its lowest and highest value.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.
        points: how many values are tried at first.

    Examples:
        >>> def build(wood):
        ...     goals = [fgp.at_least([1, 0], 8, 2, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2)]
        ...     return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=wood, name="wood")])
        >>> fgp.breakpoints(build, {"wood": (0, 20)}).at.round(6).tolist()
        [2.0, 8.0, 16.0]
    """
    name, low, high = _read_interval(interval)
    if not (isinstance(points, int | np.integer) and 2 <= points <= _MOST_SOLVES // 2):
        raise ValueError(f"points is {points!r}. Give a whole number from 2 to {_MOST_SOLVES // 2:,}.")
    grid = np.linspace(low, high, points)
    built = trace_build(build, read_scenarios({name: grid}, build, ()), method, solver, slopes=False)
    if is_staging() or is_traced(built.constants):
        raise ValueError("breakpoints needs known numbers. Call it outside `jit`, `vmap` and `grad`.")

    study = _Study(built, solver, high - low)
    for left, right in itertools.pairwise(list(map(study.probe, grid))):
        study.bisect(left, right)
    changes = study.changes(low, high)
    at = np.array(list(changes))
    middles = [study.probe((left + right) / 2) for left, right in itertools.pairwise([low, *at, high])]

    def solution(probes: list[_Probe]) -> Solution:
        values = np.array([probe.value for probe in probes])
        return replace(as_solution([probe.answer for probe in probes], built.legend), scenarios={name: values})

    binding = tuple(probe.state for probe in middles)
    return Breakpoints(name, (low, high), at, tuple(changes.values()), solution(middles), binding, solution(study.path))


def _read_interval(interval: Mapping[str, tuple[float, float]]) -> tuple[str, float, float]:
    if not (isinstance(interval, Mapping) and len(interval) == 1):
        raise ValueError(
            f"The interval is {interval!r}. Give one argument with its ends, as in {{'alpha': (0.05, 0.25)}}, "
            "and fix any others with `functools.partial`."
        )
    ((name, given),) = interval.items()
    ends = as_numbers(given, f"The interval of {name!r}")
    if is_traced(ends) or ends.shape != (2,) or not (np.isfinite(np.asarray(ends)).all() and ends[0] < ends[1]):
        raise ValueError(f"The interval of {name!r} is {given!r}. Give two finite numbers, the lower first.")
    return name, float(ends[0]), float(ends[1])


class _Probe(NamedTuple):
    value: float
    state: tuple[str, ...]
    answer: Answer


class _Study:
    """Each solve starts cold, so that where plans tie, it has the one that `solve` gives."""

    def __init__(self, built: Built, solver: Solver, width: float) -> None:
        self.built = built
        self.solver = solver
        self.floor = _NEAR_ZERO * min(width, 1)
        self.probes: dict[float, _Probe] = {}
        self.sizes: NaturalSizes | None = None  # of the first model that has a plan

    @property
    def path(self) -> list[_Probe]:
        return [self.probes[value] for value in sorted(self.probes)]

    @on_the_host()
    def probe(self, value: float) -> _Probe:
        if len(self.probes) >= _MOST_SOLVES:
            raise ValueError(f"The breakpoints take over {_MOST_SOLVES:,} solves to find. Give a shorter interval.")
        constants = jax.tree.map(on_host, self.built.constants)
        inputs = self.built.problem.inputs(constants, Cells([np.array(value)], np.array(False)))
        solved = solve_table(inputs, self.solver)
        answer = measure_plainly(inputs, solved.found)
        state = [solved.status.name]
        if solved.status == Status.SOLVED:
            self.sizes = self.sizes or sizes_of(inputs, self.solver)
            tolerances = np.maximum(solved.found.feasibility_tols, _ON_IT * self.sizes.values)
            state += _rules_that_bind(inputs.table, self.built.legend, answer, tolerances, self.sizes.variables)
            state += _states_of_goals(inputs, self.built.legend, answer, tolerances)
        self.probes[value] = _Probe(value, tuple(state), answer)
        return self.probes[value]

    def bisect(self, left: _Probe, right: _Probe) -> None:
        gap = right.value - left.value
        if left.state != right.state and gap > _DIGITS * max(abs(left.value), _FINEST * self.floor):
            middle = self.probe(left.value + gap / 2)
            self.bisect(left, middle)
            self.bisect(middle, right)

    def changes(self, low: float, high: float) -> dict[float, Change]:
        """By breakpoint. A tolerance makes one change several, as when a value comes onto a target and passes it."""
        groups: list[list[_Probe]] = []
        for left, right in itertools.pairwise(self.path):
            if left.state == right.state:
                continue
            if groups and self._are_together(groups[-1][-1].value, left.value):
                groups[-1] += [left, right]
            else:
                groups.append([left, right])

        found = {}
        for group in groups:
            before, after = group[0], group[-1]
            value = (before.value + after.value) / 2
            if before.state[0] != after.state[0]:  # the last plan is more exact than what binds near it
                has_plan = [probe.value for probe in group if probe.answer.status == Status.SOLVED]
                value = (max if before.answer.status == Status.SOLVED else min)(has_plan, default=value)
            if before.state != after.state and not any(self._are_together(value, end) for end in (low, high)):
                found[value] = _change(before.state, after.state)
        return found

    def _are_together(self, first: float, second: float) -> bool:
        return abs(first - second) <= _TOGETHER * max(abs(first), self.floor)


def _change(before: tuple[str, ...], after: tuple[str, ...]) -> Change:
    """A new status says it all."""
    if before[0] != after[0]:
        return Change(after[:1], before[:1])
    return Change(
        *(tuple(each for each in own if each not in other) for own, other in ((after, before), (before, after)))
    )


def _rules_that_bind(
    table: Table, legend: Legend, answer: Answer, tolerances: np.ndarray, sizes: Numbers
) -> Iterator[str]:
    """The constraints and bounds, but for equalities; and the whole numbers that are not 0."""
    x = np.asarray(answer.x)
    is_whole = table.structure.integer
    names = flat_names(legend.variables)
    if answer.rows is not None:
        own = np.where(legend.is_logic_row, -1, tolerances[len(table.target) :])
        lower, values, upper = np.asarray(answer.rows).T
        yield from _on_bounds(flat_names(legend.constraints), lower, values, upper, own)
    yield from _on_bounds(names, table.lower, x, table.upper, np.where(is_whole, -1, _ON_IT * sizes))
    yield from (f"{names[place]} = {x[place]:.0f}" for place in np.flatnonzero(is_whole & (x != 0)))


def _on_bounds(
    names: tuple[str, ...], lower: Numbers, values: Numbers, upper: Numbers, tolerances: np.ndarray
) -> Iterator[str]:
    for side, bound in (("lower", lower), ("upper", upper)):
        is_on = (np.abs(values - bound) <= tolerances) & (lower < upper)
        yield from (f"{names[place]}.{side}" for place in np.flatnonzero(is_on))


def _states_of_goals(inputs: Inputs, legend: Legend, answer: Answer, tolerances: np.ndarray) -> Iterator[str]:
    """Where each goal is among its target, knots, minimum and limit; and, if the method compares them, which tie."""
    table = inputs.table
    structure = table.structure
    compares = not isinstance(unpushed(inputs.scheme), Lexicographic | Additive)
    scores = np.where(structure.crisp, table.weight * answer.shortfall, answer.achievement)
    short: list[int] = []
    for goal in np.flatnonzero(~structure.is_open).tolist():
        name = legend.goal_names[goal]
        excess = float(answer.value[goal] - table.target[goal])
        if abs(excess) <= tolerances[goal]:
            yield f"{name}.target"
        elif (structure.guards_below if excess < 0 else structure.guards_above)[goal]:
            yield f"{name} {'under' if excess < 0 else 'over'} target"
            yield from _short_of_target(table, name, goal, excess, tolerances[goal], float(answer.achievement[goal]))
            level = [other for other in short if abs(scores[goal] - scores[other]) <= _LEVEL * max(scores[goal], 1)]
            if compares and level:
                yield f"{name} level with {legend.goal_names[level[0]]}"
            short += [goal] * compares


def _short_of_target(
    table: Table, name: str, goal: int, excess: float, tolerance: float, achievement: float
) -> Iterator[str]:
    if table.structure.crisp[goal]:
        return
    span = abs(float((table.lower_limit if excess < 0 else table.upper_limit)[goal] - table.target[goal]))
    if abs(excess) >= span - tolerance:
        yield f"{name}.limit" if abs(excess) <= span + tolerance else f"{name} past limit"
    if table.minimum[goal] > 0 and achievement <= table.minimum[goal] + _LEVEL:
        yield f"{name}.minimum"
    if isinstance(curve := table.curves[table.structure.family[goal]], Piecewise):
        distances = 1 - abs(excess) / span - np.asarray(curve.positions)[1:-1]
        is_on = np.abs(distances) <= _LEVEL
        yield (
            f"{name} on knot {is_on.argmax() + 1}" if is_on.any() else f"{name} in segment {np.sum(distances > 0) + 1}"
        )
