"""Run a solve, for `solve`, `hedge` and every tool: choose its backend, and mind its clock and Ctrl-C."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

from .._base.arrays import PyTree
from .._base.interrupts import catching_interrupt, stopping_on
from .._jax.dispatch import repays_compiling, size_factor, starts_in_numpy
from .._jax.seal import call_wide
from .._model.warnings import warn
from .._search.watch import Watch
from .._solver.highs_settings import Highs, Solver
from .finding import Attempts
from .inputs import Outline

T = TypeVar("T")

# About how many seconds a tiny model takes in NumPy: alone, and for each matrix entry in a batch.
_SHORTCUT_SECONDS = 4e-3
_CAREFUL_SECONDS = 2e-2
_SEARCH_SECONDS = 1e-1
_BATCH_SECONDS = 2e-2
_SECONDS_PER_ENTRY = 1.5e-7
_ENTRIES_BESIDE = 60  # the work on a scenario's vectors, as matrix entries

# And how many it takes to compile.
_SHORTCUT_PRICE = 6.0
_CAREFUL_PRICE = 15.0

_INTERRUPTED = "The search was interrupted. The solution is its best plan so far: see `ok`, `certified` and `gap`."


def drive(
    function: Callable[..., T],
    *arguments: PyTree,
    size: Outline,
    solver: Solver,
    outlives_interrupt: bool = False,
    **static: object,
) -> T:
    """Call a `compiled` function that solves, in 64 bits. It is given the `solver`, and the `static` keywords."""
    in_numpy = runs_in_numpy(arguments, size)
    settings = solver if in_numpy else unwatched(size, solver, "under `jit`, `vmap`, `scan` or a mesh")
    settings = settings if isinstance(settings, Highs) else settings._timeless  # the watch keeps the time

    def run(*arguments: PyTree) -> T:
        return function(*arguments, solver=settings, in_numpy=in_numpy, **static)

    if not (in_numpy and (size.searches or size.on_host)):
        return call_wide(run, *arguments)
    watch = contextlib.nullcontext() if isinstance(solver, Highs) else Watch(solver)
    with stopped_by_interrupt(outlives_interrupt=outlives_interrupt), watch:
        return call_wide(run, *arguments)


def runs_in_numpy(arguments: PyTree, size: Outline) -> bool:
    return starts_in_numpy(arguments, needs_host=size.searches or size.on_host)


def decide_to_compile(work: Hashable, size: Outline, attempts: Attempts, count: int, *, is_batch: bool) -> bool:
    """Charge `count` more solves to a kind of work, and say whether its attempts should now be compiled whole."""
    entries = size.variables * size.rows
    is_shortcut = size.takes_shortcut and attempts is Attempts.FIRST
    each = _SEARCH_SECONDS if size.searches else _SHORTCUT_SECONDS if is_shortcut else _CAREFUL_SECONDS
    seconds = count * each * size_factor(entries if size.takes_pivots else 0)  # a sparse matrix is not that large
    if is_batch:
        seconds = min(seconds, _BATCH_SECONDS + count * _SECONDS_PER_ENTRY * (entries + _ENTRIES_BESIDE))
    return repays_compiling((work, attempts), seconds, _SHORTCUT_PRICE if is_shortcut else _CAREFUL_PRICE)


def unwatched(size: Outline, solver: Solver, where: str) -> Solver:
    """The settings for a program that the host cannot watch."""
    if isinstance(solver, Highs):
        return solver  # which keeps its own time
    if size.searches and solver.time_limit is not None:
        warn(f"time_limit has no effect {where}, where the search cannot see a clock. Use `max_nodes`.")
    return solver._timeless


@contextlib.contextmanager
def stopped_by_interrupt(*, outlives_interrupt: bool = False) -> Iterator[None]:
    """A block in which a first Ctrl-C asks the searches to stop. It is raised afterwards, or else warned of."""
    interrupt = threading.Event()
    with catching_interrupt(interrupt), stopping_on(interrupt):
        yield
    if interrupt.is_set():
        if not outlives_interrupt:
            raise KeyboardInterrupt
        warn(_INTERRUPTED)
