"""The slopes of a solution in every target, limit and bound."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag
from .._base.backend import is_numpy, stop_gradient, xp
from .._base.indexing import at
from .._base.loops import in_turn, vmap
from .._base.showing import Shown, as_frame
from .._base.status import Status
from .._base.trees import ByValue, Fixed, fields_of, pytree, replace, static, take
from .._engines.settings import Solver
from .._jax.compilation import compiled
from .._jax.derivatives import frozen
from .._jax.dispatch import runs_in_jax
from .._jax.precision import cast, pack, user_float
from .._jax.tracing import as_jax_arrays, is_traced
from .._methods.method import Method
from .._model.goals import RowBounds
from .._model.model import Model
from .._model.naming import Names, flat_names, own_name
from .._model.numbers import spread
from .._model.table import Table
from .._model.variables import Variable, list_variables
from .._solve.answer import measure, measure_plainly
from .._solve.derivatives import with_active_basis
from .._solve.driver import Attempts, Found, drive, find
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, natural_sizes, outline, prepare, widen
from .._solve.solution import Answer, Digits, Solution, digits_of, make_solution

_GOAL_FIELDS = "target", "lower_limit", "upper_limit"
_CONSTRAINT_FIELDS = "constraint_lower", "constraint_upper"
_VARIABLE_FIELDS = "lower", "upper"
_FIELDS = _GOAL_FIELDS + _CONSTRAINT_FIELDS + _VARIABLE_FIELDS
_SIDES = "lower", "upper"

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters(ByValue):
    """Their places in the table's fields laid end to end, and their names."""

    places: np.ndarray
    names: tuple[str, ...]

    def values_in(self, table: Table) -> Array:
        return xp.concatenate([getattr(table, field) for field in _FIELDS])[self.places]

    def of_owners(self, table: Table, by_expression: Array, by_variable: Array) -> Array:
        """For each parameter, the entry of its goal, constraint or variable."""
        by_goal, by_constraint = xp.split(by_expression, [len(table.target)])
        parts = [by_goal] * len(_GOAL_FIELDS) + [by_constraint] * len(_SIDES) + [by_variable] * len(_SIDES)
        return xp.concatenate(parts)[self.places]

    def shifted(self, table: Table, shifts: Array) -> Table:
        """The table with them moved. An equality's bounds move together, and an absent limit with its target."""
        ends = np.cumsum([len(getattr(table, field)) for field in _FIELDS])
        flat = at(xp.zeros(ends[-1]))[self.places].set(shifts)
        moves = dict(zip(_FIELDS, xp.split(flat, ends[:-1]), strict=True))
        for limit in ("lower_limit", "upper_limit"):
            moves[limit] = moves[limit] + xp.where(getattr(table, limit) == table.target, moves["target"], 0)
        for lower, upper in (_CONSTRAINT_FIELDS, _VARIABLE_FIELDS):
            is_equality = getattr(table, lower) == getattr(table, upper)
            both = moves[lower] + moves[upper]
            for side in (lower, upper):
                moves[side] = xp.where(is_equality, both, moves[side])
        return replace(table, **{field: getattr(table, field) + move for field, move in moves.items()})


def list_parameters(model: Model) -> Parameters:
    """Every target and limit, and every bound that may be finite, but for those of whole numbers and of logic."""
    legend = model._legend
    names = [f"{name}.target" for name in legend.goal_names]
    for side in _SIDES:
        goals = zip(legend.goal_names, legend.goal_kinds, strict=True)
        names += [f"{name}.{side}_limit" if kind == "about" else f"{name}.limit" for name, kind in goals]
    for blocks in (legend.constraints, legend.variables):
        names += [f"{name}.{side}" for side in _SIDES for name in flat_names(blocks)]

    variables = list_variables(model.variables).variables
    is_discrete = np.concatenate([variable._is_whole | variable._may_be_off.reshape(-1) for variable in variables])
    bounds = [each._bounds for each in model.constraints]
    is_logic = np.repeat(
        [each._logic is not None for each in model.constraints], list(map(len, legend.constraints))
    ).astype(bool)
    sizes = [len(block) for block in legend.goals]
    has_limit = [np.repeat([getattr(goal, side) is not None for goal in model.goals], sizes) for side in _SIDES]
    groups = [  # for each field, which of its numbers are kept
        [~legend.is_open, *has_limit],
        [_may_be_finite(bounds, legend.constraints, side) & ~is_logic for side in _SIDES],
        [_may_be_finite(variables, legend.variables, side) & ~is_discrete for side in _SIDES],
    ]
    places: list[int] = []
    first = 0
    for is_kept in map(np.array, groups):
        numbers = first + np.arange(is_kept.size).reshape(is_kept.shape)
        places += [*numbers.T[is_kept.T]]  # in a report, each owner's numbers stand together
        first = first + is_kept.size
    return Parameters(np.array(places, int), tuple(names[place] for place in places))


