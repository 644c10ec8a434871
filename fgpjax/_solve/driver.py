"""The driver: from a model's table to a plan and its certificate. `solve`, sweeps, `hedge` and every tool come here.

`find` reformulates, and `refinement` makes the attempts. `drive` runs that in NumPy or compiled, and minds Ctrl-C.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import numpy as np

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, PyTree, Scalar
from .._base.backend import stop_gradient, xp
from .._base.interrupts import catching_interrupt, stopping_on
from .._base.messages import warn
from .._base.trees import pytree, replace
from .._certify.certificate import Certificate, certify_complementary
from .._diff.basis import ActiveBasis
from .._engines.attempt import Attempt, Guess
from .._engines.search.watch import Watch
from .._engines.settings import Highs, Solver, default_engine_settings
from .._engines.simplex.bunching import Bunches, propose
from .._engines.simplex.start import WarmBasis
from .._jax.dispatch import repays_compiling, size_factor, starts_in_numpy
from .._jax.float64_boundary import call_in_float64
from .._reformulate.obstacles import obstruction
from .._reformulate.reformulation import Reformulation
from .denominators import with_denominators_bounded
from .inputs import Inputs, Outline
from .refinement import Attempts, refine
from .unbounded import solve_or_find_ray

T = TypeVar("T")


@pytree
class Found:
    """A plan and its certificate, with what the results need of them."""

    x: jax.Array  # [the user's variables]
    credited: PerLevel  # each level's value in the problem, or whatever else its scheme reports
    feasibility_tols: jax.Array  # per goal, then per constraint: the miss that counts as none
    certificate: Certificate
    gap: Scalar  # this and the next five are as in `Answer`
    broken: Scalar
    is_pending: Flag
    steps: Scalar
    nodes: Scalar
    obstruction: jax.Array | None = None
    attempt: Attempt | None = None  # for derivatives and warm starts. Bunching leaves none.
    warm_basis: WarmBasis | None = None  # where the pivots ended, if they began from one
    active: ActiveBasis | None = None  # for derivatives, if it was chosen beforehand

    @property
    def reference(self) -> Guess | WarmBasis | None:
        """Where it ended, in the form in which it began."""
        return self.warm_basis or (None if self.attempt is None else self.attempt.guess)


def find(
    inputs: Inputs, solver: Solver, start: Guess | WarmBasis | Bunches | None = None, attempts: Attempts = Attempts.ALL
) -> Found:
    """Solve, with no derivatives. The inputs are in float64."""
    table, scheme = stop_gradient(inputs)
    assert not table.doubts
    table = replace(table, curves=tuple(curve._prepared() for curve in table.curves))
    reformulation = Reformulation(table, scheme, solver)
    if reformulation.problem.floors is not None:
        reformulation = with_denominators_bounded(table, reformulation)
    problem = reformulation.problem
    if isinstance(start, Bunches):
        proposal = propose(problem, start)
        return _found(reformulation, proposal.point, *certify_complementary(problem, *proposal))

    leaves_later_attempts = attempts is Attempts.FIRST and Outline.of(problem, solver).takes_pivots
    if problem.may_be_unbounded and not leaves_later_attempts:
        outcome = solve_or_find_ray(reformulation, start, attempts)
    else:
        outcome = refine(problem, solver, start, attempts)
    attempt = outcome.attempt
    return replace(
        _found(reformulation, attempt.evidence.point, outcome.certificate, outcome.feasibility_tol),
        is_pending=outcome.is_open(default_engine_settings(solver)) & leaves_later_attempts,
        steps=attempt.steps,
        nodes=attempt.nodes,
        attempt=attempt,
        warm_basis=outcome.warm_basis,
    )


def _found(reformulation: Reformulation, point: PerVariable, certificate: Certificate, tolerance: PerRow) -> Found:
    """In the model's own terms, as if it took no steps."""
    is_broken = certificate.broken_row == np.arange(reformulation.problem.height)
    return Found(
        x=point[: reformulation.plan_size],
        credited=reformulation.reported(point),
        feasibility_tols=reformulation.feasibility_tols(tolerance, point),
        certificate=certificate,
        gap=reformulation.objective_gap(point, certificate.gap_level, certificate.gap),
        broken=xp.max(xp.where(is_broken, reformulation.row_owners, -1)).astype(np.int32),
        is_pending=~certificate.is_final,
        steps=xp.int32(0),
        nodes=xp.int32(0),
        obstruction=obstruction(reformulation, point),
    )


# About how many seconds a tiny model takes in NumPy: alone, and for each matrix entry in a batch.
_SHORTCUT_SECONDS = 4e-3
_PRESOLVED_SECONDS = 2e-2
_SEARCH_SECONDS = 1e-1
_BATCH_SECONDS = 2e-2
_SECONDS_PER_ENTRY = 1.5e-7
_ENTRIES_BESIDE = 60  # the work on a scenario's vectors, as matrix entries
_BUNCHING_SHARE = 0.04  # of a batch's time by the shortcut
_SHARE_PER_BASIS = 0.012  # on top of that

# And how many it takes to compile.
_BUNCHING_PRICE = 1.5
_SHORTCUT_PRICE = 6.0
_PRESOLVED_PRICE = 15.0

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
    in_numpy = starts_in_numpy(arguments)
    settings = solver if in_numpy else unwatched(size, solver, "under `jit`, `vmap`, `scan` or a mesh")
    settings = settings if isinstance(settings, Highs) else settings._timeless  # the watch keeps the time

    def run(*arguments: PyTree) -> T:
        return function(*arguments, solver=settings, in_numpy=in_numpy, **static)

    if not (in_numpy and (size.searches or size.uses_highs)):
        return call_in_float64(run, *arguments)
    watch = contextlib.nullcontext() if isinstance(solver, Highs) else Watch(solver)
    with stopped_by_interrupt(outlives_interrupt=outlives_interrupt), watch:
        return call_in_float64(run, *arguments)


def decide_to_compile(
    work: Hashable, size: Outline, attempts: Attempts, count: int, *, is_batch: bool, bases: int = 0
) -> bool:
    """Charge `count` more solves to a kind of work, and say whether its attempts should now be compiled whole."""
    entries = size.variables * size.rows
    if attempts is Attempts.BUNCHING:
        share = _BUNCHING_SHARE + _SHARE_PER_BASIS * bases
        seconds = _BATCH_SECONDS + count * share * _SECONDS_PER_ENTRY * (entries + _ENTRIES_BESIDE)
        return repays_compiling((work, attempts), seconds, _BUNCHING_PRICE)
    is_shortcut = size.takes_shortcut and attempts is Attempts.FIRST
    each = _SEARCH_SECONDS if size.searches else _SHORTCUT_SECONDS if is_shortcut else _PRESOLVED_SECONDS
    seconds = count * each * size_factor(entries if size.takes_pivots else 0)  # a sparse matrix is not that large
    if is_batch:
        seconds = min(seconds, _BATCH_SECONDS + count * _SECONDS_PER_ENTRY * (entries + _ENTRIES_BESIDE))
    return repays_compiling((work, attempts), seconds, _SHORTCUT_PRICE if is_shortcut else _PRESOLVED_PRICE)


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
