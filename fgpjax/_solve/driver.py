"""The driver: from a model's table to a plan and its certificate, by the cheapest attempt that will do.

| attempt | for which problems |
| --- | --- |
| the shortcut: one round of pivots, with no presolve | small ones with linear rows and nothing to search |
| presolve, and pivots with refactorisation | those that can be proved, and have linear rows |
| presolve and the augmented Lagrangian, or HiGHS, again and again more exactly | all |

Without presolve the certificate cannot know how large a fair error would be, so it forgives the shortcut only rounding.
What that leaves open is solved again from the beginning, by `refinement`. `solve`, sweeps, `hedge` and every tool come
here.
"""

import contextlib
import enum
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import numpy as np

from .._base.arrays import Flag, PerLevel, PyTree, Scalar
from .._base.backend import stop_gradient, xp
from .._base.interrupts import catching_interrupt, stopping_on
from .._base.loops import cond
from .._base.messages import warn
from .._base.trees import choose, pytree, replace, static
from .._certify.certificate import certify
from .._engines.attempt import Guess
from .._engines.lexicographic import attempt_shortcut
from .._engines.search.watch import Watch
from .._engines.settings import Highs, Solver, default_engine_settings
from .._engines.simplex.start import WarmBasis
from .._engines.simplex.tableau import Basis
from .._jax.compilation import any_in_batch
from .._jax.dispatch import repays_compiling, size_factor, starts_in_numpy
from .._jax.float64_boundary import call_in_float64
from .._reformulate.reformulation import Reformulation
from .inputs import Inputs, Outline, blank_guess
from .refinement import Outcome, refine
from .unbounded import solve_or_find_ray

T = TypeVar("T")


class Attempts(enum.Enum):
    """Which of its attempts a solve makes. A sweep compiles the first alone, and the later ones only if it must."""

    ALL = enum.auto()
    FIRST = enum.auto()  # the shortcut or else pivots, where the problem takes either
    LATER = enum.auto()  # all but the shortcut


@pytree
class ShortcutEnd:
    """What the shortcut leaves for the derivative."""

    basis: Basis
    is_used: Flag  # the shortcut's plan is the answer
    is_regular: bool | None = static(default=None)  # it is used, and the plan moves with it. None if not yet known.


@pytree
class Found:
    """An outcome, with what the results need of it."""

    x: jax.Array  # [the user's variables]
    credited: PerLevel  # each level's value in the problem, or whatever else its scheme reports
    feasibility_tols: jax.Array  # per goal, then per constraint: the miss that counts as none
    gap: Scalar  # this and the next two are as in `Answer`
    broken: Scalar
    is_pending: Flag
    outcome: Outcome
    shortcut: ShortcutEnd | None = None  # if it was tried
    warm_basis: WarmBasis | None = None  # if it began from one

    @property
    def reference(self) -> Guess | WarmBasis:
        """Where it ended, in the form in which it began."""
        return self.warm_basis or self.outcome.attempt.guess


def find(
    inputs: Inputs, solver: Solver, start: Guess | WarmBasis | None = None, attempts: Attempts = Attempts.ALL
) -> Found:
    """Solve, with no derivatives. The inputs are in float64."""
    table, scheme = stop_gradient(inputs)
    table = replace(table, curves=tuple(curve._prepared() for curve in table.curves))
    reformulation = Reformulation(table, scheme, solver)
    size = Outline.of(reformulation.problem, solver)
    guess = start if isinstance(start, Guess) else jax.tree.map(xp.asarray, blank_guess(size))

    if attempts is Attempts.FIRST and size.takes_pivots and not size.takes_shortcut:
        return _found(reformulation, refine(reformulation.problem, solver, guess, pivots_only=True), has_more=True)
    if attempts is Attempts.LATER or not size.takes_shortcut:
        return _with_presolve(reformulation, guess, skip=xp.array(False))

    quick = _by_shortcut(reformulation, start or guess)
    if attempts is Attempts.FIRST:
        return quick

    def with_presolve() -> Found:
        # Under `vmap` a finished scenario passes through here too, and takes no step.
        presolved = _with_presolve(reformulation, guess, skip=~quick.is_pending)
        unused = replace(quick.shortcut, is_used=xp.array(False))
        return choose(quick.is_pending, replace(presolved, shortcut=unused, warm_basis=quick.warm_basis), quick)

    return cond(any_in_batch(quick.is_pending), with_presolve, lambda: quick)