def _may_be_finite(owners: Sequence[RowBounds | Variable], blocks: tuple[Names, ...], side: str) -> np.ndarray:
    flags = [np.zeros(0, bool)]
    for owner, names in zip(owners, blocks, strict=True):
        bound = getattr(owner, side)
        flags.append(np.asarray(spread(is_traced(bound) or np.isfinite(bound), names.shape)))
    return np.concatenate(flags)


_BINDS = 1e-7  # a scaled distance from a bound

# Looking for a kink.
_NUDGE = 1e-5  # the scaled size of a move: far above the solver's error, and below most distances to a kink
_DIRECTIONS = 2  # each is tried both ways
_MISMATCH = 5e-3  # the share of a move by which a re-solve may differ from the slopes' prediction


@pytree
class Slopes:
    """The numbers of a `Sensitivity`."""

    values: Array  # [parameters]
    slopes: Array  # [goals, parameters]
    shadow_prices: Array  # [levels, parameters]
    binding: Array  # [parameters]
    kink: Flag
    _value_bits: Array | None = None


class Results(NamedTuple):
    """An answer and perhaps its slopes in the caller's float type, with the digits that this loses."""

    answer: Answer
    slopes: Slopes | None
    digits: Digits | None


def in_users_types(answer: Answer, slopes: Slopes | None, dtype: np.dtype) -> Results:
    if slopes is not None and dtype != np.float64:
        slopes = replace(slopes, _value_bits=pack(stop_gradient(slopes.values)))
    return Results(cast(answer, dtype), cast(slopes, dtype), digits_of(answer, dtype))


class Sloped(NamedTuple):
    found: Found
    answer: Answer
    slopes: Slopes


def solve_with_slopes(
    inputs: Inputs, solver: Solver, parameters: Parameters, attempts: Attempts = Attempts.ALL
) -> Sloped:
    """Solve, differentiate, and test the slopes against solves of the model nudged both ways."""
    table = inputs.table
    goals = len(table.target)
    is_open = table.structure.is_open
    natural = natural_sizes(inputs, solver)
    spans = table.spans
    value_sizes = xp.where(spans > 0, spans, natural.values)
    sizes = parameters.of_owners(table, value_sizes, natural.variables)
    nudges = _NUDGE * sizes * _directions(len(sizes))

    def shifted(shifts: Array) -> Inputs:
        return inputs._replace(table=parameters.shifted(table, shifts))

    founds = in_turn(lambda shifts: find(shifted(shifts), solver, attempts=attempts), nudges)
    found = take(founds, 0)
    answer = replace(measure_plainly(inputs, found), is_pending=xp.any(founds.is_pending))
    chooses_now = is_numpy() and outline(inputs, solver).follows_basis
    jacobian = _jacobian(
        inputs, with_active_basis(found, inputs, solver) if chooses_now else found, solver._timeless, Fixed(parameters)
    )
    seen = vmap(lambda shifts, found: _outputs(table, measure_plainly(shifted(shifts), found)))(nudges, founds)
    predicted = nudges @ jacobian.T
    worth = xp.sum(table.weight * xp.where(table.structure.crisp, value_sizes[:goals], 1))
    floor = _NUDGE * xp.append(xp.where(is_open, value_sizes[:goals], 1), xp.full(len(answer.objective), worth))
    is_smooth = xp.all(xp.abs(seen - seen[0] - predicted) <= _MISMATCH * (floor + xp.abs(predicted)))

    ok = answer.status == Status.SOLVED
    values = parameters.values_in(table)
    distances = xp.abs(parameters.of_owners(table, table.values(answer.x), answer.x) - values)
    slopes, prices = xp.split(xp.where(ok, jacobian, xp.nan), [goals])
    binding = ok & (distances <= _BINDS * sizes)
    return Sloped(found, answer, Slopes(values, slopes, prices, binding, kink=ok & ~is_smooth))


