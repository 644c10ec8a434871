"""The slopes of a solution in every target, limit and bound."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compile import compiled
from .._core import Answer, find, leeway_for, measure, prepare, widen
from .._display import Grid, Report, optional
from .._formulation.stages import Method, Stages
from .._model.model import Model
from .._model.naming import flat_names
from .._model.table import Table
from .._model.variables import list_variables
from .._numbers import Array, is_traced, spread
from .._precision import call_wide, cast, user_float
from .._solution import Solution, make_solution
from .._solve import DEFAULT_METHOD, DEFAULT_SOLVER
from .._solver.settings import AugmentedLagrangian
from .._status import Status
from .._tangents import frozen
from .._trees import ByValue, pytree, replace, static, take

_FIELDS = "target", "lower_limit", "upper_limit", "constraint_lower", "constraint_upper", "lower", "upper"
_BINDS = 1e-7  # a scaled distance from a bound
_NUDGE, _NUDGES = 1e-5, 2  # the scaled size of the moves that look for a kink, and their number each way
_MISMATCH = 5e-3  # the share of a move by which a re-solve may differ from the slopes' prediction


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters(ByValue):
    """The numbers that slopes are taken in: their places in the table's fields laid end to end, and their names."""

    places: np.ndarray
    names: tuple[str, ...]


def list_parameters(model: Model) -> Parameters:
    """Every target and limit, and every bound that may be finite, but for those of whole numbers."""
    legend, variables = model._legend, list_variables(model.variables)[0]
    goals, sizes = model.goals, [len(names) for names in legend.goals]

    def limits(side: str) -> tuple[np.ndarray, list[str]]:
        words = [f"{side}_limit" if kind == "about" else "limit" for kind in legend.goal_kinds]
        return np.repeat([getattr(goal, side) is not None for goal in goals], sizes), words

    def bounds(parts: Any, blocks: Any, side: str) -> tuple[np.ndarray, list[str]]:
        values = [getattr(part, side) for part in parts]
        finite = [np.array(True) if is_traced(value) else np.isfinite(value) for value in values]
        kept = np.concatenate([np.zeros(0, bool), *(spread(f, n.shape) for f, n in zip(finite, blocks, strict=True))])
        return kept, [side] * len(kept)

    whole = np.concatenate([np.resize(variable.integer, variable.shape).reshape(-1) for variable in variables])
    groups = [(legend.goal_names, np.ones(sum(sizes), bool), ["target"] * sum(sizes))]
    groups += [(legend.goal_names, *limits(side)) for side in ("lower", "upper")]
    groups += [
        (flat_names(legend.constraints), *bounds(model.constraints, legend.constraints, s)) for s in ("lower", "upper")
    ]
    for side in ("lower", "upper"):
        kept, words = bounds(variables, legend.variables, side)
        groups.append((flat_names(legend.variables), kept & ~whole, words))
    names = [f"{owner}.{word}" for owners, _, words in groups for owner, word in zip(owners, words, strict=True)]
    # In a report, each goal's, constraint's or variable's numbers stand together.
    kind = np.repeat([0, 0, 0, 1, 1, 2, 2], [len(kept) for _, kept, _ in groups])
    order = np.lexsort((np.concatenate([np.arange(len(kept)) for _, kept, _ in groups]), kind))
    places = order[np.concatenate([kept for _, kept, _ in groups])[order]]
    return Parameters(places, tuple(names[place] for place in places))


@pytree
class Slopes:
    """The numbers of a `Sensitivity`."""

    values: Array
    slopes: Array
    shadow_prices: Array
    binding: Array
    kink: Array


def _shifted(table: Table, parameters: Parameters, shifts: Array) -> Table:
    """The table with its parameters moved. An equality's bounds move together, and an absent limit with its target."""
    sizes = [len(getattr(table, field)) for field in _FIELDS]
    moves = dict(
        zip(
            _FIELDS,
            jnp.split(jnp.zeros(sum(sizes)).at[parameters.places].set(shifts), np.cumsum(sizes)[:-1]),
            strict=True,
        )
    )
    for side in ("lower_limit", "upper_limit"):
        moves[side] += jnp.where(getattr(table, side) == table.target, moves["target"], 0)
    for lower, upper in (_FIELDS[3:5], _FIELDS[5:]):
        equal, both = getattr(table, lower) == getattr(table, upper), moves[lower] + moves[upper]
        moves |= {side: jnp.where(equal, both, moves[side]) for side in (lower, upper)}
    return replace(table, **{field: getattr(table, field) + move for field, move in moves.items()})


