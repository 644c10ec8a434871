"""Solve the extensive form, and measure each scenario's share of its plan."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.elastic import smallest_conflict
from .._analysis.slopes import Results, in_users_types
from .._base.arrays import Numbers
from .._base.backend import xp
from .._base.indexing import segment_sum
from .._base.status import Status
from .._base.trees import ByValue, Fixed, replace, take
from .._engines.settings import Solver
from .._jax.batches import Lanes, call_batchable
from .._jax.compilation import compiled
from .._jax.derivatives import frozen, gate
from .._jax.dispatch import runs_in_jax
from .._jax.float64_boundary import call_in_float64
from .._jax.precision import pack, unpack, user_float, working_precision
from .._jax.tracing import as_jax_arrays, is_staging, is_traced
from .._methods.compensatory import MaxMin
from .._methods.efficient import unpushed
from .._model.memberships import Linear
from .._model.numbers import library_for
from .._model.sparsity import Pattern
from .._reformulate.reformulation import Reformulation
from .._reformulate.scheme import lift
from .._solve.answer import measure_plainly
from .._solve.derivatives import with_derivatives
from .._solve.driver import Found, drive, find
from .._solve.inputs import Inputs, outline
from .._solve.solution import Answer
from .._sweep.build import ScenarioProblem
from .._sweep.scenarios import Cells
from .expectation import Expected, ScenarioLifting, in_expectation
from .result import mean_of_the_worst
from .tiling import Tiling, thinned, tiled_table

_NEARLY_ONE = 1e-6  # which allows for thirds in 32 bits


@dataclasses.dataclass(frozen=True, eq=False)
class Setup(ByValue):
    """All that is known of an extensive form before run time."""

    problem: ScenarioProblem
    patterns: tuple[Pattern | None, ...]  # per expression: where its entries can be, if that is worth knowing
    is_shared: np.ndarray  # per variable of a scenario
    is_deferred: np.ndarray  # per scenario: it is known to have a probability of 0


class ScenarioData(NamedTuple):
    """Its numbers."""

    constants: tuple
    cells: Cells
    probabilities: Numbers
    confidence: Numbers | None


class ExtensiveSolution(NamedTuple):
    found: Found
    blame: Array  # per scenario: how much of a ray lies in its rows


class ScenarioResults(NamedTuple):
    """In the caller's float type."""

    scenarios: Results
    objective: Array
    certified: Array
    is_invalid: Array  # per scenario


class _Whole(NamedTuple):
    inputs: Inputs
    each: Inputs  # with a leading axis
    tiling: Tiling


def solve_form(
    setup: Setup, given: ScenarioData, solver: Solver, *, outlives_interrupt: bool = False
) -> ExtensiveSolution:
    held = frozen(given)
    shapes = _shapes(setup, jax.tree.structure(held), tuple((np.shape(a), a.dtype) for a in jax.tree.leaves(held)))
    size = outline(shapes, solver)
    is_packed = is_staging() or is_traced(held)

    return drive(
        _find, held, size=size, solver=solver, outlives_interrupt=outlives_interrupt, setup=setup, is_packed=is_packed
    )


def measure_form(setup: Setup, given: ScenarioData, solver: Solver, found: Found) -> ScenarioResults:
    settings = {"setup": setup, "solver": solver._timeless, "dtype": user_float(), "may_have_slopes": is_traced(given)}
    measure = functools.partial(_measure, **settings)
    if settings["may_have_slopes"]:
        measure = functools.partial(call_batchable, measure, lanes=Lanes(1))
    return as_jax_arrays(call_in_float64(measure, given, found))


@functools.lru_cache(maxsize=16)
def _shapes(setup: Setup, structure: jax.tree_util.PyTreeDef, leaves: tuple) -> Inputs:
    given = structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)
    with working_precision():
        return jax.eval_shape(lambda given: _whole(setup, given).inputs, given)


def _whole(setup: Setup, given: ScenarioData) -> _Whole:
    probabilities = jnp.asarray(given.probabilities, np.float64)
    each = jax.vmap(functools.partial(_scenario, setup, given.constants))(given.cells)

    def reformulated(inputs: Inputs) -> tuple[Inputs, Fixed[Tiling]]:
        table = lift(thinned(inputs.table, setup.patterns), inputs.scheme, ScenarioLifting).table
        return inputs._replace(table=table), Fixed(Tiling(table, setup.is_shared, len(probabilities)))

    reformed, tiling = jax.vmap(reformulated)(each)
    table = tiled_table(reformed.table, tiling.value)
    table = replace(table, invalid=table.invalid | ~are_probabilities(probabilities))
    confidence = None if given.confidence is None else jnp.asarray(given.confidence, np.float64)
    if confidence is not None:
        table = replace(table, invalid=table.invalid | ~is_confidence(confidence))
    inputs = in_expectation(table, reformed, tiling.value, probabilities, confidence, setup.is_deferred)
    return _Whole(inputs, each, tiling.value)


