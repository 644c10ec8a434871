"""Run a sweep on the host: feed chunks to the kernel, on every core or device, and hand them back in order."""

import collections
import concurrent.futures
import dataclasses
import math
import os
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from .._analysis.sensitivity import Results
from .._base.arrays import Numbers
from .._base.status import Status
from .._base.trees import take
from .._jax.precision import working_precision
from .._jax.threads import on_one_thread
from .._solve.inputs import outline
from .._solve.levels import blank_guess
from .._solver.settings import AugmentedLagrangian, PivotsAlone
from .kernel import Kernel, Output, Recipe, Shared, choose_batching, kernel_for, place
from .pilot import pilot_candidates
from .scenario_problem import Built
from .scenarios import Cells, Scenarios

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")

_QUIET_SECONDS = 2.0  # a shorter sweep shows no progress bar
_CHUNKS_PER_WORKER = 2  # under way at once, so that none waits for the caller


class Chunk(NamedTuple):
    rows: slice
    results: Results


class Job:
    """One sweep."""

    def __init__(self, built: Built, scenarios: Scenarios, chunk_size: int | None, mesh: Mesh | None) -> None:
        devices = jax.local_devices() if mesh is None else list(mesh.devices.flat)
        on_cpu = devices[0].platform == "cpu"
        self.problem = built.problem
        self.scenarios = scenarios
        self.chunk_size = chunk_size
        self.devices = len(devices)
        self.mesh = None if mesh is None and len(devices) == 1 else Mesh(np.array(devices), ("scenarios",))

        has_effects = any(program.has_effects for program in (self.problem.program, *built.shapes.table.programs))
        size = outline(built.shapes, self.problem.solver)
        batching = choose_batching(size, on_cpu, chunk_size, has_effects=has_effects)
        self.recipe = Recipe(self.problem, batching, self.mesh)
        self.is_sparing = size.takes_pivots and not has_effects  # which a second pass would repeat
        self.capacity = batching.lanes * batching.blocks
        self.workers = _cores() if self.mesh is None and on_cpu and not has_effects else 1
        self.kernels: dict[AugmentedLagrangian, Kernel] = {}
        self.compiling = threading.Lock()

        has_pilot = self.is_sparing and not size.searches and self.problem.parameters is None
        self.shared = Shared(self._placed(built.constants), self._placed(blank_guess(size)) if has_pilot else None)

    def chunks(self, start: int, progress: bool | None) -> Iterator[Chunk]:
        """The chunks in order. Only a few are under way at once. With no scenarios left, there is one empty chunk."""
        self._fly_pilot()
        total = len(self.scenarios)
        step = self.devices * (self.chunk_size or self.capacity)
        if self.chunk_size is None:  # so that a short sweep still reaches every core
            step = min(step, max(1, math.ceil((total - start) / self.workers)))
        slices = (slice(first, min(first + step, total)) for first in range(start, max(total, start + 1), step))
        # On a mesh a chunk ends in a collective, and every host must order those alike among the caller's own.
        # So there each runs when it is asked for, in the caller's thread.
        chunks = self._in_threads(slices) if self.mesh is None else map(self._run, slices)
        with _progress_bar(total - start, progress) as bar:
            for chunk in chunks:
                bar.update(chunk.rows.stop - chunk.rows.start)
                yield chunk

    def _in_threads(self, slices: Iterator[slice]) -> Iterator[Chunk]:
        """Keep every worker busy, a few chunks ahead of the caller."""
        self._kernel(self._first_solver)  # in the caller's thread, where Ctrl-C and JAX's settings reach it
        pool = concurrent.futures.ThreadPoolExecutor(self.workers)
        under_way: collections.deque[concurrent.futures.Future[Chunk]] = collections.deque()
        try:
            for rows in slices:
                under_way.append(pool.submit(self._run, rows))
                if len(under_way) == _CHUNKS_PER_WORKER * self.workers:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    @property
    def _first_solver(self) -> AugmentedLagrangian:
        return PivotsAlone.of(self.problem.solver) if self.is_sparing else self.problem.solver

    def _fly_pilot(self) -> None:
        """Solve a typical scenario, and have every other start where it ended."""
        if self.shared.pilot is None:
            return
        for row in pilot_candidates(self.scenarios):
            output = self._call(self._kernel(self._first_solver), self.scenarios.pick(row[None]))
            if output.results.answer.status[0] == Status.SOLVED:
                self.shared = self.shared._replace(pilot=self._placed(take(output.leaders, 0)))
                return

    def _run(self, rows: slice) -> Chunk:
        """Solve these rows. Those that pivots alone leave open are solved again, with the augmented Lagrangian."""
        cells = self.scenarios.pick(rows)
        results = self._call(self._kernel(self._first_solver), cells).results
        pending = np.flatnonzero(results.answer.is_pending)
        if len(pending):
            finished = self._call(self._kernel(self.problem.solver), take(cells, pending)).results
            results = jax.tree.map(lambda whole, part: _with_rows(whole, pending, part), results, finished)
        return Chunk(rows, results)

    def _kernel(self, solver: AugmentedLagrangian) -> Kernel:
        """The kernel with these settings, compiled by whichever worker asks first."""
        with self.compiling:
            if solver not in self.kernels:
                problem = dataclasses.replace(self.problem, solver=solver)
                kernel = kernel_for(dataclasses.replace(self.recipe, problem=problem))
                self._call(kernel, self.scenarios.pick(slice(0)))
                self.kernels[solver] = kernel
            return self.kernels[solver]

    def _call(self, kernel: Kernel, cells: Cells) -> Output:
        """Run a kernel on some scenarios, dealt evenly to the devices."""
        order = np.arange(len(cells.is_empty))
        dealt = order % self.devices * self.capacity + order // self.devices
        slots = slice(len(order)) if self.devices == 1 else dealt  # the same places, without a gather

        def padded(values: Numbers, dtype: np.dtype | type) -> np.ndarray:
            full = np.zeros((self.devices * self.capacity, *values.shape[1:]), dtype)
            full[slots] = values
            return full

        types = [cell.dtype for cell in self.problem.columns]
        cells = Cells(list(map(padded, cells.columns, types)), padded(cells.is_empty, bool))
        is_real = padded(np.ones(len(order), bool), bool)
        with working_precision():
            output = on_one_thread(kernel, self.shared, *place(self.mesh, (cells, is_real), split=True))
            output = jax.tree.map(np.asarray, output)
        return output._replace(results=take(output.results, slots))

    def _placed(self, tree: T) -> T:
        """Host arrays, whole on every device."""
        with working_precision():
            return place(self.mesh, tree, split=False)


def _with_rows(whole: np.ndarray, rows: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = whole.copy()
    whole[rows] = part
    return whole


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _progress_bar(total: int, show: bool | None) -> "tqdm":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm asks a notebook for widgets that it can do without
        from tqdm.auto import tqdm

    hide = None if show is None else not show
    return tqdm(total=total, unit=" scenarios", disable=hide, delay=0 if show else _QUIET_SECONDS)