def solve_with_slopes(
    table: Table, method: Method, solver: AugmentedLagrangian, parameters: Parameters, leeway: float
) -> tuple[Answer, Slopes]:
    """Solve, differentiate, and test the slopes against solves of the model nudged both ways."""
    stages, goals = Stages(table, method, solver), len(table.target)

    def per_parameter(by_value: Array, by_variable: Array) -> Array:
        return jnp.concatenate([by_value[:goals]] * 3 + [by_value[goals:]] * 2 + [by_variable] * 2)[parameters.places]

    spans = jnp.pad(table.upper_limit - table.lower_limit, (0, len(table.constraint_lower)))
    value_sizes = jnp.where(spans > 0, spans, stages.value_sizes())
    sizes = per_parameter(value_sizes, stages.scale[: len(table.lower)])
    directions = np.random.default_rng(0).uniform(-1, 1, (_NUDGES, len(sizes)))
    nudges = _NUDGE * sizes * np.concatenate([0 * directions[:1], directions, -directions])

    def outputs(shifts: Array, found: Any) -> tuple[tuple[Array, Array], Answer]:
        answer = measure(_shifted(table, parameters, shifts), method, solver, found)
        return (answer.achievement, answer.objective), answer

    founds = lax.map(lambda shifts: find(_shifted(table, parameters, shifts), method, solver, None, leeway), nudges)
    (slopes, prices), answer = jax.jacrev(outputs, has_aux=True)(nudges[0], take(founds, 0))
    seen = jnp.hstack(jax.vmap(outputs)(nudges, founds)[0])
    predicted = nudges @ jnp.vstack([slopes, prices]).T
    worth = jnp.sum(table.weight * jnp.where(table.structure.crisp, value_sizes[:goals], 1))
    floor = _NUDGE * jnp.concatenate([jnp.ones(goals), jnp.full(len(prices), worth)])
    smooth = jnp.all(jnp.abs(seen - seen[0] - predicted) <= _MISMATCH * (floor + jnp.abs(predicted)))

    values = jnp.concatenate([getattr(table, field) for field in _FIELDS])[parameters.places]
    ok = answer.status == Status.SOLVED
    binding = jnp.abs(per_parameter(table.values(answer.x), answer.x) - values) <= _BINDS * sizes
    return answer, Slopes(
        values, jnp.where(ok, slopes, jnp.nan), jnp.where(ok, prices, jnp.nan), binding & ok, ok & ~smooth
    )


@pytree
class Sensitivity(Report):
    """How a solution moves with the model's numbers, in the user's units. In a sweep each array has a leading axis.

    Attributes:
        parameters: names such as `"profit.target"`, `"profit.limit"`, `"labour.upper"` and `"x[0].lower"`.
        values: each parameter's value.
        slopes: of each achievement (rows) in each parameter (columns). NaN if the model is not solved.
        shadow_prices: the slope of each level's objective (rows) in each parameter.
        binding: whether the plan sits on each parameter.
        kink: whether the slopes fail to predict small changes, so that they hold on one side at most.
        solution: the solution itself.
    """

    values: Array
    slopes: Array
    shadow_prices: Array
    binding: Array
    kink: Array
    solution: Solution
    parameters: tuple[str, ...] = static()

    @staticmethod
    def _from_slopes(slopes: Slopes, solution: Solution, parameters: Parameters) -> "Sensitivity":
        return Sensitivity(**vars(slopes), solution=solution, parameters=parameters.names)

    def _column(self, parameter: str) -> int:
        if parameter not in self.parameters:
            raise KeyError(f"No parameter is named {parameter!r}. They include {self.parameters[:20]}.")
        return self.parameters.index(parameter)

    def slope(self, goal: str, parameter: str) -> Array:
        """The slope of one goal's achievement in one parameter."""
        return self.slopes[..., self.solution._legend.goal_index(goal), self._column(parameter)]

    def shadow_price(self, parameter: str) -> Array:
        """The slope of each level's objective in one parameter."""
        return self.shadow_prices[..., self._column(parameter)]

    def _columns(self) -> dict[str, np.ndarray]:
        levels = range(1, self.shadow_prices.shape[-2] + 1)
        names = [*(f"price_{level}" for level in levels), *(f"d {name}" for name in self.solution.goal_names)]
        slopes = np.moveaxis(np.concatenate([self.shadow_prices, self.slopes], axis=-2), -2, 0)
        columns = {"value": self.values, "binding": self.binding, **dict(zip(names, slopes, strict=True))}
        return {name: np.ravel(column) for name, column in columns.items()}

    def to_frame(self) -> Any:
        """A DataFrame with a row per parameter (and scenario): its value, whether it binds, prices and slopes."""
        pandas = optional("pandas", "pandas")
        index = pandas.Index(self.parameters, name="parameter")
        if np.ndim(self.kink):
            labels = self.solution._labels
            rows = range(np.size(self.kink)) if labels is None else list(labels.index)
            index = pandas.MultiIndex.from_product([rows, index], names=["scenario", "parameter"])
        return pandas.DataFrame(self._columns(), index=index)

    def _sections(self) -> list[str | Grid]:
        if is_traced(self):
            return [repr(self)]
        if np.ndim(self.kink):
            return [
                f"Sensitivities of {np.size(self.kink):,} scenarios, {np.sum(self.kink):,} at a kink. See to_frame()."
            ]
        if not self.solution.ok:
            return self.solution._sections()[:1]
        columns = self._columns()
        size = np.maximum(np.abs(columns["value"]), np.finfo(float).tiny)
        for name in list(columns)[2:]:  # hide rounding
            columns[name] = np.where(
                (np.abs(columns[name]) * size < 1e-9) & (np.abs(columns[name]) < 1e-9), 0, columns[name]
            )
        head = "Slopes of each level's objective (price) and each achievement (d), per unit of a parameter."
        warning = " The solution sits at a kink: these slopes hold on one side at most." * bool(self.kink)
        return [head + warning, Grid({"parameter": self.parameters, **columns})]


def sensitivity(
    model: Model, method: Method = DEFAULT_METHOD, *, solver: AugmentedLagrangian = DEFAULT_SOLVER
) -> Sensitivity:
    """Solve a model, and find the slope of each achievement and each level in every target, limit and bound."""
    table, method = frozen(prepare(model, method, solver))
    parameters = list_parameters(model)
    nameless = Parameters(parameters.places, ())
    answer, slopes = call_wide(
        functools.partial(_run, solver=solver, parameters=nameless, dtype=user_float()), table, method
    )
    return Sensitivity._from_slopes(slopes, make_solution(answer, model._legend), parameters)


@compiled("solver", "parameters", "dtype")
def _run(table: Table, method: Method, *, solver: AugmentedLagrangian, parameters: Parameters, dtype: Any) -> Any:
    return cast(solve_with_slopes(*widen(table, method), solver, parameters, leeway_for(dtype)), dtype)