def _outputs(table: Table, answer: Answer) -> Array:
    """What has slopes: each goal's achievement or else its value, and then each level's objective."""
    return xp.append(xp.where(table.structure.is_open, answer.value, answer.achievement), answer.objective)


@runs_in_jax
def _jacobian(inputs: Inputs, found: Found, solver: Solver, parameters: Fixed[Parameters]) -> Array:
    def outputs(shifts: Array) -> Array:
        table = parameters.value.shifted(inputs.table, shifts)
        return _outputs(table, measure(inputs._replace(table=table), solver, found))

    return jax.jacrev(outputs)(xp.zeros(len(parameters.value.places)))


def _directions(size: int) -> np.ndarray:
    """No move, then some seeded ones, then their opposites."""
    directions = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, size))
    return np.concatenate([np.zeros((1, size)), directions, -directions])


@pytree
class Sensitivity(Shown):
    """How a solution moves with the model's numbers, in the user's units. In a sweep each array has a leading axis.

    Attributes:
        parameters: names such as `"profit.target"`, `"profit.limit"`, `"labour.upper"` and `"x[0].lower"`.
        values: each parameter's value.
        slopes: of each achievement (rows) in each parameter (columns), or of the value for a goal with no target.
            NaN if the model is not solved.
        shadow_prices: the slope of each level's objective (rows) in each parameter.
        binding: whether the plan sits on each parameter.
        kink: whether the slopes fail to predict small changes, so that they hold on one side at most.
        solution: the solution itself.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> report = fgp.sensitivity(model)
        >>> report.shadow_price("wood.upper").tolist(), bool(report.kink)
        ([0.0, 0.125], False)
    """

    values: Array
    slopes: Array
    shadow_prices: Array
    binding: Array
    kink: Array
    solution: Solution
    parameters: tuple[str, ...] = static()
    _value_bits: Array | None = None

    @staticmethod
    def _from_slopes(slopes: Slopes, solution: Solution, parameters: Parameters) -> "Sensitivity":
        return Sensitivity(**fields_of(slopes), solution=solution, parameters=parameters.names)

    def _column(self, parameter: str) -> int:
        if parameter not in self.parameters:
            legend = self.solution._legend
            owner, dot, field = parameter.rpartition(".")
            parameter = own_name(legend.goals + legend.constraints, owner) + dot + field
        if parameter not in self.parameters:
            raise KeyError(f"No parameter is named {parameter!r}. They include {self.parameters[:20]}.")
        return self.parameters.index(parameter)

    def slope(self, goal: str, parameter: str) -> Array:
        """The slope of one goal's achievement in one parameter, or of its value if it has no target."""
        return self.slopes[..., self.solution._legend.goal_index(goal), self._column(parameter)]

    def shadow_price(self, parameter: str) -> Array:
        """The slope of each level's objective in one parameter."""
        return self.shadow_prices[..., self._column(parameter)]

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame with a row per parameter (and scenario): its value, whether it binds, prices and slopes."""
        return as_frame(self)


def sensitivity(model: Model, method: Method = DEFAULT_METHOD, *, solver: Solver = DEFAULT_SOLVER) -> Sensitivity:
    """Solve a model, and find the slope of each achievement and each level in every target, limit and bound.

    Args:
        model: the model.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> float(fgp.sensitivity(model).slope("chairs", "tables.target"))
        -0.125
    """
    inputs = frozen(prepare(model, method, solver))
    parameters = list_parameters(model)
    nameless = Parameters(parameters.places, ())

    size = outline(inputs, solver)
    results = as_jax_arrays(drive(_run, inputs, size=size, solver=solver, parameters=nameless, dtype=user_float()))
    solution = make_solution(results.answer, model._legend, digits=results.digits)
    assert results.slopes is not None
    return Sensitivity._from_slopes(results.slopes, solution, parameters)


@compiled
def _run(inputs: Inputs, *, solver: Solver, parameters: Parameters, dtype: np.dtype) -> Results:
    solved = solve_with_slopes(widen(inputs), solver, parameters)
    return in_users_types(solved.answer, solved.slopes, dtype)
