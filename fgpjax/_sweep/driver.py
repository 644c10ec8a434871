"""`sweep` and `sweep_chunks`: feed chunks to the kernel, on every core, and collect the results."""

import collections
import concurrent.futures
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._analysis.sensitivity import Parameters, Sensitivity, list_parameters, sensitivity
from .._compile import is_staging
from .._core import outline, prepare
from .._formulation.stages import Method
from .._model.model import Model
from .._model.program import trace
from .._numbers import is_traced
from .._precision import user_float, working_precision
from .._solution import RowLabels, Solution, make_solution
from .._solve import DEFAULT_METHOD, DEFAULT_SOLVER, solve
from .._solver.settings import AugmentedLagrangian
from .._trees import replace, take
from .kernel import Recipe, choose_batching, kernel_for, place
from .scenarios import Scenarios, read_scenarios

_QUIET_SECONDS = 2.0  # a shorter sweep shows no progress bar
_TRACED_BATCH = 256


def sweep(
    build: Callable[..., Model],
    scenarios: Any,
    method: Method = DEFAULT_METHOD,
    *,
    solver: AugmentedLagrangian = DEFAULT_SOLVER,
    sensitivity: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve `build(**row)` for every scenario, with one compilation.

    Args:
        build: a function from a scenario's numbers to its model. It is traced once, so it must be JAX code.
        scenarios: a dict of arrays with a shared leading axis, as `grid` makes, or a DataFrame.
        method: how plans are ranked.
        solver: the solver's settings.
        sensitivity: also work out each scenario's `Sensitivity`, kept in `Solution.sensitivity`.
        chunk_size: scenarios per device and dispatch. The default suits the model's size.
        mesh: the devices to share the scenarios between. The default is all of this host's.
        progress: show a progress bar. The default shows one for a long sweep in a terminal or a notebook.

    Returns:
        A `Solution` of NumPy arrays with a leading axis, and a status for each scenario. Under `jit` or
        `grad` it is a batched `solve` instead, differentiable and made of JAX arrays.
    """
    job = _Job(build, scenarios, method, solver, sensitivity, chunk_size, mesh)
    if job.is_traced:
        return job.solve_traced()
    results = None
    for rows, chunk in job.chunks(0, progress):
        if results is None:
            results = jax.tree.map(lambda leaf: np.empty((len(job.scenarios), *leaf.shape[1:]), leaf.dtype), chunk)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(chunk), strict=True):
            whole[rows] = part
    return job.solution(slice(None), results)


def sweep_chunks(
    build: Callable[..., Model],
    scenarios: Any,
    method: Method = DEFAULT_METHOD,
    *,
    solver: AugmentedLagrangian = DEFAULT_SOLVER,
    sensitivity: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    start: int = 0,
) -> Iterator[Solution]:
    """`sweep`, yielding consecutive chunks as they finish, so that each can be saved and dropped.

    The columns may be memory-mapped. `start` skips that many scenarios, to resume an interrupted sweep.
    A chunk's `to_frame()` is indexed by the scenarios' own index, or else by their row numbers.
    """
    job = _Job(build, scenarios, method, solver, sensitivity, chunk_size, mesh)
    if job.is_traced:
        raise ValueError("sweep_chunks runs on the host, so it cannot be traced. Use `sweep` under `jit` or `grad`.")
    if not (isinstance(start, int | np.integer) and 0 <= start <= len(job.scenarios)):
        raise ValueError(f"start is {start!r}. Give a row number from 0 to {len(job.scenarios)}.")
    return (job.solution(rows, chunk) for rows, chunk in job.chunks(start, progress) if rows.stop > rows.start)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _progress_bar(total: int, show: bool | None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm asks a notebook for widgets that it can do without
        from tqdm.auto import tqdm

    hide = None if show is None else not show
    return tqdm(total=total, unit=" scenarios", disable=hide, delay=0 if show else _QUIET_SECONDS)


class _Job:
    """One sweep. `build` is traced afresh for each, so a change in what it closes over is never missed."""

    def __init__(
        self,
        build: Any,
        scenarios: Any,
        method: Method,
        solver: AugmentedLagrangian,
        slopes: bool,
        chunk_size: Any,
        mesh: Any,
    ) -> None:
        if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
            raise ValueError(f"chunk_size is {chunk_size!r}. Give a positive whole number.")
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ValueError(f"mesh is {mesh!r}. Give a `jax.sharding.Mesh`.")
        chunk_size = None if chunk_size is None else int(chunk_size)
        self.build, self.method, self.solver, self.slopes, self.chunk_size = build, method, solver, slopes, chunk_size
        self.scenarios: Scenarios = read_scenarios(scenarios, build)
        self.parameters: Parameters | None = None
        self.is_traced = is_staging() or is_traced((self.scenarios.columns, method))
        if self.is_traced:
            return
        columns = self.scenarios.columns.values()
        self.types = [np.dtype(np.float64) if column.dtype.kind == "f" else column.dtype for column in columns]
        shapes = [
            jax.ShapeDtypeStruct(column.shape[1:], dtype) for column, dtype in zip(columns, self.types, strict=True)
        ]
        program, constants = trace(self._tabulate, *shapes)
        self.is_traced = is_traced(constants)  # `build` closes over a tracer
        if self.is_traced:
            return
        devices = jax.local_devices() if mesh is None else list(mesh.devices.flat)
        self.mesh = None if mesh is None and len(devices) == 1 else Mesh(np.array(devices), ("scenarios",))
        batching = choose_batching(self.outline, devices[0].platform == "cpu", chunk_size)
        self.kernel = kernel_for(
            Recipe(program, self.structure, solver, self.parameters, user_float(), batching, self.mesh)
        )
        self.devices, self.capacity = len(devices), batching.lanes * batching.blocks
        self.workers = _cores() if self.mesh is None and batching.on_cpu else 1
        with working_precision():
            self.constants = place(self.mesh, constants, split=False)

    def _tabulate(self, *row: Any) -> list:
        try:
            model = self.build(**dict(zip(self.scenarios.columns, row, strict=True)))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise ValueError(
                "`build` is traced once for all scenarios, so it cannot pass their numbers to NumPy, `float` or `if`. "
                "Use `jax.numpy` and `jnp.where`, and call `.to_numpy()` on a Series before arithmetic with them."
            ) from error
        table, method = prepare(model, self.method, self.solver)
        self.legend, self.outline = model._legend, outline(table, method, self.solver)
        self.parameters = list_parameters(model) if self.slopes else None
        leaves, self.structure = jax.tree.flatten((table, method))
        return leaves

    def _run(self, rows: slice) -> Any:
        """Solve these rows, dealt evenly to the devices, and return the results in the rows' order."""
        order = np.arange(rows.stop - rows.start)
        slots: Any = order % self.devices * self.capacity + order // self.devices
        slots = slice(len(order)) if self.devices == 1 else slots  # the same places, without a gather

        def padded(values: np.ndarray, dtype: Any) -> np.ndarray:
            full = np.zeros((self.devices * self.capacity, *values.shape[1:]), dtype)
            full[slots] = values
            return full

        columns, empty = self.scenarios.pick(rows)
        inputs = list(map(padded, columns.values(), self.types)), padded(order >= 0, bool), padded(empty, bool)
        with working_precision():
            results = self.kernel(self.constants, *place(self.mesh, inputs, split=True))
            return take(jax.tree.map(np.asarray, results), slots)

    def chunks(self, start: int, progress: bool | None) -> Iterator[tuple[slice, Any]]:
        """Each chunk's rows and results, in order. Only a few chunks are under way at once."""
        total, step = len(self.scenarios), self.devices * (self.chunk_size or self.capacity)
        if self.chunk_size is None:  # so that a short sweep still reaches every core
            step = min(step, max(1, -(-(total - start) // self.workers)))
        slices = (slice(first, min(first + step, total)) for first in range(start, max(total, start + 1), step))
        pool = concurrent.futures.ThreadPoolExecutor(self.workers)
        under_way: collections.deque = collections.deque()
        try:
            with _progress_bar(total - start, progress) as bar:
                self._run(slice(0, 0))  # compile once, before the workers race to
                while True:
                    while len(under_way) < 2 * self.workers and (rows := next(slices, None)) is not None:
                        under_way.append((rows, pool.submit(self._run, rows)))
                    if not under_way:
                        return
                    rows, future = under_way.popleft()
                    results = future.result()
                    bar.update(rows.stop - rows.start)
                    yield rows, results
        finally:
            pool.shutdown(cancel_futures=True)

    def solution(self, rows: slice, results: Any) -> Solution:
        answer, slopes = results
        index = self.scenarios.index
        labels = RowLabels(index[rows] if index is not None else np.arange(*rows.indices(len(self.scenarios))))
        report = None
        if self.parameters is not None:
            report = Sensitivity._from_slopes(
                slopes, make_solution(answer, self.legend, labels=labels), self.parameters
            )
        return make_solution(
            answer, self.legend, scenarios=self.scenarios.shown(rows), labels=labels, sensitivity=report
        )

    def solve_traced(self) -> Solution:
        def solve_one(row: dict[str, Any]) -> Solution:
            model = self.build(**row)
            report = sensitivity(model, self.method, solver=self.solver) if self.slopes else None
            solution = solve(model, self.method, solver=self.solver)
            return replace(solution, sensitivity=report, _guess=None)

        columns = self.scenarios.shown(slice(None))
        solution = jax.lax.map(solve_one, columns, batch_size=self.chunk_size or _TRACED_BATCH)
        index = self.scenarios.index
        return replace(solution, scenarios=columns, _labels=None if index is None else RowLabels(index))
