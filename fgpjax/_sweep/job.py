"""Run a sweep on the host: feed chunks to the kernel, on every core or device, and hand them back in order."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

from .._analysis.slopes import Results
from .._base.arrays import Numbers
from .._base.backend import in_numpy
from .._base.interrupts import is_asked_to_stop, stopping_on
from .._base.messages import QUIET_SECONDS, progress_bar
from .._base.status import Status
from .._base.trees import take
from .._engines.simplex.bunching import Bunches, find_bunches
from .._engines.simplex.start import WarmBasis
from .._jax.precision import working_precision
from .._jax.threads import on_one_thread, one_lapack_thread
from .._model.custom_memberships import TracedCurve
from .._solve.driver import Attempts, decide_to_compile, stopped_by_interrupt
from .._solve.inputs import outline
from .._solve.solution import Answer
from .build import Built
from .kernel import (
    Batching,
    Kernel,
    Output,
    Recipe,
    Reference,
    Shared,
    bunching_batching,
    choose_batching,
    kernel_for,
    numpy_batching,
    place,
    solve_in_numpy,
)
from .reference import (
    blank_reference,
    bunching_sample,
    only_bounds_vary,
    reference_candidates,
    takes_bunching,
    takes_reference,
)
from .scenarios import Cells, Scenarios

T = TypeVar("T")

_CHUNKS_PER_WORKER = 2  # under way at once, so that none waits for the caller
_BUNCHING_CALLS = 8  # in a chunk, so that the few scenarios which they leave share one call for their pivots
_ACCELERATOR_WORKERS = 4  # copying a chunk to and from the device takes longer than solving it, so several overlap


class Chunk(NamedTuple):
    rows: slice
    results: Results


class _Tier(NamedTuple):
    """A kernel, and where its scenarios start."""

    recipe: Recipe
    kernel: Kernel | None  # None for NumPy
    reference: Reference | None
    sample: Results  # for their shapes


class Job:
    """One sweep."""

    def __init__(self, built: Built, scenarios: Scenarios, chunk_size: int | None, mesh: Mesh | None) -> None:
        self.size = size = outline(built.shapes, built.problem.solver)
        devices = jax.local_devices() if mesh is None else list(mesh.devices.flat)
        devices = jax.local_devices(backend="cpu")[:1] if size.uses_highs and mesh is None else devices
        on_cpu = devices[0].platform == "cpu"
        self.problem = built.problem
        self.scenarios = scenarios
        self.chunk_size = chunk_size
        self.devices = len(devices)
        self.mesh = None if mesh is None and len(devices) == 1 else Mesh(np.array(devices), ("scenarios",))
        self.constants = self._placed(built.constants)

        has_effects = built.has_effects
        # The hosts of a mesh must all run one program, and sensitivities need JAX's derivatives.
        self.must_compile = self.mesh is not None or has_effects or self.problem.parameters is not None
        # A second pass would repeat a scenario's effects.
        first = Attempts.FIRST if size.takes_pivots and not has_effects else Attempts.ALL
        table = built.shapes.table
        has_own_curve = any(isinstance(curve, TracedCurve) for curve in table.curves)
        self.takes_batches = size.takes_shortcut and not (table.needs_reformulation or has_own_curve)
        self.on_cpu = on_cpu
        self.has_effects = has_effects
        self.has_reference = takes_reference(size, built)
        self.tiers: dict[tuple[Attempts, bool], _Tier] = {}
        self.compiling = threading.Lock()

        self.bunches = self._bunches(built) if self.takes_batches else None
        self.attempts = [first, Attempts.LATER] if self.bunches is None else [Attempts.BUNCHING, first, Attempts.LATER]
        self.is_compiled = self._compiles(self.attempts[0], len(scenarios))
        frees_python = self.is_compiled or size.uses_highs
        most_workers = _cores() if on_cpu else min(_cores(), _ACCELERATOR_WORKERS)
        self.workers = most_workers if self.mesh is None and frees_python and not has_effects else 1

    def _batching(self, attempts: Attempts, is_compiled: bool) -> Batching:
        if not is_compiled:
            return numpy_batching(self.size, self.chunk_size, side_by_side=self.takes_batches)
        if attempts is Attempts.BUNCHING and self.on_cpu:
            return bunching_batching(self.size, self.chunk_size)
        # A spare lane would print, or call back, for a scenario that does not exist.
        return choose_batching(self.size, self.on_cpu, self.chunk_size, in_turn=self.has_effects)

    def _bunches(self, built: Built) -> Bunches | None:
        """The bases that solve most of a sample. Like the reference scenario, they depend on the table alone."""
        if not takes_bunching(self.size, built, len(self.scenarios)):
            return None
        sample = bunching_sample(self.scenarios)
        tier = self._tier(Attempts.FIRST, is_compiled=False)
        lanes = max(tier.recipe.batching.lanes, len(sample.is_empty))
        recipe = dataclasses.replace(tier.recipe, batching=Batching(lanes, blocks=1))
        output = self._call(recipe, None, tier.reference, sample)
        answer = output.results.answer
        is_proved = np.asarray(answer.certified & (answer.status == Status.SOLVED))
        reference, ends = cast(tuple[WarmBasis, WarmBasis], (jax.tree.map(np.asarray, tier.reference), output.ends))
        with in_numpy():
            return find_bunches(reference, ends, is_proved, only_bounds_vary=only_bounds_vary(built))

    def _compiles(self, attempts: Attempts, count: int) -> bool:
        """Whether to compile some attempts, now that this many more scenarios need them."""
        is_batch = self.takes_batches and attempts is Attempts.FIRST
        bases = 0 if self.bunches is None else len(self.bunches.bases.values)
        return self.must_compile or decide_to_compile(
            self.problem, self.size, attempts, count, is_batch=is_batch, bases=bases
        )

    def whole(self, progress: bool | None) -> Chunk:
        """Every scenario. Each worker writes its rows straight into the result."""
        results = self._room_for(len(self.scenarios))
        with one_lapack_thread(for_jax=self.is_compiled):
            collections.deque(self._chunks(0, progress, functools.partial(take, results)), maxlen=0)
        return Chunk(slice(None), results)

    def chunks(self, start: int, progress: bool | None) -> Iterator[Chunk]:
        """The chunks in order. Only a few are under way at once."""
        return self._chunks(start, progress, lambda rows: self._room_for(rows.stop - rows.start))

    def _room_for(self, count: int) -> Results:
        return jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), self._first_tier.sample)

    @functools.cached_property
    def _first_tier(self) -> _Tier:
        """It is made in the caller's thread, where Ctrl-C and JAX's settings reach it."""
        with stopped_by_interrupt() if self.size.uses_highs else contextlib.nullcontext():
            return self._tier(self.attempts[0], self.is_compiled)

    def _chunks(self, start: int, progress: bool | None, room: Callable[[slice], Results]) -> Iterator[Chunk]:
        run = functools.partial(self._run, self._first_tier, room)
        total = len(self.scenarios)
        calls = 1 if self.bunches is None else _BUNCHING_CALLS
        step = self.devices * (self.chunk_size or calls * self._first_tier.recipe.batching.capacity)
        if self.chunk_size is None and self.on_cpu:
            share = max(1, math.ceil((total - start) / self.workers))
            step = min(step, share)  # so that a short sweep still reaches every core
        slices = (slice(first, min(first + step, total)) for first in range(start, total, step))
        # On a mesh a chunk ends in a collective, and every host must order those alike among the caller's own.
        # So there each runs when it is asked for, in the caller's thread.
        chunks = self._in_threads(run, slices) if self.mesh is None else map(run, slices)
        yield from _with_progress(chunks, total - start, show=progress)

    def _in_threads(self, solve: Callable[[slice], Chunk], slices: Iterator[slice]) -> Iterator[Chunk]:
        """Keep every worker busy, a few chunks ahead of the caller."""
        pool = concurrent.futures.ThreadPoolExecutor(self.workers)
        stop = threading.Event()

        def run(rows: slice) -> Chunk:
            with stopping_on(stop):
                return solve(rows)

        under_way: collections.deque[concurrent.futures.Future[Chunk]] = collections.deque()
        try:
            for rows in slices:
                under_way.append(pool.submit(run, rows))
                if len(under_way) == _CHUNKS_PER_WORKER * self.workers:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)

    def _run(self, tier: _Tier, room: Callable[[slice], Results], rows: slice) -> Chunk:
        """Solve these rows. Those that the first attempt leaves pending go on to the later ones."""
        cells = self.scenarios.pick(rows)
        results = room(rows)
        self._solve(tier, cells, results, self._parts(tier, len(cells.is_empty)))
        for attempts in self.attempts[1:]:
            if not len(pending := _pending_rows(results.answer)):
                break
            later = self._tier(attempts, self._compiles(attempts, len(pending)))
            self._solve(later, cells, results, [pending[part] for part in self._parts(later, len(pending))])
        return Chunk(rows, results)

    def _parts(self, tier: _Tier, count: int) -> list[slice]:
        """As many scenarios as a call takes, again and again."""
        most = self.devices * tier.recipe.batching.capacity
        return [slice(first, first + most) for first in range(0, count, most)]

    def _solve(self, tier: _Tier, cells: Cells, results: Results, parts: Sequence[slice | np.ndarray]) -> None:
        for rows in parts:
            if is_asked_to_stop():  # nobody waits for this chunk any more
                raise concurrent.futures.CancelledError
            output = self._call(tier.recipe, tier.kernel, tier.reference, take(cells, rows))
            for source, target in zip(jax.tree.leaves(output.results), jax.tree.leaves(results), strict=True):
                target[rows] = source

    def _tier(self, attempts: Attempts, is_compiled: bool) -> _Tier:
        """It is made by whichever worker asks first."""
        with self.compiling:
            if (attempts, is_compiled) not in self.tiers:
                recipe = Recipe(self.problem, self._batching(attempts, is_compiled), self.mesh, attempts)
                kernel = kernel_for(recipe) if is_compiled else None
                self.tiers[attempts, is_compiled] = self._with_reference(recipe, kernel)
            return self.tiers[attempts, is_compiled]

    def _with_reference(self, recipe: Recipe, kernel: Kernel | None) -> _Tier:
        """Solve a typical scenario, and have every other start where that ended."""
        is_bunching = recipe.attempts is Attempts.BUNCHING
        blank = blank_reference(self.size, recipe.attempts) if self.has_reference else None
        reference = self._placed(self.bunches if is_bunching else blank)
        for cells in reference_candidates(self.scenarios) if self.has_reference and not is_bunching else ():
            output = self._call(dataclasses.replace(recipe, one_by_one=True), kernel, reference, cells)
            if output.results.answer.status[0] == Status.SOLVED:
                return _Tier(recipe, kernel, self._placed(take(output.ends, 0)), output.results)
        no_rows = self.scenarios.pick(slice(0))
        output = self._call(recipe, kernel, reference, no_rows)  # which compiles it, if no reference scenario has
        return _Tier(recipe, kernel, reference, output.results)

    def _call(self, recipe: Recipe, kernel: Kernel | None, reference: Reference | None, cells: Cells) -> Output:
        """Run a kernel on some scenarios, dealt evenly to the devices."""
        shared = Shared(self.constants, reference)
        if kernel is None:
            return solve_in_numpy(recipe, shared, jax.tree.map(np.asarray, cells))
        capacity = recipe.batching.capacity
        order = np.arange(len(cells.is_empty))
        dealt = order % self.devices * capacity + order // self.devices
        slots = slice(len(order)) if self.devices == 1 else dealt  # the same places, without a gather

        def padded(values: Numbers, dtype: np.dtype | type) -> np.ndarray:
            if self.devices == 1 and len(values) == capacity:
                return np.asarray(values, dtype)
            full = np.zeros((self.devices * capacity, *values.shape[1:]), dtype)
            full[slots] = values
            return full

        types = [cell.dtype for cell in self.problem.columns]
        cells = Cells(list(map(padded, cells.columns, types)), padded(cells.is_empty, bool))
        is_real = padded(np.ones(len(order), bool), bool)
        with working_precision():
            output = on_one_thread(kernel, shared, *place(self.mesh, (cells, is_real), split=True))
            output = jax.device_get(output)
        return output._replace(results=take(output.results, slots))

    def _placed(self, tree: T) -> T:
        """Host arrays, whole on every device."""
        with working_precision():
            return place(self.mesh, tree, split=False)


def _with_progress(chunks: Iterator[Chunk], total: int, *, show: bool | None) -> Iterator[Chunk]:
    """Unless it was asked for, the bar is made only once the sweep has proved long."""
    quiet_until = time.perf_counter() + QUIET_SECONDS
    done = 0
    while not show and time.perf_counter() < quiet_until:
        if (chunk := next(chunks, None)) is None:
            return
        done += chunk.rows.stop - chunk.rows.start
        yield chunk
    with progress_bar(total, "scenarios", show=show, done=done) as bar:
        for chunk in chunks:
            bar.update(chunk.rows.stop - chunk.rows.start)
            yield chunk


def _pending_rows(answer: Answer) -> np.ndarray:
    """Those that got equally far come together, since they tend to need the same steps, and a block waits for all."""
    rows = np.flatnonzero(answer.is_pending)
    return rows[np.argsort(answer.steps[rows], kind="stable")]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
