"""`hedge`: check its arguments, solve the extensive form, and name what comes back."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.status import Status
from .._base.trees import replace
from .._engines.settings import Solver
from .._jax.derivatives import frozen
from .._jax.tracing import is_staging, is_traced
from .._methods.method import Method
from .._model.model import Model
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER
from .._sweep.build import Built, trace_build
from .._sweep.entry import named_solution
from .._sweep.job import Chunk
from .._sweep.scenarios import Scenarios, ScenarioTable, read_scenarios
from .appraisal import Appraiser
from .arguments import read_probabilities, shared_places
from .extensive import ScenarioData, Setup, conflicting_scenarios, measure_form, solve_form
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

    Examples:
        >>> def build(demand):
        ...     variables = {"stock": fgp.Variable(()), "sell": fgp.Variable((), upper=demand)}
        ...     within_stock = fgp.Constraint({"sell": 1, "stock": -1}, upper=0)
        ...     return fgp.Model(variables, fgp.maximize({"sell": 5, "stock": -3}), within_stock)
        >>> float(fgp.hedge(build, {"demand": [10.0, 20.0, 60.0]}, shared=["stock"]).shared["stock"])
        20.0
    """
    table = _read_table(build, scenarios, keep, probabilities)
    built = trace_build(build, table, method, solver, slopes=False)
    places = shared_places(shared, built.legend)
    given = ScenarioData(built.constants, table.pick(slice(None)), read_probabilities(probabilities, table))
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
    )
    if is_known and result.status == Status.INFEASIBLE:
        rows = conflicting_scenarios(setup, held, solver, np.asarray(solved.blame))
        return replace(result, conflict=_labels(table, rows))
    if is_known and result.status == Status.INVALID_INPUT:
        return replace(result, _invalid=_labels(table, np.flatnonzero(measured.is_invalid).tolist()))
    if compare and result.ok:
        appraiser = Appraiser(build, table, np.asarray(given.probabilities, np.float64), method, solver)
        return _appraised(result, appraiser, setup.is_shared)
    return result


def _read_table(
    build: Callable[..., Model], scenarios: ScenarioTable, keep: str | Iterable[str], probabilities: object
) -> Scenarios:
    table = read_scenarios(scenarios, build, keep, weights=probabilities if isinstance(probabilities, str) else None)
    if not len(table):
        raise ValueError("There are no scenarios to hedge over. Give at least one.")
    return table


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


def _appraised(result: Hedge, appraiser: Appraiser, is_shared: np.ndarray) -> Hedge:
    own = appraiser.probabilities @ result.scenarios._exact("objective")
    for_the_mean, why = appraiser.for_the_mean(is_shared)
    return replace(
        result,
        foresight_gain=appraiser.with_foresight() - own,
        mean_plan_loss=own - (np.nan if for_the_mean is None else for_the_mean),
        _of_the_mean=why,
    )