def are_probabilities(numbers: Numbers) -> Numbers:
    library = library_for(numbers)
    return library.all(numbers >= 0) & (abs(library.sum(numbers) - 1) <= _NEARLY_ONE)


def is_confidence(number: Numbers) -> Numbers:
    return (number >= 0) & (number < 1)


def _scenario(setup: Setup, constants: tuple, row: Cells) -> Inputs:
    """`MaxMin` would maximise a position for its achievement, which will not do for a mean unless the two are one."""
    table, scheme = setup.problem.inputs(constants, row)
    if isinstance(unpushed(scheme), MaxMin) and not isinstance(table.curves[0], Linear):
        table = replace(table, structure=replace(table.structure, one_curve=False))
    return Inputs(table, scheme)


@runs_in_jax
def _form(setup: Fixed[Setup], given: ScenarioData) -> tuple[Inputs, Fixed[Tiling]]:
    """JAX runs `build`, and with it the tiling of the scenarios."""
    whole = _whole(setup.value, given)
    return whole.inputs, Fixed(whole.tiling)


@compiled
def _find(given: ScenarioData, *, setup: Setup, solver: Solver, is_packed: bool) -> ExtensiveSolution:
    inputs, tiling = _form(Fixed(setup), given)
    found = find(inputs, solver)
    attempt = found.attempt
    assert attempt is not None
    forces = xp.abs(attempt.evidence.multipliers[0]) / attempt.scaling.row_scale
    owners = Reformulation(*inputs, solver).row_owners
    by_value = segment_sum(forces[owners >= 0], owners[owners >= 0], len(found.feasibility_tols))
    solved = ExtensiveSolution(found, xp.sum(by_value[tiling.value.places[:, : tiling.value.users_values]], axis=1))
    return pack(solved) if is_packed else solved


@compiled
def _measure(
    given: ScenarioData, found: Found, *, setup: Setup, solver: Solver, dtype: np.dtype, may_have_slopes: bool
) -> ScenarioResults:
    found = unpack(found)
    certificate = found.certificate
    ok = certificate.status == Status.SOLVED
    given = gate(ok, given)
    whole = _whole(setup, given)
    tiling = whole.tiling
    x, credited = with_derivatives(found, whole.inputs, solver) if may_have_slopes else (found.x, found.credited)

    obstruction = found.obstruction
    if obstruction is not None:  # in a scenario's own numbering
        obstruction = obstruction.at[1].set(
            jnp.argmax(jnp.any(tiling.places == obstruction[1], axis=0)).astype(np.int32)
        )

    def measure_one(inputs: Inputs, columns: Numbers, places: Numbers, credited: Array) -> Answer:
        broken = jnp.max(jnp.where(places == found.broken, np.arange(len(places), dtype=np.int32), -1))
        own = replace(
            found, x=x[columns], credited=credited, feasibility_tols=found.feasibility_tols[places], broken=broken
        )
        return measure_plainly(inputs, replace(own, obstruction=obstruction))

    columns = tiling.columns[:, : len(setup.is_shared)]
    places = tiling.places[:, : tiling.users_values]
    answers = gate(ok, jax.vmap(measure_one)(whole.each, columns, places, _by_scenario(whole, credited)))
    probabilities = jnp.asarray(given.probabilities, np.float64)
    answers = replace(answers, certified=answers.certified & (~ok | (probabilities > 0) | setup.is_deferred))
    objective = mean_of_the_worst(jnp.where(ok, answers.objective, 0), probabilities, given.confidence)
    objective = jnp.where(ok, objective, jnp.nan)
    return ScenarioResults(
        in_users_types(answers, None, dtype), objective.astype(dtype), certificate.certified, whole.each.table.invalid
    )


def _by_scenario(whole: _Whole, credited: Array) -> Array:
    """`[scenarios, levels]`. A method that adds up scores has no use for them."""
    scenarios = whole.tiling.scenarios
    return credited.reshape(-1, scenarios).T if isinstance(whole.inputs.scheme, Expected) else jnp.zeros((scenarios, 0))


# Which scenarios leave no shared plan: a set that fails together, though without any one of them it does not.
# A set is tried by filling the whole form with copies of its members, so no trial needs a compilation of its own.


def conflicting_scenarios(setup: Setup, given: ScenarioData, solver: Solver, blame: np.ndarray) -> list[int]:
    """All the scenarios together are known to fail. Those with the most `blame` are tried first."""
    count = len(blame)

    def fails(chosen: list[int]) -> bool:
        if not chosen:
            return False
        copies = given._replace(cells=take(given.cells, np.resize(chosen, count)))
        return int(solve_form(setup, copies, solver).found.certificate.status) == Status.INFEASIBLE

    suspects = np.argsort(-np.nan_to_num(blame), kind="stable").tolist()
    enough = 1
    while enough < count and not fails(suspects[:enough]):
        enough = 2 * enough
    return sorted(smallest_conflict(fails, [], suspects[:enough], test=False))