def _by_shortcut(reformulation: Reformulation, start: Guess | WarmBasis) -> Found:
    problem = reformulation.problem
    settings = default_engine_settings(reformulation.solver)
    attempt, basis, warm_basis = attempt_shortcut(problem, start, settings.max_steps)
    certificate, tolerances = certify(problem, replace(attempt.evidence, points=None))
    found = _found(reformulation, Outcome(attempt, certificate, tolerances.feasibility_tol), has_more=True)
    return replace(found, shortcut=ShortcutEnd(basis, is_used=xp.array(True)), warm_basis=warm_basis)


def _with_presolve(reformulation: Reformulation, guess: Guess, *, skip: Flag) -> Found:
    problem = reformulation.problem
    if problem.may_be_unbounded:
        outcome = solve_or_find_ray(reformulation, guess, skip)
    else:
        outcome = refine(replace(problem, is_invalid=problem.is_invalid | skip), reformulation.solver, guess)
    return _found(reformulation, outcome, has_more=False)


def _found(reformulation: Reformulation, outcome: Outcome, *, has_more: bool) -> Found:
    """`has_more`: there are further attempts that could be made."""
    point = outcome.attempt.evidence.point
    certificate = outcome.certificate
    is_broken = certificate.broken_row == np.arange(reformulation.problem.height)
    return Found(
        x=point[: reformulation.plan_size],
        credited=reformulation.reported(point),
        feasibility_tols=reformulation.feasibility_tols(outcome.feasibility_tol),
        gap=reformulation.objective_gap(point, certificate.gap_level, certificate.gap),
        broken=xp.max(xp.where(is_broken, reformulation.row_owners, -1)).astype(np.int32),
        is_pending=outcome.is_open(default_engine_settings(reformulation.solver)) & has_more,
        outcome=outcome,
    )


# Run a solve, for `solve`, `hedge` and every tool: choose its backend, and mind its clock and Ctrl-C.


# About how many seconds a tiny model takes in NumPy: alone, and for each matrix entry in a batch.
_SHORTCUT_SECONDS = 4e-3
_PRESOLVED_SECONDS = 2e-2
_SEARCH_SECONDS = 1e-1
_BATCH_SECONDS = 2e-2
_SECONDS_PER_ENTRY = 1.5e-7
_ENTRIES_BESIDE = 60  # the work on a scenario's vectors, as matrix entries

# And how many it takes to compile.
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
    in_numpy = runs_in_numpy(arguments, size)
    settings = solver if in_numpy else unwatched(size, solver, "under `jit`, `vmap`, `scan` or a mesh")
    settings = settings if isinstance(settings, Highs) else settings._timeless  # the watch keeps the time

    def run(*arguments: PyTree) -> T:
        return function(*arguments, solver=settings, in_numpy=in_numpy, **static)

    if not (in_numpy and (size.searches or size.uses_highs)):
        return call_in_float64(run, *arguments)
    watch = contextlib.nullcontext() if isinstance(solver, Highs) else Watch(solver)
    with stopped_by_interrupt(outlives_interrupt=outlives_interrupt), watch:
        return call_in_float64(run, *arguments)


def runs_in_numpy(arguments: PyTree, size: Outline) -> bool:
    return starts_in_numpy(arguments, needs_host=size.searches or size.uses_highs)


def decide_to_compile(work: Hashable, size: Outline, attempts: Attempts, count: int, *, is_batch: bool) -> bool:
    """Charge `count` more solves to a kind of work, and say whether its attempts should now be compiled whole."""
    entries = size.variables * size.rows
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
