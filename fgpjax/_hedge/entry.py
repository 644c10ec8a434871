"""`hedge`: check its arguments, solve the extensive form, and name what comes back."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.messages import warn
from .._base.status import Status
from .._base.trees import replace
from .._engines.settings import Solver
from .._jax.derivatives import frozen
from .._jax.tracing import is_staging, is_traced
from .._methods.method import Method
from .._model.alignment import Aligner
from .._model.labelled import labels_of
from .._model.labels import Axis, match
from .._model.model import Model
from .._model.numbers import as_numbers
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER
from .._sweep.build import Built, trace_build
from .._sweep.entry import named_solution
from .._sweep.job import Chunk
from .._sweep.scenarios import Scenarios, ScenarioTable, read_scenarios
from .appraisal import Appraiser
from .extensive import (
    ScenarioData,
    Setup,
    are_probabilities,
    conflicting_scenarios,
    is_confidence,
    measure_form,
    solve_form,
)
from .result import Hedge
from .tiling import known_patterns


def hedge(
    build: Callable[..., Model],
    scenarios: ScenarioTable,
    shared: str | Iterable[str],
    probabilities: ArrayLike | str | None = None,
    method: Method = DEFAULT_METHOD,
    *,
    solver: Solver = DEFAULT_SOLVER,
    compare: bool = False,
    keep: str | Iterable[str] = (),
    confidence: ArrayLike | None = None,
) -> Hedge:
    """Find one plan for many scenarios: the shared variables are the same in all, and the others adapt to each.

    Each level's expected objective is maximised in turn, and the hard rules hold in every scenario. It works eagerly,
    and under `jit` and differentiation.

    Args:
        build: a function from a scenario's numbers to its model, as for `sweep`. It is traced once.
        scenarios: a table of them, as for `sweep`.
        shared: the names of the variables that must be decided before the scenario is known: whole arrays, or single
            elements such as `"x[0]"`.
        probabilities: one for each scenario, or the name of the column that has them. By default all are equal.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.
        compare: also work out what perfect foresight would add, and what planning for the mean scenario would lose.
        keep: columns, such as names, to carry to the result.
        confidence: maximise each level's mean over its worst scenarios, which have `1 - confidence` of the probability.
            So 0.9 plans for the worst tenth.

    Examples:
        >>> def build(demand):
        ...     variables = {"stock": fgp.Variable(()), "sell": fgp.Variable((), upper=demand)}
        ...     within_stock = fgp.Constraint({"sell": 1, "stock": -1}, upper=0)
        ...     return fgp.Model(variables, fgp.maximize({"sell": 5, "stock": -3}), within_stock)
        >>> float(fgp.hedge(build, {"demand": [10.0, 20.0, 60.0]}, shared=["stock"]).shared["stock"])
        20.0
    """
    table = read_scenarios(scenarios, build, keep, weights=probabilities if isinstance(probabilities, str) else None)
    if not len(table):
        raise ValueError("There are no scenarios to hedge over. Give at least one.")
    built = trace_build(build, table, method, solver, slopes=False)
    places = built.legend.variable_places(shared, "shared")
    chances = _read_probabilities(probabilities, table)
    given = ScenarioData(built.constants, table.pick(slice(None)), chances, _read_confidence(confidence))
    held = frozen(given)
    is_known = not (is_staging() or is_traced(held))
    if compare and (is_staging() or is_traced(given)):
        raise ValueError("`compare=True` needs known numbers. Ask for it outside `jit`, `vmap` and `grad`.")

    setup = _set_up(built, places, held, solver)
    solved = solve_form(setup, given, solver, outlives_interrupt=True)
    measured = measure_form(setup, given, solver, solved.found)

    answer = measured.scenarios.answer
    result = Hedge(
        shared=_shared_plan(answer.x[0], places),
        objective=measured.objective,
        status=answer.status[0],
        certified=measured.certified,
        gap=answer.gap[0],
        scenarios=named_solution(built, table, Chunk(slice(None), measured.scenarios), is_numbered=is_known),
        probabilities=given.probabilities,
        confidence=given.confidence,
    )
    if is_known and result.status == Status.INFEASIBLE:
        rows = conflicting_scenarios(setup, held, solver, np.asarray(solved.blame))
        return replace(result, conflict=_labels(table, rows))
    if is_known and result.status == Status.INVALID_INPUT:
        return replace(result, _invalid=_labels(table, np.flatnonzero(measured.is_invalid).tolist()))
    if compare and result.ok:
        appraiser = Appraiser(build, table, result, method, solver)
        return appraiser.appraised(setup.is_shared)
    return result


def _read_probabilities(given: ArrayLike | str | None, scenarios: Scenarios) -> Numbers:
    """Known ones that are wrong are refused. A Series is matched to the scenarios' index."""
    count = len(scenarios)
    if given is None:
        return np.full(count, 1 / count)
    given = scenarios.shown(slice(None))[given] if isinstance(given, str) else given
    numbers = as_numbers(given, "probabilities")
    index = Axis(range(count)) if scenarios.rows is None else scenarios.rows
    if scenarios.rows is not None:
        numbers = Aligner((count,), (index,), from_table=True).align(numbers, labels_of(given), "probabilities")
    elif any(match(axis, index).reorders for axis in labels_of(given)):
        warn(
            "probabilities has row numbers out of order, and is read by position, as the scenarios have no index. "
            "Sort it with `.sort_index()`, or drop its index with `.to_numpy()`."
        )
    if numbers.shape != (count,):
        raise ValueError(f"probabilities has shape {numbers.shape}, but there are {count:,} scenarios. Give one each.")
    if is_traced(numbers) or are_probabilities(numbers):
        return numbers
    for label, number in zip(index.texts, numbers, strict=True):
        if not number >= 0:
            raise ValueError(f"The probability of scenario {label} is {number}. Give a number from 0 to 1.")
    raise ValueError(f"The probabilities add up to {numbers.sum():.10g}, not 1. Divide them by their sum.")


def _read_confidence(given: ArrayLike | None) -> Numbers | None:
    """None for the mean of all."""
    number = as_numbers(0.0 if given is None else given, "confidence")
    if number.ndim or not (is_traced(number) or is_confidence(number)):
        raise ValueError(f"confidence is {given!r}. Give one number from 0 to under 1, such as 0.9.")
    return number if is_traced(number) or number else None


def _set_up(built: Built, places: dict[str, np.ndarray], held: ScenarioData, solver: Solver) -> Setup:
    is_shared = np.zeros(sum(map(len, built.legend.variables)), bool)
    for own in places.values():
        is_shared[own] = True
    chances = held.probabilities
    is_deferred = np.zeros(len(chances), bool) if is_traced(chances) else np.asarray(chances) == 0
    problem = dataclasses.replace(built.problem, solver=solver._timeless)
    return Setup(problem, known_patterns(built), is_shared, is_deferred)


def _shared_plan(plan: Array, places: dict[str, np.ndarray]) -> dict[str, Array]:
    """Known numbers are picked in NumPy, as JAX would compile and dispatch a step for each name."""
    numbers = plan if is_traced(plan) else np.asarray(plan)
    return {name: jnp.asarray(numbers[own]) for name, own in places.items()}


def _labels(table: Scenarios, rows: list[int]) -> tuple[Hashable, ...]:
    return tuple(rows if table.index is None else table.index[rows].tolist())
