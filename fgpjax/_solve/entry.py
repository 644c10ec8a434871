"""The entry point."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import PyTree, Scalar
from .._engines.attempt import Guess
from .._engines.settings import Solver
from .._jax.batches import Lanes, call_batchable
from .._jax.compilation import compiled, signature
from .._jax.derivatives import frozen
from .._jax.dispatch import starts_in_numpy
from .._jax.float64_boundary import call_in_float64
from .._jax.precision import cast, pack, packed_on_host, unpack, user_float
from .._jax.tracing import as_jax_arrays, is_staging, is_traced
from .._methods.method import Method
from .._model.model import Model
from .answer import measure, measure_plainly
from .derivatives import read_smoothing, with_active_basis
from .driver import Attempts, Found, decide_to_compile, drive, find
from .inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, Outline, outline, prepare, widen
from .solution import Answer, Digits, Solution, digits_of, make_solution
from .warm_start import InitialGuess, WarmStart, read_warm_start


class _Measured(NamedTuple):
    """In the caller's float type."""

    answer: Answer
    digits: Digits | None


def solve(
    model: Model,
    method: Method = DEFAULT_METHOD,
    *,
    solver: Solver = DEFAULT_SOLVER,
    warm_start: WarmStart | Solution | PyTree | None = None,
    smoothing: ArrayLike = 0.0,
) -> Solution:
    """Find the best plan. It works eagerly and under `jit`, `vmap`, `scan` and differentiation.

    Args:
        model: the variables, goals and constraints.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.
        warm_start: the `Solution` of a similar model, values for the variables, or a `WarmStart`.
        smoothing: for slopes in the coefficients where the plan is at a vertex, and so has none. Derivatives then take
            each bound as soft within about this share of a typical move, such as 0.05. The plan itself stays exact.

    Returns:
        The solution. Infeasibility is an answer, not an error: see `Solution.status`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model).x.tolist()
        [8.0, 2.0]
    """
    inputs = prepare(model, method, solver)
    smoothing_share = read_smoothing(smoothing)
    size = outline(inputs, solver)
    may_have_slopes = is_traced(inputs)

    # The plan is found from numbers that have no derivatives.
    numbers, initial_guess = frozen((inputs, read_warm_start(warm_start, model._legend, size)))
    lanes = Lanes(size.cpu_lanes)
    run = functools.partial(drive, _find, numbers, initial_guess, size=size, solver=solver, outlives_interrupt=True)
    if is_staging() or is_traced((numbers, initial_guess)):  # as under `jit` or `vmap`
        found = run(lanes=lanes)
    else:
        found = _by_compiled_attempt(numbers, initial_guess, size, solver) or run(lanes=None)
        if may_have_slopes and size.follows_basis and smoothing_share is None:
            found = with_active_basis(found, numbers, solver)

    # It is then measured against the inputs themselves, which attaches their derivatives.
    measure_plan = functools.partial(
        _measure,
        solver=solver._timeless,
        dtype=user_float(),
        may_have_slopes=may_have_slopes,
        lanes=lanes,
        in_numpy=starts_in_numpy((inputs, found, smoothing_share)),
    )
    measured = as_jax_arrays(call_in_float64(measure_plan, inputs, found, smoothing_share))
    guess = jax.tree.map(packed_on_host, found.reference)
    return make_solution(measured.answer, model._legend, guess=guess, digits=measured.digits)


def _by_compiled_attempt(inputs: Inputs, warm: InitialGuess, size: Outline, solver: Solver) -> Found | None:
    """For a shape that is solved again and again. A search stays with the host, which compiles just its loop."""
    work = signature(inputs), solver
    if size.searches or size.uses_highs or not decide_to_compile(work, size, Attempts.FIRST, 1, is_batch=False):
        return None
    first = functools.partial(_find, solver=solver._timeless, lanes=None, attempts=Attempts.FIRST)
    found = call_in_float64(first, inputs, warm)
    return None if found.is_pending else found


@compiled
def _find(
    inputs: Inputs, warm: InitialGuess, *, solver: Solver, lanes: Lanes | None, attempts: Attempts = Attempts.ALL
) -> Found:
    """`lanes` is None if nothing is traced. A traced result is packed."""

    def find_one(inputs: Inputs, guess: Guess) -> Found:
        return find(inputs, solver, guess, attempts)

    arguments = widen(inputs), warm.guess()
    return find_one(*arguments) if lanes is None else pack(call_batchable(find_one, *arguments, lanes=lanes))


@compiled
def _measure(
    inputs: Inputs,
    found: Found,
    smoothing: Scalar | None,
    *,
    solver: Solver,
    dtype: np.dtype,
    may_have_slopes: bool,
    lanes: Lanes,
) -> _Measured:
    """The goals' values and achievements at a plan, with their derivatives if the inputs are traced."""

    def differentiable(inputs: Inputs, found: Found, smoothing: Scalar | None) -> Answer:
        return measure(inputs, solver, unpack(found), smoothing)

    inputs = widen(inputs)  # which joins the goals' numbers into a few arrays, for a batch's loop to slice
    if not may_have_slopes:
        answer = measure_plainly(inputs, unpack(found))
    elif found.active is not None:  # what is left of the rule is small, and compiles sooner in line
        answer = differentiable(inputs, found, smoothing)
    else:
        answer = call_batchable(differentiable, inputs, found, smoothing, lanes=lanes)
    return _Measured(cast(answer, dtype), digits_of(answer, dtype))
