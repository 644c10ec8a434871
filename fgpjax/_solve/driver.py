"""Run a solve, for `solve`, `hedge` and every tool: choose its backend, and mind its clock and Ctrl-C."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from .._base.arrays import PyTree
from .._base.interrupts import catching_interrupt, stopping_on
from .._jax.dispatch import starts_in_numpy
from .._jax.seal import call_wide
from .._model.warnings import warn
from .._search.watch import Watch
from .._solver.highs_settings import Highs, Solver
from .inputs import Outline

T = TypeVar("T")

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
    settings = solver if in_numpy else unwatched(size, solver, "under `jit`, `vmap` or `scan`")
    settings = settings if isinstance(settings, Highs) else settings._timeless  # the watch keeps the time

    def run(*arguments: PyTree) -> T:
        return function(*arguments, solver=settings, in_numpy=in_numpy, **static)

    if not (in_numpy and (size.searches or size.on_host)):
        return call_wide(run, *arguments)
    watch = contextlib.nullcontext() if isinstance(solver, Highs) else Watch(solver)
    with stopped_by_interrupt(outlives_interrupt=outlives_interrupt), watch:
        return jax.block_until_ready(call_wide(run, *arguments))


def runs_in_numpy(arguments: PyTree, size: Outline) -> bool:
    return starts_in_numpy(arguments, needs_host=size.searches or size.on_host)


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
