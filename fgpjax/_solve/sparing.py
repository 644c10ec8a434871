"""Run an untraced solve: compile each way only once a model needs it, and watch over a search."""

import threading
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from .._base.arrays import Flag, PyTree, Scalar
from .._base.interrupts import catching_interrupt, stopping_on
from .._base.status import Status
from .._jax.compilation import watched_by
from .._jax.tracing import is_staging, is_traced
from .._model.warnings import warn
from .._solver.highs_settings import Highs, Solver
from .._solver.settings import Restricted, Way
from .inputs import Inputs, Outline, outline
from .watch import Watch

T = TypeVar("T")

_INTERRUPTED = "The search was interrupted. The solution is its best plan so far: see `ok`, `certified` and `gap`."


class Standing(NamedTuple):
    """How a run ended."""

    status: Scalar
    gap: Scalar
    is_pending: Flag


def tiers(size: Outline, solver: Solver, *, is_watched: bool = False) -> list[Solver]:
    """Settings to try in turn, while a result is pending. They come to the same as `solver` does at once."""
    if isinstance(solver, Highs):
        return [solver]
    ways = [Way.SHORTCUT] * size.takes_shortcut + [Way.PIVOTS] * size.takes_pivots
    ways += [Way.PIVOTS | Way.RAYS] * (size.takes_pivots and size.may_be_unbounded) + [Way.ALL ^ Way.SHORTCUT]
    return [Restricted.of(solver, each, is_watched=is_watched) for each in ways if each in solver._ways]


def unwatched(size: Outline, solver: Solver, where: str) -> Solver:
    """The settings for a program that the host cannot watch."""
    if isinstance(solver, Highs):
        return solver  # which keeps its own time
    if size.searches and solver.time_limit is not None:
        warn(f"time_limit has no effect {where}, where the search cannot see a clock. Use `max_nodes`.")
    return solver._timeless


def run_sparingly(
    run: Callable[[Solver], T],
    standing: Callable[[T], Standing],
    inputs: Inputs,
    solver: Solver,
    others: PyTree = None,
    *,
    outlives_interrupt: bool = False,
) -> T:
    """`run(solver)`, with no more ways than it turns out to need. Under a trace there is no telling beforehand."""
    size = outline(inputs, solver)
    if is_staging() or is_traced((inputs, others)):
        return run(unwatched(size, solver, "under `jit`, `vmap` or `scan`"))
    if isinstance(solver, Highs):
        return run_interruptibly(lambda: run(solver), outlives_interrupt=outlives_interrupt)
    results = []
    with Watch(solver, outlives_interrupt=outlives_interrupt) as watch, watched_by(watch if size.searches else None):
        for settings in tiers(size, solver, is_watched=size.searches):
            results.append(run(settings))
            if watch.is_over or not standing(results[-1]).is_pending:
                break
    if watch.is_interrupted:
        warn(_INTERRUPTED)
    # A tier repeats the one before, so it is the worse only if it was stopped.
    return min(reversed(results), key=lambda result: _rank(standing(result))) if watch.is_over else results[-1]


def run_interruptibly(run: Callable[[], T], *, outlives_interrupt: bool = False) -> T:
    """Ctrl-C must not raise inside HiGHS, so it asks it to stop."""
    interrupt = threading.Event()
    with catching_interrupt(interrupt), stopping_on(interrupt):
        result = jax.block_until_ready(run())
    if interrupt.is_set():
        if not outlives_interrupt:
            raise KeyboardInterrupt
        warn(_INTERRUPTED)
    return result


def _rank(standing: Standing) -> tuple[float, bool]:
    return float(standing.gap), int(standing.status) != Status.SOLVED
