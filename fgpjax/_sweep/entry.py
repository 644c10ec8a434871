"""`sweep` and `sweep_chunks`: check their arguments, and name what comes back."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._analysis.sensitivity import Sensitivity
from .._base.trees import replace
from .._engines.settings import Highs, Solver
from .._jax.tracing import is_staging, is_traced
from .._methods.method import Method
from .._model.model import Model
from .._solve.derivatives import read_smoothing
from .._solve.driver import unwatched
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, outline
from .._solve.solution import RowLabels, Solution, make_solution
from .build import Built, trace_build
from .job import Chunk, Job
from .scenarios import Scenarios, ScenarioTable, read_scenarios
from .traced import solve_traced


def sweep(
    build: Callable[..., Model],
    scenarios: ScenarioTable,
    method: Method = DEFAULT_METHOD,
    *,
    solver: Solver = DEFAULT_SOLVER,
    sensitivity: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    keep: str | Iterable[str] = (),
    smoothing: ArrayLike = 0.0,
) -> Solution:
    """Solve `build(**row)` for every scenario. A long table is compiled, and a short one runs in NumPy.

    Args:
        build: a function from a scenario's numbers to its model. It is traced once, so it must be JAX code.
        scenarios: a dict of arrays with a shared leading axis, as `grid` makes, or a table of pandas, polars or Arrow.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.
        sensitivity: also work out each scenario's `Sensitivity`, kept in `Solution.sensitivity`.
        chunk_size: scenarios per device and dispatch. The default suits the model's size.
        mesh: the devices to share the scenarios between. The default is all of this host's.
        progress: show a progress bar. The default shows one for a long sweep in a terminal or a notebook.
        keep: columns, such as names, to carry to the result. `build` gets only those that it names as arguments.
        smoothing: smooth the derivatives that JAX takes, as in `solve`. The plans and `sensitivity` stay exact.

    Returns:
        A `Solution` of NumPy arrays with a leading axis, and a status for each scenario. Under `jit` or
        `grad` it is a batched `solve` instead, differentiable and made of JAX arrays.

    Examples:
        >>> def build(wood, target):
        ...     tables = fgp.at_least([1, 0], target, 2, name="tables")
        ...     chairs = fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")
        ...     return fgp.Model(fgp.Variable(2), [tables, chairs], [fgp.Constraint([1, 1], upper=wood)])
        >>> fgp.sweep(build, fgp.grid(wood=[1.0, 10.0, 14.0], target=[8.0])).summary()
        {'SOLVED': 2, 'INFEASIBLE': 1}
    """
    _check_options(chunk_size, mesh)
    table = read_scenarios(scenarios, build, keep)
    built = _one_by_one(trace_build(build, table, method, solver, slopes=sensitivity))
    softness = read_smoothing(smoothing)
    everything = slice(None)
    if _is_traced(built, table):
        results = solve_traced(built, table.pick(everything), chunk_size and int(chunk_size), softness)
        return named_solution(built, table, Chunk(everything, results), is_numbered=False)
    job = Job(built, table, chunk_size and int(chunk_size), mesh)
    return named_solution(built, table, job.whole(progress), is_numbered=True)


def sweep_chunks(
    build: Callable[..., Model],
    scenarios: ScenarioTable,
    method: Method = DEFAULT_METHOD,
    *,
    solver: Solver = DEFAULT_SOLVER,
    sensitivity: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    start: int = 0,
    keep: str | Iterable[str] = (),
) -> Iterator[Solution]:
    """`sweep`, yielding consecutive chunks as they finish, so that each can be saved and dropped.

    A chunk's `to_frame()` is indexed by the scenarios' own index, or else by their row numbers.

    Args:
        build: as for `sweep`.
        scenarios: as for `sweep`. The columns may be memory-mapped.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.
        sensitivity: also work out each scenario's `Sensitivity`.
        chunk_size: scenarios per device and dispatch. The default suits the model's size.
        mesh: the devices to share the scenarios between.
        progress: show a progress bar.
        start: how many scenarios to skip, to resume an interrupted sweep.
        keep: columns to carry to the result.

    Examples:
        >>> def build(wood, target):
        ...     tables = fgp.at_least([1, 0], target, 2, name="tables")
        ...     chairs = fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")
        ...     return fgp.Model(fgp.Variable(2), [tables, chairs], [fgp.Constraint([1, 1], upper=wood)])
        >>> chunks = fgp.sweep_chunks(build, fgp.grid(wood=[1.0, 10.0, 14.0], target=[8.0]), start=2)
        >>> [chunk.x.tolist() for chunk in chunks]
        [[[8.0, 6.0]]]
    """
    _check_options(chunk_size, mesh)
    table = read_scenarios(scenarios, build, keep)
    built = _one_by_one(trace_build(build, table, method, solver, slopes=sensitivity))
    if _is_traced(built, table):
        raise ValueError("sweep_chunks runs on the host, so it cannot be traced. Use `sweep` under `jit` or `grad`.")
    if not (isinstance(start, int | np.integer) and 0 <= start <= len(table)):
        raise ValueError(f"start is {start!r}. Give a row number from 0 to {len(table)}.")
    chunks = Job(built, table, chunk_size and int(chunk_size), mesh).chunks(start, progress)
    return (named_solution(built, table, chunk, is_numbered=True) for chunk in chunks)


def _check_options(chunk_size: int | None, mesh: Mesh | None) -> None:
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"chunk_size is {chunk_size!r}. Give a positive whole number.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh is {mesh!r}. Give a `jax.sharding.Mesh`.")


def _one_by_one(built: Built) -> Built:
    """With the settings for one scenario among many. The cores go to the scenarios, and nothing watches a search."""
    solver = built.problem.solver
    if isinstance(solver, Highs):
        solver = dataclasses.replace(solver, threads=solver.threads or 1)
    solver = unwatched(outline(built.shapes, solver), solver, "in a sweep")
    return built._replace(problem=dataclasses.replace(built.problem, solver=solver))


def _is_traced(built: Built, table: Scenarios) -> bool:
    return is_staging() or is_traced((table.columns, built.constants))


def named_solution(built: Built, table: Scenarios, chunk: Chunk, *, is_numbered: bool) -> Solution:
    """Rows are labelled by the scenarios' index or, if `is_numbered`, by their numbers."""
    answer, slopes, digits = chunk.results
    labels = None
    if table.index is not None:
        labels = RowLabels(table.index[chunk.rows])
    elif is_numbered:
        labels = RowLabels(np.arange(*chunk.rows.indices(len(table))))
    solution = make_solution(answer, built.legend, labels=labels, digits=digits)
    parameters = built.problem.parameters
    report = None if slopes is None or parameters is None else Sensitivity._from_slopes(slopes, solution, parameters)
    return replace(solution, scenarios=table.shown(chunk.rows), sensitivity=report)
